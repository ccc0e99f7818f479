"""mzSpecLib, as text or JSON, through the mzspeclib package."""

import functools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dshdb.base.errors import Error, missing_extra
from dshdb.spectra.formats import vocabularies
from dshdb.spectra.formats.records import Damage, Peaks, Record

_PEAK_COUNT, _UNIT = "MS:1003059", "UO:0000000"
_FIELDS = {
    "MS:1003061": "title",
    "MS:1003063": "usi",
    "MS:1000744": "precursor_mz",
    "MS:1003208": "precursor_mz",
    "MS:1000041": "charge",
    "MS:1000465": "ion_mode",
    "MS:1000894": "retention_time",
    "MS:1002894": "inchikey",
    "MS:1000868": "smiles",
    "MS:1000866": "formula",
    "MS:1002813": "adduct",
}
_THEORETICAL_MZ = "MS:1003053"


def _peaks(listed: list[Any], _: Record) -> Peaks:
    return [peak[0] for peak in listed], [peak[1] for peak in listed]


def _record(spectrum: Any) -> Record:
    record = Record(None, functools.partial(_peaks, spectrum.peak_list))
    fallback = []
    for owner in (spectrum, *spectrum.analytes.values()):
        attributes = list(owner.attributes)
        units = {item.group_id: str(item.value) for item in attributes if item.key.startswith(_UNIT)}
        for item in attributes:
            code, _, name = item.key.partition("|")
            text = str(item.value)
            text = text.partition("|")[2] if text[:3] in ("MS:", "UO:") and "|" in text else text
            if code == _PEAK_COUNT:
                record.declare(text, 0)
            elif code == _THEORETICAL_MZ:
                fallback.append(("precursor_mz", text))
            if code not in (_PEAK_COUNT, _UNIT):
                unit = units.get(item.group_id, "").partition("|")[2]
                text = (
                    text.removesuffix(" scan")
                    if code == "MS:1000465"
                    else f"{text} {unit * (code not in ('MS:1000744', 'MS:1003208'))}"
                )
                record.items.append((_FIELDS.get(code, (name or code).replace(":", "")), text))
    if not any(key == "precursor_mz" for key, _ in record.items):
        record.items += fallback[:1]
    record.items += [("name", text) for key, text in record.items if key == "title"][:1]
    return record


def parse(path: Path, blocks: Iterator[str], *, as_json: bool) -> Iterator[Record]:
    try:
        from mzspeclib import backends
    except ImportError:
        raise missing_extra(f"reading {path.name}", "mzspeclib") from None
    base = backends.JSONSpectralLibrary if as_json else backends.TextSpectralLibrary
    offline = type("Offline", (base,), {"load_cv": staticmethod(vocabularies.bundled)})
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "library.mzSpecLib.json" if as_json else "library.mzSpecLib.txt")
        with open(plain, "w", encoding="utf-8", newline="\n") as file:  # the package reads only plain UTF-8 files
            file.writelines(blocks)
            file.write("\n")
        try:
            entries = offline(str(plain), create_index=False).read()
            while True:
                with warnings.catch_warnings(action="ignore"):  # about peak annotations, which we do not keep
                    entry = next(entries, None)
                if entry is None:
                    break
                if hasattr(entry, "peak_list"):  # and not a cluster
                    yield _record(entry)
        except Error:
            raise
        except Exception as error:  # the package raises many kinds
            raise Damage(f"the library is damaged or cut off: {error!r}") from None

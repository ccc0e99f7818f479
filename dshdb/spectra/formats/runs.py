"""mzML and mzXML runs, through pyteomics."""

import functools
import io
import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from dshdb.base import textfile
from dshdb.base.errors import Error, missing_extra
from dshdb.spectra.formats import vocabularies
from dshdb.spectra.formats.records import Damage, Peaks, Record

_MINUTE = {"minute", "UO:0000031"}


def _as_utf8(path: Path) -> Generator[bytes]:
    with textfile.opened(path) as stream:
        for number, block in enumerate(textfile.blocks(path, stream)):
            if number == 0 and "<!ENTITY" in block:
                raise Damage("the XML declares entities, which a run has no use for")
            yield (re.sub(r"\A\s*(<\?xml[^>]*>)?", "", block) if number == 0 else block).encode()


class _Decoded(io.RawIOBase):
    """The file as plain UTF-8. pyteomics goes back to the start a few times, which we do by reading again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._blocks = _as_utf8(path)
        self._held = memoryview(b"")
        self._at = 0

    def read(self, size: int = -1) -> bytes:
        self._held = self._held or memoryview(next(self._blocks, b""))
        taken = self._held[: size if size >= 0 else None]
        self._held = self._held[len(taken) :]
        self._at += len(taken)
        return bytes(taken)

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset < self._at:
            self._blocks.close()
            self._blocks = _as_utf8(self._path)
            self._held = memoryview(b"")
            self._at = 0
        while self._at < offset and self.read(offset - self._at):
            pass
        return self._at

    def close(self) -> None:
        self._blocks.close()


def _peaks(scan: dict[str, Any], _: Record) -> Peaks:
    """pyteomics takes what it does not know for plain 64-bit floats, and leaves the unknown terms in the scan."""
    arrays = [scan.get(name, ()) for name in ("m/z array", "intensity array")]
    if unknown := [term for term in scan if term.endswith(" compression")]:
        raise Damage(f"the scan has {' and '.join(unknown)}; convert the run with zlib compression alone")
    try:
        mz, intensity = (
            (array.decode() if array.data else ()) if hasattr(array, "decode") else array for array in arrays
        )
    except Exception as error:  # base64, zlib and numpy each have their own
        raise Damage(f"the scan's peaks cannot be decoded: {error}") from None
    declared = scan.get("defaultArrayLength") or scan.get("peaksCount")
    if declared and declared != len(mz):
        raise Damage(f"the scan declares {declared} peaks, and its arrays decode to {len(mz)}")
    return mz, intensity


def _first(node: Any, *path: str) -> Any:
    for name in path:
        node = node.get(name) or {}
        node = node[0] if isinstance(node, list) else node
    return node


def _seconds(time: Any, unit: object) -> float | None:
    return None if time is None else round(float(time) * (60 if unit in _MINUTE else 1), 6)


def _from_mzml(scan: dict[str, Any]) -> dict[str, Any]:
    precursor = _first(scan, "precursorList", "precursor")
    ion = _first(precursor, "selectedIonList", "selectedIon")
    time = _first(scan, "scanList", "scan").get("scan start time")
    return {
        "scan": scan.get("id"),
        "ms_level": scan.get("ms level"),
        "spectrum_title": scan.get("spectrum title"),
        "precursor_mz": ion.get("selected ion m/z")
        or _first(precursor, "isolationWindow").get("isolation window target m/z"),
        "charge": ion.get("charge state"),
        "precursor_intensity": ion.get("peak intensity"),
        "ion_mode": "positive" if "positive scan" in scan else "negative" if "negative scan" in scan else None,
        "retention_time": _seconds(time, getattr(time, "unit_info", None)),
        "collision_energy": _first(precursor, "activation").get("collision energy"),
        "filter_string": _first(scan, "scanList", "scan").get("filter string"),
    }


def _from_mzxml(scan: dict[str, Any]) -> dict[str, Any]:
    precursor = _first(scan, "precursorMz")
    precursor = precursor if isinstance(precursor, dict) else {"precursorMz": precursor}
    return {
        "scan": f"scan={scan.get('num')}",
        "ms_level": scan.get("msLevel"),
        "precursor_mz": precursor.get("precursorMz"),
        "charge": precursor.get("precursorCharge"),
        "precursor_intensity": precursor.get("precursorIntensity"),
        "ion_mode": scan.get("polarity"),
        "retention_time": _seconds(scan.get("retentionTime"), "minute"),
        "collision_energy": scan.get("collisionEnergy"),
        "filter_string": scan.get("filterLine"),
    }


def parse(path: Path, kind: str, level: int | None) -> Iterator[Record]:
    try:
        from pyteomics import mzml, mzxml

        options = {"cv": vocabularies.bundled("MS")} if kind == "mzml" else {}
    except ImportError:
        raise missing_extra(f"reading {path.name}", "mzml") from None
    reader, fields_of = (mzml.MzML, _from_mzml) if kind == "mzml" else (mzxml.MzXML, _from_mzxml)
    # pyteomics puts off decoding only in mzML: in mzXML it would fail on an empty scan.
    options["decode_binary"] = kind != "mzml"
    with _Decoded(path) as source:
        try:
            for scan in reader(source, read_schema=False, use_index=False, **options):
                found = fields_of(scan)
                items = [(key, str(value)) for key, value in found.items() if value is not None]
                skip = None if level in (None, found["ms_level"]) else f"scans that are not MS{level}"
                yield Record(None, functools.partial(_peaks, scan), items, skip=skip)
        except Error:
            raise
        except Exception as error:  # lxml and pyteomics raise many kinds
            raise Damage(f"the XML is damaged or cut off: {error}", getattr(error, "lineno", None)) from None

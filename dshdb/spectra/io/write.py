"""Writing MGF and MSP. Reading the result gives the same peaks, ids and fields, with other values as text.

Where other programs need a field spelled differently, or cannot bear it, its exact value gets the prefix DSHDB_.
DSHDB_ADDED names the fields that are there only for their sake.
"""

import contextlib
import gzip
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dshdb.base import output, progress, textfile
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.spectra.metadata import aliases, values
from dshdb.spectra.metadata.normalize import UNITLESS_TIME, Item
from dshdb.spectra.spectrum import OWN_FIELDS, Spectra, Spectrum, as_first_read, as_text, fingerprint, iter_spectra

_BREAKS = re.compile(r"\r\n|[\n\r\0\x1a]")
# A key must not end early, start a comment or a peak, or pass for the count of peaks.
_UNSAFE_KEY = re.compile(r"[=:\r\n\0]")
_NEEDS_PREFIX = re.compile(r"[^a-z_]|$|num(ber)?[ _]*(of[ _]*)?peaks$")
# OpenMS knows a key by its start, so it would take CHARGE_TEXT for a charge, and fail on its value.
_MISTAKEN_FOR_ANOTHER = re.compile(r"(charge|pepmass|rtinseconds|title|dshdb).|mslevel")
_IDS = aliases.ACCESSIONS + aliases.TITLES


def _exact(key: str) -> str:
    return (aliases.EXACT + key).upper()


def _field(key: str, value: object) -> Iterator[Item]:
    """Yield the items of one field, under a safe key. A value with several lines becomes a repeated key."""
    text = as_text(value)
    key = _UNSAFE_KEY.sub("_", key.strip())
    shared = aliases.resolve(key).shared
    if _NEEDS_PREFIX.match(key) or shared in OWN_FIELDS:
        key = f"other_{key}" if shared else f"_{key}"
        shared = None
    if _MISTAKEN_FOR_ANOTHER.match(key) and not (key == "mslevel" and text.isdigit()):
        key = aliases.EXACT + key
    elif "," in text and "retention_index" in aliases.find_keys({key: text}) and values.parse_retention_index(text):
        yield key.upper(), str(values.parse_retention_index(text))
        key = aliases.EXACT + key
    for line in [_BREAKS.sub(" ", text)] if shared else _BREAKS.split(text):
        yield key.upper() if key.isascii() else key, line


class _Titles:
    """A source of titles that are unique within a file, since pyteomics and search engines use them as ids."""

    def __init__(self) -> None:
        self._used: set[int] = set()

    def choose(self, spectrum: Spectrum) -> str:
        id = spectrum.id or fingerprint(as_first_read(spectrum))
        for wanted in (aliases.first_known(spectrum.metadata, ["title"]) or id, id, f"{id} ({len(self._used) + 1})"):
            title = _BREAKS.sub(" ", wanted).strip()
            if hash(title) not in self._used:
                break
        self._used.add(hash(title))
        return title


def _items(spectrum: Spectrum, needed: dict[str, str]) -> Iterator[Item]:
    """Yield all fields but the precursor. `needed` are those that the format must have with these values."""
    metadata = {key: value for key, value in spectrum.metadata.items() if value is not None}
    if spectrum.id is not None and not aliases.first_known(metadata, _IDS):
        metadata.setdefault("title", _BREAKS.sub(" ", spectrum.id))
    for key, text in needed.items():
        yield key.upper(), text
        if key in metadata and (exact := _BREAKS.sub(" ", as_text(metadata[key]))) != text:
            yield _exact(key), exact
    if added := [key for key in needed if key not in metadata]:
        yield _exact("added"), " ".join(added)
    if spectrum.id is not None and _BREAKS.sub(" ", spectrum.id) != aliases.first_known(metadata, _IDS):
        yield _exact("id"), _BREAKS.sub(" ", spectrum.id)
    if spectrum.charge:
        negative = spectrum.charge < 0 or spectrum.ion_mode == "negative"
        yield "CHARGE", f"-{abs(spectrum.charge)}" if negative else f"{spectrum.charge}+"  # OpenMS fails on "1-"
    if spectrum.ion_mode:
        yield "IONMODE", spectrum.ion_mode
    others = {key: value for key, value in metadata.items() if key != "retention_index"}
    index = values.parse_retention_index(aliases.find_value(others, "retention_index") or "")
    for key, value in metadata.items():
        if key not in needed and not (key == "retention_index" and value == index):  # that is read from its alias
            yield from _field(key, value)


def _number(value: float) -> str:
    """Format a number without an exponent, since OpenMS reads "1e-05" in MSP as 1."""
    text = repr(value)
    return np.format_float_positional(value, trim="0") if "e" in text else text


def _peak_lines(spectrum: Spectrum, between: str) -> list[str]:
    peaks = zip(spectrum.mz.tolist(), spectrum.intensity.tolist(), strict=True)
    return [f"{_number(mz)}{between}{_number(intensity)}" for mz, intensity in peaks]


def _time_items(text: str, *, in_minutes: bool) -> list[Item]:
    if (seconds := values.parse_number(text)) is None:
        return [(_exact("retention_time_text"), text)]
    if not in_minutes:
        return [("RTINSECONDS", text)]
    minutes = round(seconds / 60, 9)
    is_exact = round(minutes * 60, 6) == seconds and minutes != -1
    return [("RETENTIONTIME", _number(minutes)), *([] if is_exact else [(_exact("retention_time"), text)])]


def _in_dialect(items: Iterator[Item], *, is_msp: bool) -> Iterator[Item]:
    for key, text in items:
        if key == "RETENTION_TIME":
            yield from _time_items(text, in_minutes=is_msp)
        elif key == UNITLESS_TIME.upper():
            yield "RETENTION_TIME", text
        else:
            yield "PRECURSOR_TYPE" if is_msp and key == "ADDUCT" else key, text


def _mgf(spectrum: Spectrum, titles: _Titles) -> list[str]:
    precursor = [f"PEPMASS={spectrum.precursor_mz!r}"] if spectrum.precursor_mz else []
    items = _in_dialect(_items(spectrum, {"title": titles.choose(spectrum)}), is_msp=False)
    return ["BEGIN IONS", *precursor, *map("=".join, items), *_peak_lines(spectrum, " "), "END IONS"]


def _msp(spectrum: Spectrum, titles: _Titles) -> list[str]:
    """Return a record's lines. The name comes first and is never empty, as other programs require."""
    name = _BREAKS.sub(" ", as_text(spectrum.metadata.get("name") or "")).strip() or titles.choose(spectrum)
    items = sorted(_in_dialect(_items(spectrum, {"name": name}), is_msp=True), key=lambda item: item[0] != "NAME")
    precursor = [f"PRECURSORMZ: {spectrum.precursor_mz!r}"] if spectrum.precursor_mz else []
    return [*map(": ".join, items), *precursor, f"Num Peaks: {len(spectrum.mz)}", *_peak_lines(spectrum, "\t")]


def write(path: PathLike, spectra: Spectra) -> int:
    """Write spectra to a file that ends in .mgf or .msp, perhaps followed by .gz, and return their number.

    `spectra` is a library, or one or many spectra: ours, matchms's, or dicts. The file appears whole or not at all.
    """
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError("write takes the path first, and then the spectra")
    name = Path(path).name.lower()
    count = 0
    titles = _Titles()
    lines_of = {".mgf": _mgf, ".msp": _msp}.get(textfile.ending_of(Path(path)))
    if lines_of is None:
        raise InputError(f"{path} must end in .mgf, .msp, .mgf.gz or .msp.gz")
    with output.atomic_write(path) as file, contextlib.ExitStack() as stack:
        target = stack.enter_context(gzip.GzipFile("", "wb", 6, file, 0)) if name.endswith(".gz") else file
        for count, spectrum in enumerate(iter_spectra(spectra), 1):
            target.write(("\n".join(lines_of(spectrum, titles)) + "\n\n").encode(errors="replace"))
            if count % 1024 == 0:
                progress.report("writing spectra", count)
        if not count:
            target.write(b"# no spectra\n")
    return count

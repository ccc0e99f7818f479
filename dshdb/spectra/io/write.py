"""Writing MGF and MSP. Reading the result gives the same peaks, ids and fields, with other values as text.

Where other programs need a field spelled differently, or cannot bear it, its exact value gets the prefix DSHDB_.
DSHDB_ADDED names the fields that are there only for their sake.
"""

import contextlib
import functools
import gzip
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dshdb.base import output, progress, textfile
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.output import PathLike
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.structs import F64, U8
from dshdb.spectra.metadata import aliases, values
from dshdb.spectra.metadata.normalize import UNITLESS_TIME, Item
from dshdb.spectra.spectrum import OWN_FIELDS, Spectra, Spectrum, as_first_read, as_text, fingerprint, iter_spectra

_BREAKS = re.compile(r"\r\n|[\n\r\0\x1a]")
# A key must not end early, start a comment or a peak, or pass for the count of peaks.
_UNSAFE_KEY = re.compile(r"[=:\r\n\0]")
_NEEDS_PREFIX = re.compile(r"[^a-z_]|$|num(ber)?[ _]*(of[ _]*)?peaks$")
# OpenMS knows a key by its start, so it would take CHARGE_TEXT for a charge, and fail on its value.
_MISTAKEN_FOR_ANOTHER = re.compile(r"(charge|pepmass|rtinseconds|title|dshdb).|mslevel")
_MOST_DIGITS = 1e15  # below this, only one decimal of a given length reads back as the same float
_PEAK_CHARACTERS = 46
_ZERO, _POINT, _NEWLINE = b"0.\n"
_RESPELLED = frozenset({"RETENTION_TIME", UNITLESS_TIME.upper(), "ADDUCT"})
_IDS = aliases.ACCESSIONS + aliases.TITLES


def _exact(key: str) -> str:
    return (aliases.EXACT + key).upper()


@functools.lru_cache(1024)
def _make_safe(key: str) -> tuple[str, bool, str | None]:
    """Return a key that cannot be misread, whether it stands for one of our fields, and how it is spelled if that does
    not depend on its value."""
    key = _UNSAFE_KEY.sub("_", key.strip())
    shared = aliases.resolve(key).shared
    if _NEEDS_PREFIX.match(key) or shared in OWN_FIELDS:
        key = f"other_{key}" if shared else f"_{key}"
        shared = None
    is_special = _MISTAKEN_FOR_ANOTHER.match(key) or "retention_index" in aliases.find_keys({key: None})
    return key, bool(shared), None if is_special or not key.isascii() else key.upper()


def _field(name: str, value: object) -> Iterator[Item]:
    """Yield the items of one field, under a safe key. A value with several lines becomes a repeated key."""
    text, (key, is_shared, _) = as_text(value), _make_safe(name)
    if _MISTAKEN_FOR_ANOTHER.match(key) and not (key == "mslevel" and text.isdigit()):
        key = aliases.EXACT + key
    elif "," in text and "retention_index" in aliases.find_keys({key: text}) and values.parse_retention_index(text):
        yield key.upper(), str(values.parse_retention_index(text))
        key = aliases.EXACT + key
    for line in [_on_one_line(text)] if is_shared else _BREAKS.split(text):
        yield key.upper() if key.isascii() else key, line


def _on_one_line(text: str) -> str:
    return text if text.isprintable() else _BREAKS.sub(" ", text)


class _Titles:
    """A source of titles that are unique within a file, since pyteomics and search engines use them as ids."""

    def __init__(self) -> None:
        self._used: set[int] = set()

    def choose(self, spectrum: Spectrum) -> str:
        id = spectrum.id or fingerprint(as_first_read(spectrum))
        for wanted in (aliases.first_known(spectrum.metadata, ["title"]) or id, id, f"{id} ({len(self._used) + 1})"):
            title = _on_one_line(wanted).strip()
            if hash(title) not in self._used:
                break
        self._used.add(hash(title))
        return title


def _items(spectrum: Spectrum, needed: str, text: str) -> list[Item]:
    """Return all fields but the precursor. The format must have the field `needed`, with this text."""
    metadata = spectrum.metadata
    if type(None) in map(type, metadata.values()):
        metadata = {key: value for key, value in metadata.items() if value is not None}
    id, stated = spectrum.id and _on_one_line(spectrum.id), aliases.first_known(metadata, _IDS)
    if id is not None and not stated and "title" not in metadata:
        metadata = metadata | {"title": id}
        stated = aliases.first_known(metadata, _IDS)
    items = [(needed.upper(), text)]
    if needed not in metadata:
        items.append((_exact("added"), needed))
    elif (exact := _on_one_line(as_text(metadata[needed]))) != text:
        items.append((_exact(needed), exact))
    if id is not None and id != stated:
        items.append((_exact("id"), id))
    if charge := spectrum.charge:
        negative = charge < 0 or spectrum.ion_mode == "negative"
        items.append(("CHARGE", f"-{abs(charge)}" if negative else f"{charge}+"))  # OpenMS fails on "1-"
    if spectrum.ion_mode:
        items.append(("IONMODE", spectrum.ion_mode))
    for key, value in metadata.items():
        if key == needed or (key == "retention_index" and value == _read_index_from_alias(metadata)):
            continue
        if type(value) is str and value.isprintable() and (spelled := _make_safe(key)[2]):
            items.append((spelled, value))
        else:
            items += _field(key, value)
    return items


def _read_index_from_alias(metadata: Metadata) -> float | None:
    others = {key: value for key, value in metadata.items() if key != "retention_index"}
    return values.parse_retention_index(aliases.find_value(others, "retention_index") or "")


def _number(value: float) -> str:
    """Format a number without an exponent, since OpenMS reads "1e-05" in MSP as 1."""
    text = repr(value)
    return np.format_float_positional(value, trim="0") if "e" in text else text


@inlined
def _put_number(text: U8, at: int, value: float) -> int:
    """Write what `_number` would, and return where it ends; or -1 for a number that needs over 15 digits."""
    decimals, scale = 1, 10.0
    while value * scale < _MOST_DIGITS and int(value * scale + 0.5) / scale != value and decimals < 20:
        decimals, scale = decimals + 1, scale * 10
    if at < 0 or not 0 <= value * scale < _MOST_DIGITS or decimals == 20:
        return -1
    digits, length = int(value * scale + 0.5), decimals + 1
    while length < 16 and digits >= 10**length:
        length += 1
    for place in range(length + 1):
        text[at + length - place] = _POINT if place == decimals else _ZERO + digits % 10
        digits //= 1 if place == decimals else 10
    return at + length + 1


@kernel
def _put_peaks(mz: F64, intensity: F64, between: int, text: U8) -> int:
    at = 0
    for place in range(2 * len(mz)):
        at = _put_number(text, at, intensity[place >> 1] if place & 1 else mz[place >> 1])
        if at < 0:
            return -1
        text[at] = _NEWLINE if place & 1 else between
        at += 1
    return at


def _peak_lines(spectrum: Spectrum, between: str) -> list[str]:
    """Formatting the numbers one by one would take half of an export's time."""
    mz, intensity = np.ascontiguousarray(spectrum.mz), np.ascontiguousarray(spectrum.intensity)
    text = np.empty(_PEAK_CHARACTERS * len(mz), np.uint8)
    if (end := _put_peaks(mz, intensity, ord(between), text)) > 0:
        return [text[: end - 1].tobytes().decode()]
    return [
        f"{_number(one)}{between}{_number(other)}" for one, other in zip(mz.tolist(), intensity.tolist(), strict=True)
    ]


def _time_items(text: str, *, in_minutes: bool) -> list[Item]:
    if (seconds := values.parse_number(text)) is None:
        return [(_exact("retention_time_text"), text)]
    if not in_minutes:
        return [("RTINSECONDS", text)]
    minutes = round(seconds / 60, 9)
    is_exact = round(minutes * 60, 6) == seconds and minutes != -1
    return [("RETENTIONTIME", _number(minutes)), *([] if is_exact else [(_exact("retention_time"), text)])]


def _in_dialect(items: list[Item], *, is_msp: bool) -> list[Item]:
    spelled = []
    for item in items:
        if item[0] not in _RESPELLED:
            spelled.append(item)
        elif item[0] == "RETENTION_TIME":
            spelled += _time_items(item[1], in_minutes=is_msp)
        elif item[0] == "ADDUCT":
            spelled.append(("PRECURSOR_TYPE", item[1]) if is_msp else item)
        else:
            spelled.append(("RETENTION_TIME", item[1]))
    return spelled


def _mgf(spectrum: Spectrum, titles: _Titles) -> list[str]:
    precursor = [f"PEPMASS={spectrum.precursor_mz!r}"] if spectrum.precursor_mz else []
    items = _in_dialect(_items(spectrum, "title", titles.choose(spectrum)), is_msp=False)
    return ["BEGIN IONS", *precursor, *map("=".join, items), *_peak_lines(spectrum, " "), "END IONS"]


def _msp(spectrum: Spectrum, titles: _Titles) -> list[str]:
    """Return a record's lines. The name comes first and is never empty, as other programs require."""
    name = _on_one_line(as_text(spectrum.metadata.get("name") or "")).strip() or titles.choose(spectrum)
    items = _in_dialect(_items(spectrum, "name", name), is_msp=True)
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

"""Writing MGF and MSP. Reading the result gives the same peaks, ids and fields, with other values as text."""

import contextlib
import gzip
import re
from collections.abc import Iterator
from pathlib import Path

from dshdb.base import output, progress, textfile
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.spectra import fields, refining
from dshdb.spectra.spectrum import Spectrum, as_text, spectra_in

_BREAKS = re.compile(r"\r\n|[\n\r\0\x1a]")
# A key must not end early, start a comment or a peak, or pass for the count of peaks.
_UNSAFE_KEY = re.compile(r"[=:\r\n\0]")
_NEEDS_PREFIX = re.compile(r"[^a-z_]|$|num(ber)?[ _]*(of[ _]*)?peaks$")


def _items(spectrum: Spectrum) -> Iterator[tuple[str, str]]:
    """All fields but the precursor. A value with several lines becomes a repeated key."""
    metadata = spectrum.metadata
    if spectrum.id is not None and spectrum.id != fields.first_of(metadata, fields.ACCESSIONS + fields.TITLES):
        if "title" not in metadata:
            yield "TITLE", _BREAKS.sub(" ", spectrum.id)
        if "title" in metadata or fields.first_of(metadata, fields.ACCESSIONS) or not fields.is_known(spectrum.id):
            yield fields.OUR_ID.upper(), _BREAKS.sub(" ", spectrum.id)
    if spectrum.charge:
        negative = spectrum.charge < 0 or spectrum.ion_mode == "negative"
        yield "CHARGE", f"{abs(spectrum.charge)}{'-' if negative else '+'}"
    if spectrum.ion_mode:
        yield "IONMODE", spectrum.ion_mode
    for key, value in metadata.items():
        if value is None or (key == "retention_index" and as_text(value) == str(refining.retention_index(metadata))):
            continue  # the index is read from the text beside it
        text = as_text(value)
        key = _UNSAFE_KEY.sub("_", key.strip())
        shared = fields.names_of(key).shared
        if _NEEDS_PREFIX.match(key) or shared in ("precursor_mz", "charge", "ion_mode", fields.OUR_ID):
            key = f"_{key}" if not shared else f"other_{key}"
            shared = None
        for line in [_BREAKS.sub(" ", text)] if shared else _BREAKS.split(text):
            yield "RTINSECONDS" if key == "retention_time" else key.upper() if key.isascii() else key, line


def _peak_lines(spectrum: Spectrum, between: str) -> list[str]:
    return [
        f"{mz!r}{between}{value!r}" for mz, value in zip(spectrum.mz.tolist(), spectrum.intensity.tolist(), strict=True)
    ]


def _mgf(spectrum: Spectrum) -> list[str]:
    precursor = [f"PEPMASS={spectrum.precursor_mz!r}"] if spectrum.precursor_mz else []
    items = [f"{key}={value}" for key, value in _items(spectrum)]
    return ["BEGIN IONS", *precursor, *items, *_peak_lines(spectrum, " "), "END IONS"]


def _msp(spectrum: Spectrum) -> list[str]:
    items = sorted(_items(spectrum), key=lambda item: item[0] != "NAME")
    # Other programs start a record at its name, so there is always one.
    lines = [] if "name" in spectrum.metadata else ["NAME: "]
    lines += [f"{key}: {value}" for key, value in items]
    if spectrum.precursor_mz:
        lines.append(f"PRECURSORMZ: {spectrum.precursor_mz!r}")
    return [*lines, f"Num Peaks: {len(spectrum.mz)}", *_peak_lines(spectrum, "\t")]


def write(path: PathLike, spectra: object) -> int:
    """Write spectra as MGF or MSP, by the file's ending, which may be followed by .gz. Returns how many.

    The file appears whole or not at all.
    """
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError("write takes the path first, and then the spectra")
    name = Path(path).name.lower()
    count = 0
    lines_of = {".mgf": _mgf, ".msp": _msp}.get(textfile.ending_of(Path(path)))
    if lines_of is None:
        raise InputError(f"{path} must end in .mgf, .msp, .mgf.gz or .msp.gz")
    with output.replacing(path) as file, contextlib.ExitStack() as stack:
        target = stack.enter_context(gzip.GzipFile("", "wb", 6, file, 0)) if name.endswith(".gz") else file
        for count, spectrum in enumerate(spectra_in(spectra), 1):
            target.write(("\n".join(lines_of(spectrum)) + "\n\n").encode(errors="replace"))
            if count % 1024 == 0:
                progress.report("writing spectra", count)
        if not count:
            target.write(b"# no spectra\n")
    return count

"""`read`: find a file's format from its content, and turn its records into spectra."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from dshdb.base import limits, textfile
from dshdb.base.errors import InputError, from_os
from dshdb.base.output import PathLike
from dshdb.spectra import fields
from dshdb.spectra.formats import gnps, massbank, mgf, msp, mzspeclib, runs
from dshdb.spectra.formats.records import Damage, Parser, Record, shown
from dshdb.spectra.spectrum import Spectrum, fingerprint

_BY_LINE: dict[str, Parser] = {"mgf": mgf.parse, "msp": msp.parse, "massbank": massbank.parse}
_SIGNS = [
    (name, re.compile(sign, re.IGNORECASE | re.MULTILINE))
    for name, sign in (
        ("mzspeclib", r"\A\s*<mzSpecLib"),
        ("mzml", r"\A\s*(?=<)[\s\S]*?<(\w+:)?(indexed)?mzML[\s>]"),
        ("mzxml", r"\A\s*(?=<)[\s\S]*?<(\w+:)?(mzXML|msRun)[\s>]"),
        ("gnps", r'\A\s*(?=[\[{])([\s\S]*?"peaks_json"|\[\s*\]\s*\Z)'),
        ("mzspeclib.json", r'\A\s*(?=\{)[\s\S]*?("format_version"|"MS:1003186")'),
        ("mgf", r"^[ \t]*BEGIN[ \t]+IONS[ \t]*$"),
        ("massbank", r"^[ \t]*((PK|CH|AC|MS)\$\w+|DEPRECATED):"),
        ("msp", r"^[ \t]*Num[ _]?Peaks[ \t]*:|^[ \t]*Name[ \t]*:.*(\n.*){0,200}?\n[ \t(\[]*[0-9.,]+[ \t:,]+[0-9]"),
    )
]
_WARNINGS_A_FILE = 10
_TITLES_REMEMBERED = 200_000  # a library tells apart what repeats from further back


def _format_of(path: Path, head: str) -> str | None:
    found = [(match.end(), name) for name, sign in _SIGNS if (match := sign.search(head))]
    if not re.match(r"(?i)(\s|#.*\n)*ACCESSION:", head):  # other formats borrow MassBank's fields
        found = [sign for sign in found if sign[1] != "massbank"]
    if found and found[0][1] in _BY_LINE:
        return min(found)[1]  # a later sign may be part of a field's text
    if found:
        return found[0][1]
    if head.strip() and all(line[:1] in "#" for line in head.split("\n")):  # only remarks, as an empty export has
        return "msp"
    return "msp" if textfile.ending_of(path) in (".msp", ".sptxt") and re.search(r"(?im)^\s*name\s*:", head) else None


class Reading(Iterator[Spectrum]):
    """A stream of spectra. `skipped` counts what was left out so far, by reason."""

    def __init__(self, paths: list[Path], ms_level: int | None, skip_damaged: bool) -> None:
        self.skipped: Counter[str] = Counter()
        self._level = ms_level
        self._skip_damaged = skip_damaged
        self._titles: set[int] = set()
        self._warned = 0
        self._spectra = chain.from_iterable(map(self._read, paths))

    def __next__(self) -> Spectrum:
        return next(self._spectra)

    def _read(self, path: Path) -> Iterator[Spectrum]:
        if not path.is_dir():
            yield from self._file(path, in_folder=False)
            return
        found = False
        seen = set()
        for folder, inner, names in os.walk(path, onerror=_refuse, followlinks=True):
            if os.path.realpath(folder) in seen:
                inner.clear()
                continue
            seen.add(os.path.realpath(folder))
            inner[:] = sorted(name for name in inner if not name.startswith("."))
            for name in sorted(name for name in names if not name.startswith(".")):
                for spectrum in self._file(Path(folder, name), in_folder=True):
                    found = True
                    yield spectrum
        if not found and "deprecated" not in self.skipped:
            raise InputError(f"the folder {path} holds no spectra")

    def _records(self, path: Path, in_folder: bool) -> Iterator[Record]:
        lenient = in_folder and textfile.ending_of(path) not in textfile.SPECTRAL_ENDINGS
        with textfile.opened(path) as stream:
            blocks = textfile.blocks(path, stream)
            try:
                head = next(blocks, "")
            except InputError:
                if not lenient or path.suffix.lower() == ".gz":
                    raise
                head = ""
            kind = _format_of(path, head)
            blocks = chain([head], blocks)
            if kind is None and lenient:
                self.skipped["files that hold no spectra"] += 1
            elif kind is None:
                what = (
                    "is empty"
                    if not head.strip()
                    else "is not MGF, MSP, sptxt, MassBank, GNPS JSON, mzML, mzXML or mzSpecLib"
                )
                raise InputError(f"{path} {what}")
            elif kind in _BY_LINE:
                yield from _BY_LINE[kind](textfile.lines_of(path, blocks))
            elif kind == "gnps":
                yield from gnps.parse(blocks)
            elif kind.startswith("mzspeclib"):
                yield from mzspeclib.parse(path, blocks, as_json=kind.endswith("json"))
            else:
                yield from runs.parse(path, kind, self._level)

    def _file(self, path: Path, in_folder: bool) -> Iterator[Spectrum]:
        number = self._warned = 0
        try:
            for number, record in enumerate(self._records(path, in_folder), 1):
                if record.skip:
                    self.skipped[record.skip] += 1
                elif (spectrum := self._spectrum(path, number, record)) is not None:
                    yield spectrum
        except Damage as damage:  # one after which the parser cannot find the next record
            raise InputError(f"{_place(path, number + 1, damage.line, [])}: {damage}") from None

    def _warn(self, message: str) -> None:
        self._warned += 1
        if self._warned <= _WARNINGS_A_FILE:
            warnings.warn(
                message + " (further ones in this file are not shown)" * (self._warned == _WARNINGS_A_FILE),
                stacklevel=5,
            )

    def _spectrum(self, path: Path, number: int, record: Record) -> Spectrum | None:
        try:
            if record.damage:
                raise record.damage
            mz, intensity = record.peaks_from(record)
            spectrum = Spectrum(mz, intensity, *fields.interpret(record.items, record.time_unit))
            spectrum = self._named(spectrum)
        except InputError as error:
            message = f"{_place(path, number, getattr(error, 'line', None) or record.line, record.items)}: {error}"
            if not self._skip_damaged:
                raise InputError(f"{message}; skip_damaged=True (--skip-damaged) skips such records") from None
            self.skipped["damaged"] += 1
            self._warn(f"skipped {message}")
            return None
        if record.declared not in (None, len(spectrum.mz)):
            cut = "; it may be cut off" * (len(spectrum.mz) < (record.declared or 0))
            self._warn(
                f"{_place(path, number, record.line, record.items)} declares {record.declared} peaks and lists "
                f"{len(spectrum.mz)}{cut}"
            )
        return spectrum

    def _named(self, spectrum: Spectrum) -> Spectrum:
        if spectrum.id is None:
            return replace(spectrum, id=fingerprint(spectrum))
        if spectrum.id != fields.first_of(spectrum.metadata, fields.ACCESSIONS):
            if hash(spectrum.id) in self._titles:
                return replace(spectrum, id=f"{spectrum.id}#{fingerprint(spectrum)}")
            if len(self._titles) == _TITLES_REMEMBERED:
                self._titles.clear()
            self._titles.add(hash(spectrum.id))
        return spectrum


def _refuse(error: OSError) -> None:
    raise from_os(error, f"read {error.filename}")


def _place(path: Path, number: int, line: int | None, items: list[tuple[str, str]]) -> str:
    name = next(
        (value.strip() for key, value in items if key.strip().lower() in ("name", "title", "accession", "scan")), ""
    )
    return f"{path}{f', line {line}' if line else ''}, record {number}{f' ({shown(name)})' if name else ''}"


def read(*paths: PathLike, ms_level: int | None = 2, skip_damaged: bool = False) -> Reading:
    """Stream the spectra of files or folders, gzipped or not. The format is found from the content.

    `ms_level` picks the scans of an mzML or mzXML run; None yields all. A damaged record is an error that names its
    file and line, unless `skip_damaged` is set: then it is a warning, and is counted in the stream's `skipped`.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("read takes the paths of files or folders; ms_level and skip_damaged are keywords")
    level = None if ms_level is None else limits.whole("ms_level", ms_level, 1, 100)
    return Reading([Path(path) for path in paths], level, skip_damaged)

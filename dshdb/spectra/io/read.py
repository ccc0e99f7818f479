"""`read`: from the records of files to spectra, with counts of what was skipped."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, TypeVar

from dshdb.base import limits, textfile
from dshdb.base.errors import InputError, warn
from dshdb.base.output import PathLike
from dshdb.spectra.io import archives, detect, massbank, peaks
from dshdb.spectra.io.archives import InputFile
from dshdb.spectra.io.record import MINUTES, Damage, ReadOptions, Record, Records, shown
from dshdb.spectra.metadata import aliases, columns, implied, normalize, values
from dshdb.spectra.metadata.normalize import Item, ParsedMetadata
from dshdb.spectra.spectrum import (
    RawFields,
    Spectrum,
    as_first_read,
    assembled,
    checked_peaks,
    file_of,
    fingerprint,
    from_file,
    iter_spectra,
    with_id,
)

T = TypeVar("T")

_WARNINGS_A_FILE = 10
_TITLES_REMEMBERED = 200_000  # a library tells apart what repeats from further back
DAMAGED = "damaged"
OTHER_FILES = "files that hold no spectra"
_LONGEST_RUN = 300  # minutes
HOW_TO_SKIP = "skip_damaged=True (--skip-damaged) skips"


class _UnitInDoubt(InputError):
    """It concerns the whole file, so no record is skipped for it."""


class _CutFile(str):
    """The name of a file, as its last spectrum has it if that lacks peaks."""

    problem: str


class SilentFile(NamedTuple):
    """A file in a folder or an archive that is in none of the formats."""

    name: str
    problem: str
    is_blank: bool  # empty or a web page, as a failed download is


class Reading(Iterator[Spectrum]):
    """The iterator of spectra that `read` returns. `skipped` counts what it has left out so far, by reason."""

    def __init__(self, paths: list[Path], choices: ReadOptions) -> None:
        self.skipped: Counter[str] = Counter()
        self._state = _State(choices, self.skipped)
        self._source = paths, choices
        self._spectra = chain.from_iterable(map(self._state.read, paths))

    def __next__(self) -> Spectrum:
        return next(self._spectra)


class _State:
    def __init__(self, choices: ReadOptions, skipped: Counter[str]) -> None:
        self._choices = choices
        self._skipped = skipped
        self._titles: set[int] = set()
        self._warnings: set[str] = set()  # about the file that is being read
        self._records = 0
        self.gives_ids = True
        self.has_started = False
        self.files: list[str] = []  # that hold spectra, if only of another MS level
        self.silent: list[SilentFile] = []
        self.withdrawn: set[str] = set()  # the ids of deprecated records
        self._short: str | None = None  # what shows that the last record lacks peaks
        self.cut: str | None = None  # what shows that a file is empty or ends early

    def read(self, path: Path) -> Iterator[Spectrum]:
        self.has_started = True
        before = self._records
        is_file = False
        for source in archives.list_inputs(path):
            is_file = source.named
            yield from self._file(source)
        if self._records == before and not is_file:
            raise InputError(f"the {'folder' if path.is_dir() else 'archive'} {path} holds no spectra")

    def _file(self, source: InputFile) -> Iterator[Spectrum]:
        self._warnings.clear()
        name = str(source.name)
        number = 0
        short = None  # a spectrum with too few peaks waits, since it may be the last
        try:
            with contextlib.closing(detect.parse_records(source, self._choices)) as records:
                for given in records:
                    for spectrum in self._take(source.name, number, given):
                        number += 1
                        self._records += 1
                        if short:
                            yield from_file(short, name)
                            short = None
                        if spectrum is not None:
                            spectrum = self._named(spectrum) if self.gives_ids else spectrum
                            if self._short:
                                short = spectrum
                            else:
                                yield from_file(spectrum, name)
        except detect.NoSpectra as error:
            if source.named or textfile.ending_of(source.name) in textfile.SPECTRAL_ENDINGS:
                raise InputError(str(error)) from None
            self._skipped[OTHER_FILES] += 1
            self.silent.append(SilentFile(name, str(error), error.is_blank))
            return
        except Damage as damage:  # one after which the parser cannot find the next record
            self._records += 1
            self._damaged(f"{_place(source.name, number + 1, damage.line, [])}: {damage}", "the rest of the file")
            return
        self.files.append(name)
        if not number:
            self.cut = self.cut or f"{source.name} holds no spectra"
            self._warn(f"{source.name} holds no spectra")
        elif short and self._choices.skip_damaged:
            self._damaged(str(self._short), "the record")
        elif short:
            self.cut = self.cut or self._short
            (cut := _CutFile(name)).problem = str(self._short)
            yield from_file(short, cut)

    def _warn(self, message: str) -> None:
        if message not in self._warnings and len(self._warnings) < _WARNINGS_A_FILE:
            self._warnings.add(message)
            if len(self._warnings) == _WARNINGS_A_FILE:
                message += " (further ones in this file are not shown)"
            warn(message)

    def _damaged(self, message: str, lost: str) -> None:
        if not self._choices.skip_damaged:
            raise InputError(f"{message}; {HOW_TO_SKIP} {lost}") from None
        self._skipped[DAMAGED] += 1
        self._warn(f"skipped {lost}, at {message}")

    def _has_other_level(self, found: ParsedMetadata) -> bool:
        level = self._choices.level
        return bool(level and implied.has_other_level(found.metadata, found.precursor_mz is not None, level))

    def _is_wanted(self, found: ParsedMetadata) -> bool:
        needs_mode = self._choices.ion_mode and found.ion_mode is None
        return not (self._choices.is_ei or needs_mode or self._has_other_level(found))

    def _take(self, name: Path, before: int, given: Records) -> Iterator[Spectrum | None]:
        if isinstance(given, Record):
            yield self._spectrum(name, before + 1, given)
            return
        parsed = columns.normalize_many(given.keys, given.texts, self._is_wanted)
        for number, found, line, keys, texts, mz, intensity in zip(count(before + 1), parsed, *given[:-1]):
            if found:
                self._short = None
                yield assembled(
                    mz, intensity, found, RawFields(keys, texts, given.time_unit, None, found.metadata.copy())
                )
            else:
                record = Record(line, peaks.in_columns, list(zip(keys, texts, strict=True)), unit_in_doubt=True)
                record.checked, record.time_unit = (mz, intensity), given.time_unit
                yield self._spectrum(name, number, record)

    def _spectrum(self, name: Path, number: int, record: Record) -> Spectrum | None:
        self._short = None
        if record.skip:
            self._skipped[record.skip] += 1
            if record.skip == massbank.DEPRECATED and not record.damage:
                self.withdrawn.update(value for key, value in record.items if key == "ACCESSION")
            return None
        try:
            if record.damage:
                raise record.damage
            found = self._normalize(name, record)
            if self._has_other_level(found):
                self._skipped[f"records that are not MS{self._choices.level}"] += 1
                return None
            mz, intensity = record.checked or checked_peaks(*record.peaks_from(record))
        except _UnitInDoubt as error:
            raise InputError(str(error)) from None
        except InputError as error:
            line = error.line if isinstance(error, Damage) else None
            self._damaged(f"{_place(name, number, line or record.line, record.items)}: {error}", "the record")
            return None
        if record.warning:
            self._warn(f"{name} {record.warning}")
        if record.declared is not None and record.declared != len(mz):
            counts = f"{_place(name, number, record.line, record.items)} declares {record.declared} peaks"
            if len(mz) < record.declared:
                self._short = f"{counts} and lists {len(mz)}; it may be cut off"
                self._warn(self._short)
            else:
                self._warn(f"{counts} and lists {len(mz)}")
        raw = RawFields.of(record.first_items or record.items, record.time_unit, record.typed, found.metadata.copy())
        return assembled(mz, intensity, found, None if _is_our_export(record.items) else raw)

    def _time_unit(self, name: Path, record: Record, key: str, time: values.Time) -> float | None:
        if self._choices.time_unit is not None:
            return self._choices.time_unit
        if record.unit_in_doubt and key == "retention_time":
            return 1.0 if time.value > _LONGEST_RUN else None
        if record.time_unit == MINUTES and time.value > _LONGEST_RUN:
            raise _UnitInDoubt(
                f"{name} has the retention time {time.value:g} without a unit, which is long for the minutes of its "
                'format; say time_unit="s" or "min" (--time-unit)'
            )
        return record.time_unit

    def _normalize(self, name: Path, record: Record) -> ParsedMetadata:
        _require_storable(record.items)
        found = normalize.normalize(record.items, partial(self._time_unit, name, record), record.typed)
        if (mode := self._choices.ion_mode) and found.ion_mode is None:
            sign = -1 if mode == "negative" else 1
            found = found._replace(ion_mode=mode, charge=found.charge and sign * abs(found.charge))
        if not self._choices.is_ei:
            return found
        stated = {} if found.precursor_mz is None else {"stated_precursor_mz": found.precursor_mz}
        return found._replace(precursor_mz=None, metadata=found.metadata | stated | {"ionization": "EI"})

    def _named(self, spectrum: Spectrum) -> Spectrum:
        id = spectrum.id
        if id is None:
            return with_id(spectrum, fingerprint(as_first_read(spectrum)))
        if spectrum.metadata.keys().isdisjoint(aliases.ACCESSIONS) or id != aliases.find_accession(spectrum.metadata):
            if hash(id) in self._titles:
                return with_id(spectrum, f"{id}#{fingerprint(as_first_read(spectrum))}")
            if len(self._titles) == _TITLES_REMEMBERED:
                self._titles.clear()
            self._titles.add(hash(id))
        return spectrum


def _is_our_export(items: list[Item]) -> bool:
    """Return whether a record has fields that restore a spectrum exactly, which releases 1 and 2 did not write."""
    keys = dict(items)
    return "DSHDB_" in "".join(keys) and any(key.startswith("DSHDB_") and key != "DSHDB_ID" for key in keys)


def _require_storable(items: list[Item]) -> None:
    if len(items) > limits.RECORD_FIELDS:
        raise Damage(f"the record has more fields than the limit of {limits.RECORD_FIELDS:,}")
    text = "".join(chain.from_iterable(items))
    if len(text) > limits.METADATA_BYTES // 4 and len(text.encode(errors="replace")) > limits.METADATA_BYTES:
        longest, _ = max(items, key=lambda item: len(item[1]))
        raise Damage(f"with {shown(longest)}, the fields are longer than the limit of {limits.METADATA_BYTES:,} bytes")


def _place(path: Path, number: int, line: int | None, items: list[Item]) -> str:
    names = [value.strip() for key, value in items if key.strip().lower() in ("name", "title", "accession", "scan")]
    place = f"{path}, line {line}, record {number}" if line else f"{path}, record {number}"
    return f"{place} ({shown(names[0])})" if names and names[0] else place


class ReadStats(NamedTuple):
    """What a stream saw besides spectra: skipped records, deprecated ids, and any sign of truncation (`cut`)."""

    skipped: Counter[str]
    withdrawn: set[str]
    cut: str | None
    elsewhere: int = 0  # spectra of the same source that went to other shards
    files: Sequence[str] = ()
    silent: Sequence[SilentFile] = ()


@dataclass(frozen=True)
class ShardStream:
    rows: Callable[[], Iterator[Spectrum]]
    account: ReadStats


def iter_whole_spectra(given: object) -> Iterator[Spectrum]:
    """Iterate over spectra that are to be stored. The last one of a file that was cut is refused."""
    for spectrum in iter_spectra(given):
        if isinstance(file := file_of(spectrum), _CutFile):
            raise InputError(f"{file.problem}, so nothing was changed; {HOW_TO_SKIP} the record")
        yield spectrum


def without_new_ids(spectra: T) -> T:
    """Spare a stream the hashes that tell apart spectra with one title or none, as the scans of several runs are."""
    if isinstance(spectra, Reading):
        spectra._state.gives_ids = False
    return spectra


def get_unread_files(spectra: object) -> tuple[list[Path], ReadOptions] | None:
    return spectra._source if isinstance(spectra, Reading) and not spectra._state.has_started else None


def skip_files(spectra: object, skipped: Mapping[str, int]) -> None:
    """End a stream as if it had been read, and had skipped these records."""
    if isinstance(spectra, Reading):
        spectra._spectra, spectra._state.has_started = chain(), True
        spectra.skipped.update(skipped)


def get_read_stats(spectra: object) -> ReadStats:
    if isinstance(spectra, ShardStream):
        return spectra.account
    if isinstance(spectra, Reading):
        state = spectra._state
        return ReadStats(spectra.skipped, state.withdrawn, state.cut, 0, state.files, state.silent)
    return ReadStats(Counter(), set(), None)


def read(
    *paths: PathLike,
    ms_level: int | None = 2,
    skip_damaged: bool = False,
    isolation_target: bool = False,
    time_unit: str | None = None,
    encoding: str | None = None,
    ionization: str | None = None,
    ion_mode: str | None = None,
) -> Reading:
    """Stream the spectra of files, folders and archives. The format is detected from the content.

    `ms_level` leaves out scans and records that say they are of another level; None yields all. A damaged record is
    an error that names its file and line, unless `skip_damaged` is set: then it is a warning, and is counted in the
    stream's `skipped`. `isolation_target` takes the m/z that a run isolated for the precursor, in place of the selected
    ion. `time_unit` is "s" or "min", for retention times that name no unit. `encoding` is that of text files.
    `ionization="EI"` is for GC-EI spectra whose file does not say so: they are read at any MS level, with no precursor.
    `ion_mode` is "positive" or "negative", for spectra that state none.
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("read takes the paths of files or folders; ms_level and skip_damaged are keywords")
    if time_unit is not None and str(time_unit).lower() not in values.SECONDS_IN:
        raise InputError(f'time_unit must be "s" or "min", not {time_unit!r}')
    if ion_mode not in (None, "positive", "negative"):
        raise InputError(f'ion_mode must be "positive" or "negative", not {ion_mode!r}')
    choices = ReadOptions(
        ion_mode=ion_mode,
        is_ei=implied.check_ionization(ionization),
        level=None if ms_level is None or ionization else limits.check_int("ms_level", ms_level, 1, 100),
        skip_damaged=bool(skip_damaged),
        isolation_target=bool(isolation_target),
        time_unit=None if time_unit is None else values.SECONDS_IN[time_unit.lower()],
        encoding=textfile.check_encoding(encoding),
    )
    return Reading([Path(path) for path in paths], choices)

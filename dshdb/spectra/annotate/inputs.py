"""The runs that `annotate` or `add_standards` is given: files, folders, spectra that are being read, or an archive."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.base.errors import InputError
from dshdb.spectra.identify.diagnosis import FirstHits
from dshdb.spectra.io.read import Reading, get_read_stats, read, without_new_ids
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of, file_of, iter_spectra


class Runs(NamedTuple):
    scans: Iterator[tuple[str, Spectrum]]  # each with its file
    list_files: Callable[[], Sequence[str]]  # afterwards: all that were read, also those without a scan


def _name_run(spectrum: Spectrum) -> tuple[str, Spectrum]:
    fields = spectrum.metadata
    return str(file_of(spectrum) or fields.get("file") or fields.get("origin") or "spectra"), spectrum


def open_runs(given: object, open_archive: Callable[[Path], AbstractContextManager[Any]]) -> Runs:
    if isinstance(given, str | os.PathLike):
        given = [given]
    elif isinstance(given, Iterable) and not isinstance(given, Reading) and iter(given) is given:
        given = _peek(given)
    if not (isinstance(given, list | tuple | set) and all(isinstance(one, str | os.PathLike) for one in given)):
        spectra = without_new_ids(given)
        return Runs(map(_name_run, iter_spectra(spectra)), lambda: get_read_stats(spectra).files)
    if not given:
        raise InputError("at least one run is needed")
    paths = list(
        {Path(path).resolve(): Path(path) for path in (sorted(given) if isinstance(given, set) else given)}.values()
    )
    files: list[str] = []

    def read_all() -> Iterator[Spectrum]:
        for path in paths:
            if (path / "CURRENT").is_file() and any(path.glob("gen-*")):
                with open_archive(path) as archive:
                    yield from archive.rows()
            elif path.is_dir() and any(path.glob("*/SHARD")):
                raise InputError(f"{path} holds shards; open it with dshdb.shards.open_library, and pass that")
            else:
                yield from (reading := without_new_ids(read(path)))
                files.extend(get_read_stats(reading).files)

    return Runs(map(_name_run, read_all()), lambda: files)


def _peek(items: Any) -> object:
    """Return a list if an iterator, such as that of `Path.glob`, gives paths. Spectra go on streaming."""
    first = list(islice(items, 1))
    return [*first, *items] if all(isinstance(one, str | os.PathLike) for one in first) else chain(first, items)


_MODES = ("positive", "negative")
_VOTERS = 500  # scans of each piece of a file
_SHARPNESS = 4  # the power of a match's similarity that it counts as, so that chance matches count for little
_MANY_MATCHES = 5


class Polarity:
    """Gives all those scans one mode: that in which the library matches them best."""

    def __init__(self, first_hits: FirstHits, window: str) -> None:
        self._first_hits = first_hits
        self._window = window
        self._votes: dict[str, dict[str, float]] = defaultdict(lambda: dict.fromkeys(_MODES, 0.0))  # by file
        self.mode: str | None = None

    def vote(self, file: str, spectra: Sequence[Spectrum]) -> None:
        unstated = [one for one in spectra if one.ion_mode is None and one.precursor_mz]
        voters = unstated[:: len(unstated) // _VOTERS + 1]
        for hits in self._first_hits(voters, self._window) if voters else ():
            if hits and (mode := hits[0].metadata.get("ion_mode")) in _MODES:
                self._votes[file][mode] += hits[0].entropy ** _SHARPNESS * min(hits[0].matched_peaks, 3) / 3

    def apply(self, spectra: list[Spectrum]) -> list[Spectrum]:
        if self.mode is None and self._votes:
            self.mode = max(_MODES, key=lambda mode: sum(votes[mode] for votes in self._votes.values()))
        if self.mode is None:
            return spectra
        return [
            one if one.ion_mode else assembled(one.mz, one.intensity, fields_of(one)._replace(ion_mode=self.mode))
            for one in spectra
        ]

    def require_one(self) -> None:
        other = "negative" if self.mode == "positive" else "positive"
        for file, votes in self._votes.items() if self.mode else ():
            ours, theirs = votes[str(self.mode)], votes[other]
            if theirs > max(1, 2 * ours) or theirs > max(_MANY_MATCHES, ours / 2):
                raise InputError(
                    f"the scans that state no ion mode match {self.mode} spectra, but many in {file} match {other} "
                    "ones; annotate each polarity on its own, or read its files with ion_mode (--ion-mode)"
                )

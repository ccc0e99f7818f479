"""Finding the earlier version of a spectrum whose id changes with its content."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import chain, takewhile

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.ingest import keys, overrides
from dshdb.spectra.ingest.plan import Incoming
from dshdb.spectra.spectrum import Spectrum, history_of

_MOST_RIVALS = 32  # a peak that more new spectra of one name and precursor have cannot single one out


def _name(spectrum: Spectrum) -> str:
    return str(spectrum.metadata.get("name", ""))


def _bins(mz: Array, margins: Sequence[float] = (0.0,)) -> set[int]:
    return set(np.floor(np.add.outer(np.minimum(mz, 1e9), margins) / (2 * keys.SAME_MZ)).astype(int).ravel().tolist())


def _postings(spectrum: Spectrum, margins: Sequence[float] = (0.0,)) -> Iterator[tuple[object, ...]]:
    for precursor in _bins(np.array([spectrum.precursor_mz or 0]), margins):
        yield from ((_name(spectrum), precursor, peak) for peak in _bins(spectrum.mz, margins))


class Predecessors:
    """An index of rows with generated ids: by their peaks, and for those with corrections also by their names."""

    def __init__(self) -> None:
        self._by_peaks: defaultdict[bytes, list[str]] = defaultdict(list)
        self._doubtful: set[str] = set()  # ids that may also be accessions
        self._corrected: dict[str, Spectrum] = {}  # as their source had them
        self._corrected_names: set[str] = set()

    def add(self, rows: Iterable[Spectrum]) -> None:
        for row in rows:
            if len(row.mz) and keys.has_generated_id(row, for_certain=False):
                id = str(row.id)
                self._by_peaks[keys.digest_peaks(row)].append(id)
                if not keys.has_generated_id(row, for_certain=True):
                    self._doubtful.add(id)
                if history_of(row):
                    self._corrected[id] = overrides.strip(row)
                    self._corrected_names.add(_name(self._corrected[id]))

    def _fits(self, old: str, new: Incoming) -> bool:
        """Rule out two ids that may both be accessions: the source has then withdrawn a record, not changed it."""
        return old not in self._doubtful or not keys.looks_hashed(new.ids.plain) or new.ids.is_generated

    def by_peaks(self, incoming: Sequence[Incoming], claimed: Container[str], *, same_title: bool) -> list[list[str]]:
        """Return for each spectrum a row with its very peaks, if there is one. No row is given out twice."""
        found = []
        for one in incoming:
            rows = self._by_peaks.get(keys.digest_peaks(one.spectrum), [])
            while rows and rows[-1] in claimed:
                rows.pop()
            prefix = f"{one.ids.plain}#" if same_title else ""
            nearest = range(len(rows) - 1, max(len(rows) - 1 - _MOST_RIVALS, -1), -1)
            fitting = (at for at in nearest if rows[at].startswith(prefix) and rows[at] not in claimed)
            found.append([rows.pop(at) for at in [at for at in fitting if self._fits(rows[at], one)][:1]])
        return found

    def may_inherit(self, one: Incoming) -> bool:
        """Return whether a row with corrections could be this spectrum's predecessor."""
        same_peaks = self._by_peaks.get(keys.digest_peaks(one.spectrum), ()) if self._corrected else ()
        return _name(one.spectrum) in self._corrected_names or any(id in self._corrected for id in same_peaks)

    def by_name(self, incoming: Sequence[Incoming], claimed: Container[str]) -> list[list[str]]:
        """Return for each spectrum the corrected rows of which it is the only new measurement."""
        places = defaultdict(list)
        for place, one in enumerate(incoming):
            if _name(one.spectrum) and _name(one.spectrum) in self._corrected_names:
                for key in _postings(one.spectrum):
                    places[key].append(place)
        found: list[list[str]] = [[] for _ in incoming]
        fewest_peaks = min((len(one.spectrum.mz) for one in incoming), default=0)
        for id, old in self._corrected.items() if places else ():
            lists = (
                [] if id in claimed else [places.get(key, []) for key in _postings(old, (-keys.SAME_MZ, keys.SAME_MZ))]
            )
            shared = Counter(chain.from_iterable(some for some in lists if len(some) <= _MOST_RIVALS))
            common = sum(len(some) > _MOST_RIVALS for some in lists)
            needed = min(len(old.mz), fewest_peaks) / 2 - common
            alike = [
                place
                for place, count in takewhile(lambda pair: pair[1] >= needed, shared.most_common())  # noqa: B023
                if 2 * (count + common) >= min(len(old.mz), len(incoming[place].spectrum.mz))
                and keys.is_remeasured(incoming[place].spectrum, old)
            ]
            if len(alike) == 1 and 2 * common <= len(old.mz) and self._fits(id, incoming[alike[0]]):
                found[alike[0]].append(id)
        return found

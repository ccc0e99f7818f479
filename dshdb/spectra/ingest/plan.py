"""What to do with each incoming spectrum. `plan` decides for add, upsert and sync alike, and changes nothing.

A spectrum is matched with a row in three stages, from the surest evidence down, so that it cannot take the row that a
later spectrum is the very copy of. One that may still find its row at a later stage waits for that.
"""

from collections import ChainMap, Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from enum import Enum, IntEnum
from itertools import chain, takewhile
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.spectra.ingest import keys, overrides
from dshdb.spectra.ingest.keys import CandidateIds
from dshdb.spectra.ingest.overrides import ORIGIN
from dshdb.spectra.spectrum import Spectrum, as_first_read, history_of, with_id

# For each id that the import has dealt with: a digest of the spectrum that it holds now, or None if its row has moved.
Claims = Mapping[str, int | None]

Mode = Enum("Mode", ["ADD", "UPSERT", "SYNC"])
Evidence = IntEnum("Evidence", ["SAME_CONTENT", "SAME_PEAKS", "SIMILAR"])
Verb = Enum("Verb", ["ADD", "REPLACE", "SKIP", "WAIT"])


class Policy(NamedTuple):
    mode: Mode
    origin: str | None = None
    has_generated_ids: bool = False  # some rows of the origin do, so any new spectrum may be a version of one


class Incoming(NamedTuple):
    spectrum: Spectrum
    ids: CandidateIds
    predecessors: Sequence[str] = ()  # rows under other ids that it is a version of, if they are still free
    is_new: bool = False  # it is known that no row or other spectrum has its id, or is a version of it


class Action(NamedTuple):
    verb: Verb
    id: str = ""
    spectrum: Spectrum | None = None  # as it is to be stored
    replaces: str | None = None  # the id of the row that it takes the place of, which may be `id`
    conflicts: Sequence[str] = ()  # fields that both the user and the source have changed


def list_ids(one: Incoming, policy: Policy) -> list[str]:
    """Return the ids of all rows that `plan` needs to see for this spectrum, but for its predecessors."""
    if policy.mode is Mode.SYNC:
        return [*one.ids.all, keys.origin_scoped_id(one.ids, policy.origin or "")]
    return list(one.ids.all)


class _Case:
    def __init__(self, one: Incoming, stored: Mapping[str, Spectrum], claims: Claims, policy: Policy) -> None:
        self.spectrum, self.ids, self._predecessors, _ = one
        self._stored = stored
        self._claims = claims
        self._policy = policy
        self._own_ids = list_ids(one, policy)
        self._free = [id for id in self._own_ids if id in stored and id not in claims and self._may_change(id)]
        self.digest = keys.digest_content(self.spectrum)

    def _has_no_origin(self, id: str) -> bool:
        """Return whether no import gave the row an origin. A field `origin` from the file itself does not count."""
        held = self._stored[id].metadata
        if ORIGIN not in held:
            return True
        return "other_origin" not in held and held[ORIGIN] == as_first_read(self.spectrum).metadata.get(ORIGIN)

    def _is_ours(self, id: str) -> bool:
        return self._policy.mode is not Mode.SYNC or self._stored[id].metadata.get(ORIGIN) == self._policy.origin

    def _may_change(self, id: str) -> bool:
        return self._is_ours(id) or self._has_no_origin(id)

    def _is_taken(self, id: str) -> bool:
        return self._claims[id] is not None if id in self._claims else id in self._stored

    def _is_copy(self, id: str) -> bool:
        has_its_hash = id == self.ids.hashed or (id == self.ids.plain and self.ids.is_generated)
        return (has_its_hash and not self.ids.completed) or keys.is_stored_as(self.spectrum, self._stored[id])

    def _is_version(self, id: str, evidence: Evidence) -> bool:
        """Return whether the row is an earlier version. An accession proves it, unless the row's origin is unknown."""
        row = self._stored[id]
        if not (self.ids.hashed or self.ids.completed) and self._is_ours(id):
            return True
        if evidence is Evidence.SAME_PEAKS:
            return keys.same_peaks(self.spectrum, row) and len(row.mz) > 0
        return evidence is Evidence.SIMILAR and keys.are_versions(self.spectrum, row)

    def _replace(self, old: str, id: str, *, is_version: bool = True) -> Action:
        row = self._stored[old]
        new = overrides.with_origin(self.spectrum, self._policy.origin)
        conflicts: list[str] = []
        if self._policy.mode is Mode.SYNC and is_version:
            new, conflicts = overrides.merge(row, new)
        same_history = history_of(new) == history_of(row) or self._policy.mode is Mode.UPSERT
        if self._policy.mode is Mode.ADD or (same_history and row == with_id(new, id)):
            return Action(Verb.SKIP, id, conflicts=conflicts)
        return Action(Verb.REPLACE, id, new, old, conflicts)

    def _choose_id(self) -> str:
        plain, hashed = self.ids.plain, self.ids.hashed
        if not self._is_taken(plain):
            return self.spectrum.id if self.spectrum.id and not self._is_taken(self.spectrum.id) else plain
        choices = list(filter(None, (hashed, self.ids.completed)))
        if self._policy.mode is Mode.SYNC:  # the last of its own ids is for this origin alone
            is_others = plain not in self._claims and not self._is_ours(plain)
            choices = self._own_ids[-1:] if is_others else choices + self._own_ids[-1:] * bool(hashed)
        if free := [id for id in choices if not self._is_taken(id)]:
            return free[0]
        if plain in self._claims or self._policy.mode is not Mode.ADD:
            kind = "source" if self._policy.mode is Mode.SYNC else "import"
            raise InputError(f"two different spectra of this {kind} have the id {plain!r}")
        raise InputError(f"a different spectrum has the id {plain!r} already; upsert (--replace) replaces it")

    def _may_find_row_later(self) -> bool:
        if self._policy.mode is Mode.UPSERT:  # its row may be among those that an earlier import gave this title
            return bool(self.ids.hashed and self.ids.plain in self._stored)
        return self._policy.mode is Mode.SYNC and bool(self._free or self._policy.has_generated_ids)

    def decide(self, evidence: Evidence) -> Action:
        if any(self._claims.get(id) == self.digest for id in self._own_ids):
            return Action(Verb.SKIP)
        for id in self._free:
            if self._is_copy(id):
                return self._replace(id, id)
        for id in self._free if self._policy.mode is not Mode.ADD else ():
            if self._is_version(id, evidence):
                return self._replace(id, id)
        # A row of this origin whose title the source now gives to another spectrum has nothing that could be lost.
        reusable = [
            id for id in self._free if id == self.spectrum.id and self._is_ours(id) and not history_of(self._stored[id])
        ]
        for old in self._predecessors:
            if old in self._stored and old not in self._claims:
                return self._replace(old, self._choose_id())
        if evidence is not Evidence.SIMILAR and self._may_find_row_later():
            return Action(Verb.WAIT)
        if reusable and self._policy.mode is Mode.SYNC:
            return self._replace(reusable[0], reusable[0], is_version=False)
        return Action(Verb.ADD, self._choose_id(), overrides.with_origin(self.spectrum, self._policy.origin))


def plan(
    incoming: Sequence[Incoming], stored: Mapping[str, Spectrum], claims: Claims, policy: Policy, evidence: Evidence
) -> tuple[list[Action], dict[str, int | None]]:
    """Return an action for each spectrum, and the claims that these actions add.

    `stored` has those of the spectra's `list_ids` and predecessors that exist. Raises InputError if an id is taken by a
    different spectrum and there is no other to give.
    """
    new_claims: dict[str, int | None] = {}
    all_claims = ChainMap(new_claims, claims) if claims else new_claims  # type: ignore[arg-type]
    actions = []
    for one in incoming:
        if one.is_new:
            actions.append(Action(Verb.ADD, one.ids.plain, overrides.with_origin(one.spectrum, policy.origin)))
            continue
        case = _Case(one, stored, all_claims, policy)
        actions.append(action := case.decide(evidence))
        if action.replaces:
            new_claims[action.replaces] = None
        if action.id and (action.spectrum is not None or policy.mode is not Mode.ADD):
            new_claims[action.id] = case.digest
    return actions, new_claims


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

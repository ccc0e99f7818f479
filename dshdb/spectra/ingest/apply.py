"""Carrying out an import or a sync: fetch the rows that the plan needs, write what it says, and count."""

import hashlib
import zlib
from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Protocol

import numpy as np

from dshdb.base.errors import InputError, warn
from dshdb.core import op
from dshdb.core.filters import Where
from dshdb.spectra.ingest import keys, overrides, plan
from dshdb.spectra.ingest.overrides import ORIGIN
from dshdb.spectra.ingest.plan import Action, Evidence, Incoming, Mode, Policy, Predecessors, Verb
from dshdb.spectra.ingest.report import DUPLICATE, Summary, TooManyRemovals
from dshdb.spectra.io import archives
from dshdb.spectra.io.read import DAMAGED, ReadStats, get_unread_files, skip_files
from dshdb.spectra.metadata import aliases
from dshdb.spectra.provenance import find_version
from dshdb.spectra.spectrum import Spectrum, history_of

ORIGINS_NOTE = "origins"
_DATA_ENDINGS = frozenset({".txt", ".json", ".jsonl", ".ms", ".jdx", ".dx", ".sdf", ".mat", ".tsv", ".csv"})


def _hash_names(names: Iterable[str], depth: int) -> list[int]:
    """The folders above are left out, since a new release of a source often has another name."""
    return [zlib.crc32("/".join(PurePath(name).parts[-depth:]).encode(errors="replace")) for name in names]


def _pack(hashes: Iterable[int]) -> bytes:
    return np.array(sorted(set(hashes)), "<u4").tobytes()


def without(note: dict[str, Any], ids: Container[object]) -> dict[str, Any]:
    return note | {"removed": {id: kept for id, kept in note.get("removed", {}).items() if id not in ids}}


class OriginMemory:
    """Hashes of the names of the files that gave rows and of those that gave none, and the corrections of removed
    rows."""

    def __init__(self, note: dict[str, Any] | None) -> None:
        self.note = dict(note or {})
        self._removed: dict[str, list[Any]] = dict(self.note.get("removed", {}))
        self._by_title = {(keys.without_hash(id), kept[0]): id for id, kept in self._removed.items()}

    def require_same_files(self, account: ReadStats) -> None:
        """Call this before removing rows. Without a memory, only an empty file or a web page is taken for a failure."""
        giving, silent = (set(np.frombuffer(self.note.get(key, b""), "<u4").tolist()) for key in ("giving", "silent"))
        for file in account.silent:
            if giving:
                has_failed = giving.issuperset(_hash_names([file.name], 1)) and silent.isdisjoint(
                    _hash_names([file.name], 2)
                )
            else:
                has_failed = file.is_blank and PurePath(file.name).suffix.lower() in _DATA_ENDINGS
            if has_failed:
                raise InputError(
                    f"{file.problem}, and its rows would be removed, so nothing was changed; download it again, or "
                    "delete it to remove them"
                )

    def keep(self, row: Spectrum) -> str:
        """Keep the corrections of a row that is removed, and return its id."""
        id, digest = str(row.id), keys.digest_peaks(row)
        if id in self._removed and self._removed[id][0] != digest:  # another spectrum had this title as its id
            earlier = self._removed[id]
            self._removed[f"{keys.without_hash(id)}#{earlier[0][:8].hex()}"] = earlier
        self._removed[id] = [digest, *overrides.keep_corrections(row)]
        return id

    def revive(self, id: str, spectrum: Spectrum) -> tuple[Spectrum, list[str]]:
        """Return a new row with the corrections that it had, and the conflicts.

        Only an accession is the same row for certain. Spectra can share a title, and which has it as its id varies.
        """
        if not self._removed or history_of(spectrum):
            return spectrum, []
        if id not in self._removed or id != aliases.find_accession(spectrum.metadata):
            digest = keys.digest_peaks(spectrum)
            if id not in self._removed or self._removed[id][0] != digest:
                id = self._by_title.get((keys.without_hash(id), digest), "")
        if id not in self._removed:
            return spectrum, []
        _, fields, history = self._removed.pop(id)
        return overrides.revive(spectrum, fields, history)

    def finish(self, account: ReadStats) -> None:
        self.note["removed"] = self._removed
        if account.files:
            self.note["giving"] = _pack(_hash_names(account.files, 1))
            self.note["silent"] = _pack(_hash_names((file.name for file in account.silent), 2))


_MOST_WAITING = 50_000  # spectra that are held for a later stage
_AT_A_TIME = 4096  # rows
_UNCHANGED = -1  # in place of a digest that has not been needed yet. No hash is -1.


class RowStore(Protocol):
    """A library's rows. For a dry run, its `write` does nothing."""

    def __len__(self) -> int: ...

    def get(self, wanted: Collection[str]) -> dict[str, Spectrum]: ...

    def ids(self, where: Where) -> list[str]: ...

    def find_equal(self, spectra: Sequence[Spectrum], origin: str | None) -> list[bool]: ...

    def checksum(self, where: Where) -> int: ...

    def write(self, removed: Collection[str], added: Mapping[str, Spectrum]) -> None: ...


class Import:
    """One call of add, upsert or sync. `take` gets the spectra in chunks, and `finish` ends it."""

    def __init__(self, rows: RowStore, mode: Mode, origin: str | None, memory: OriginMemory) -> None:
        self._rows = rows
        self._memory = memory
        self._had_rows = len(rows) > 0
        self.earlier = rows.ids({ORIGIN: origin}) if mode is Mode.SYNC else []  # the rows of the origin
        self._policy = Policy(mode, origin, any(map(keys.looks_hashed, self.earlier)))
        self._claims: dict[str, int | None] = {}
        self._waiting: list[Incoming] = []
        self._most_waiting = _MOST_WAITING
        self._predecessors = Predecessors()
        self._indexed: set[str | None] = set()  # the titles whose rows are among the predecessors, or None for all
        self._summary = Summary()
        self._conflicts: list[tuple[str, str]] = []
        self._without_ids = 0
        self._shared_titles: set[str] = set()
        self.count = 0

    def _fetch(self, ids: Sequence[str]) -> Iterator[Spectrum]:
        for first in range(0, len(ids), _AT_A_TIME):
            yield from self._rows.get(ids[first : first + _AT_A_TIME]).values()

    def _count(self, one: Incoming, action: Action) -> None:
        summary = self._summary
        self._conflicts += [(action.id, field) for field in action.conflicts]
        if action.verb is Verb.SKIP:
            summary.reasons[DUPLICATE] += 1
        elif action.spectrum is not None:
            summary.replaced += action.verb is Verb.REPLACE
            summary.without_peaks += not len(action.spectrum.mz)
            summary.without_precursor += action.spectrum.precursor_mz is None
        if action.verb is Verb.ADD:
            summary.added += 1
            summary.renamed += action.id not in (one.spectrum.id, one.ids.plain)
            self._without_ids += one.ids.is_generated

    def _revive(self, action: Action) -> Action:
        if action.spectrum is None:
            return action
        spectrum, conflicts = self._memory.revive(action.id, action.spectrum)
        return action if spectrum is action.spectrum else action._replace(spectrum=spectrum, conflicts=conflicts)

    def _run(self, incoming: Sequence[Incoming], evidence: Evidence) -> list[Incoming]:
        """Plan and write the spectra at one stage of evidence. Return those that wait for a later stage."""
        waiting = []
        for first in range(0, len(incoming), _AT_A_TIME):
            some = incoming[first : first + _AT_A_TIME]
            wanted = {
                id for one in some if not one.is_new for id in (*plan.list_ids(one, self._policy), *one.predecessors)
            }
            stored = self._rows.get(wanted)
            for id in (id for id in stored if self._claims.get(id) == _UNCHANGED):
                self._claims[id] = keys.digest_content(
                    overrides.without_origin(stored[id]) if self._policy.origin else stored[id]
                )
            actions, claims = plan.plan(some, stored, self._claims, self._policy, evidence)
            if self._policy.mode is not Mode.ADD:  # which never replaces a row, so it need not remember its own
                self._claims |= claims
            actions = [self._revive(action) for action in actions]
            for one, action in zip(some, actions, strict=True):
                self._count(one, action)
            waiting += [one for one, action in zip(some, actions, strict=True) if action.verb is Verb.WAIT]
            removed = [action.replaces for action in actions if action.replaces]
            self._rows.write(removed, {one.id: one.spectrum for one in actions if one.spectrum is not None})
        return waiting

    def _index_predecessors(self) -> None:
        """Index the possible predecessors: the origin's rows in a sync, and in an upsert those with a waiting title."""
        is_sync = self._policy.mode is Mode.SYNC
        if titles := {None if is_sync else one.ids.plain for one in self._waiting} - self._indexed:
            self._indexed |= titles
            having = {"$or": [{field: op.in_(list(titles))} for field in aliases.ACCESSIONS + aliases.TITLES]}
            ids = self.earlier if is_sync else self._rows.ids(having)
            self._predecessors.add(self._fetch([id for id in ids if id not in self._claims and keys.looks_hashed(id)]))

    def _place_waiting(self, *, is_final: bool) -> None:
        """Match the waiting spectra. Corrections move only at the end, when no later spectrum can claim their row."""
        self._index_predecessors()
        index, is_sync = self._predecessors, self._policy.mode is Mode.SYNC
        held = [not is_final and is_sync and index.may_inherit(one) for one in self._waiting]
        incoming = [one for one, stays in zip(self._waiting, held, strict=True) if not stays]
        self._waiting = [one for one, stays in zip(self._waiting, held, strict=True) if stays]
        self._most_waiting = 2 * len(self._waiting) + _MOST_WAITING
        found = index.by_peaks(incoming, self._claims, same_title=not is_sync)
        incoming = self._run(list(map(_with_predecessors, incoming, found)), Evidence.SAME_PEAKS)
        found = index.by_name(incoming, self._claims) if is_sync else [[] for _ in incoming]
        self._run(list(map(_with_predecessors, incoming, found)), Evidence.SIMILAR)

    def _find_new_ids(self, spectra: list[Spectrum]) -> set[str]:
        """In the first `add` to a library, return the ids that occur once. These need no hashes, which are slow."""
        if self._had_rows or self._policy.mode is not Mode.ADD:
            return set()
        counts = Counter(spectrum.id for spectrum in spectra if spectrum.id)
        hashed = set(filter(keys.looks_hashed, counts))
        self._shared_titles.update(id.rpartition("#")[0] for id in hashed)
        single = {id for id, count in counts.items() if count == 1} - hashed - self._shared_titles
        return single - self._rows.get(single).keys()

    def _skip_unchanged(self, spectra: list[Spectrum]) -> list[Spectrum]:
        """Claim the rows that hold the very bytes of their spectra, which needs no plan. Return the other spectra."""
        changed, changed_ids = [], set()
        for one, is_equal in zip(spectra, self._rows.find_equal(spectra, self._policy.origin), strict=True):
            if not is_equal or one.id in self._claims or one.id in changed_ids:
                changed.append(one)
                changed_ids.add(one.id)
            elif self._policy.mode is not Mode.ADD:
                self._claims[str(one.id)] = _UNCHANGED
        self._summary.reasons += Counter({DUPLICATE: len(spectra) - len(changed)})
        return changed

    def take(self, spectra: list[Spectrum]) -> None:
        self.count += len(spectra)
        spectra = self._skip_unchanged(spectra) if self._had_rows else spectra
        new = self._find_new_ids(spectra)
        incoming = [
            Incoming(one, keys.CandidateIds(one.id, None, (), False, None), (), True)
            if one.id in new
            else Incoming(one, keys.list_ids(one))
            for one in spectra
        ]
        self._waiting += self._run(incoming, Evidence.SAME_CONTENT if self._had_rows else Evidence.SIMILAR)
        if len(self._waiting) > self._most_waiting:
            self._place_waiting(is_final=False)

    def _list_gone(self, account: ReadStats) -> list[str]:
        """Return the rows that the source has withdrawn or, in a sync, no longer has."""
        is_sync = self._policy.mode is Mode.SYNC
        if self._policy.mode is Mode.ADD:
            return []
        if is_sync and account.skipped[DAMAGED]:
            warn("some of the input is damaged, so no row is removed")
            return []
        withdrawn = self._rows.get([id for id in account.withdrawn if id not in self._claims])
        gone = [
            id
            for id, row in withdrawn.items()
            if not is_sync or row.metadata.get(ORIGIN) in (None, self._policy.origin)
        ]
        if self.count + account.elsewhere:
            gone += [id for id in self.earlier if id not in self._claims and id not in withdrawn]
        return gone

    def finish(self, account: ReadStats) -> Summary:
        if self._policy.mode is Mode.SYNC:
            require_whole(account, self.count + account.elsewhere)
        self._place_waiting(is_final=True)
        gone = self._list_gone(account)
        if self._policy.mode is Mode.SYNC:
            if gone:
                self._memory.require_same_files(account)
            self._summary.lost_corrections = tuple(map(self._memory.keep, filter(history_of, self._fetch(gone))))
            self._memory.finish(account._replace(files=()) if account.skipped[DAMAGED] else account)
        self._rows.write(gone, {})
        self._summary.removed = len(gone)
        self._summary.conflicts = tuple(self._conflicts)
        self._summary.reasons.update(account.skipped)
        if self._without_ids and self._had_rows and self._policy.mode is Mode.UPSERT:
            warn(
                f"{self._without_ids:,} spectra have no id, so they cannot replace their earlier versions and were "
                "added beside any such; sync follows a file whose spectra have no ids"
            )
        return self._summary


def _with_predecessors(one: Incoming, predecessors: list[str]) -> Incoming:
    return one._replace(predecessors=predecessors)


def require_whole(account: ReadStats, count: int) -> None:
    """Raise InputError if the source is truncated or empty. `count` is the number of spectra that it has."""
    if account.cut:
        raise InputError(f"{account.cut}, so nothing was changed")
    if not count and not account.withdrawn:
        raise InputError("there are no spectra to follow, so nothing was changed; delete removes an origin's rows")


def require_few_removals(summary: Summary, origin: str, rows: int, share: float) -> None:
    if summary.removed > share * max(rows, summary.removed):
        raise TooManyRemovals(summary, origin, max(rows, summary.removed))


NOTE = "sources"


class LastSync(NamedTuple):
    source: str  # a hash of the files, of how they were read, and of the release that read them
    rows: int  # a checksum of the origin's rows afterwards
    spectra: int
    skipped: dict[str, int]
    withdrawn: list[str]


class SourceFiles:
    """The files behind a stream that has not been started. Any other source has no `digest`."""

    def __init__(self, spectra: object) -> None:
        self._spectra = spectra
        self._paths, choices = get_unread_files(spectra) or ([], None)
        self._states = self._list_states()
        digest = hashlib.sha256(repr((find_version(), choices)).encode())
        try:
            for path, _, _ in self._states:
                with open(path, "rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest() + ascii(path.suffixes[-2:]).encode())
        except OSError:  # reading will say what is wrong
            self._states = []
        self.digest = digest.hexdigest() if self._states else None

    def _list_states(self) -> list[tuple[Path, int, int]]:
        inner = ([one.path for one in archives.list_folder(path)] if path.is_dir() else [path] for path in self._paths)
        files = [file for some in inner for file in some]
        if not all(map(Path.is_file, files)):
            return []
        return [(file, (status := file.stat()).st_size, status.st_mtime_ns) for file in files]

    def recall(self, notes: dict[str, Any], origin: str, rows: RowStore) -> Summary | None:
        """Return what a sync would, if it is known to change nothing."""
        if not (self.digest and origin in notes) or (last := LastSync(*notes[origin])).source != self.digest:
            return None
        if rows.get(last.withdrawn) or rows.checksum({ORIGIN: origin}) != last.rows:
            return None
        skip_files(self._spectra, last.skipped)
        return Summary(reasons=Counter({DUPLICATE: last.spectra}) + Counter(last.skipped))

    def describe(self, origin: str, rows: RowStore, spectra: int, stats: ReadStats) -> list[object] | None:
        """Return the note on a sync that has just been made, if it can be relied on."""
        if not self.digest or stats.skipped[DAMAGED] or self._list_states() != self._states:
            return None
        checksum = rows.checksum({ORIGIN: origin})
        return list(LastSync(self.digest, checksum, spectra, dict(stats.skipped), sorted(stats.withdrawn)))

"""What sharded databases and sharded libraries share."""

import contextlib
import itertools
import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Generic, NoReturn, Self, TypeVar, cast

import numpy as np

from dshdb.base.arrays import Ragged
from dshdb.base.errors import Error, InputError, MissingIdError, StateError
from dshdb.base.output import PathLike
from dshdb.core import filters, keeping, results
from dshdb.core.codec import Settings
from dshdb.core.collection import AnyCollection, party_in
from dshdb.core.connection import settings_of
from dshdb.core.filters import Where
from dshdb.core.handle import Info
from dshdb.core.join import Join, Joining, JoinInput, JoinStep, Projection, collect_links, run_steps
from dshdb.core.keeping import Keeper, MetadataPatch, R
from dshdb.core.results import H, HitTable, Results
from dshdb.core.scan import Field, FieldStats
from dshdb.core.search import DEFAULT_K, thread_count
from dshdb.core.verification import Verification
from dshdb.index.joins.work import Links
from dshdb.shards import delivery, join_tasks, placement, runners, tasks
from dshdb.shards.delivery import StagedWrite
from dshdb.shards.placement import SLOTS, Marker, ShardId
from dshdb.shards.runners import Client, Failure, Runner, Workers
from dshdb.shards.tasks import S
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id

T = TypeVar("T")
Folders = Iterable[PathLike]

_FETCHED_ROWS = 4096
_DIFFERENT_MODELS = "the shards have different models, so their scores cannot be compared; give all one by set_model"
_MISTAKES = (InputError, MissingIdError, StateError, TypeError, FileExistsError, FileNotFoundError)


class ShardError(Error):
    """Some shards failed. `failed` maps their folders to the causes, and `succeeded` lists the others.

    After a write, those that succeeded have committed it, and one whose worker died may have. Repeating it is safe.
    """

    def __init__(self, failed: dict[str, Exception], succeeded: list[str]) -> None:
        super().__init__(failed, succeeded)
        self.failed = failed
        self.succeeded = succeeded

    def __str__(self) -> str:
        causes = "; ".join(f"the shard {folder} failed: {error}" for folder, error in self.failed.items())
        return f"{causes}. These shards succeeded: {', '.join(self.succeeded) or 'none'}."


def subfolders(parent: PathLike, count: int) -> list[str]:
    return [os.path.join(parent, f"shard-{number:04d}") for number in range(count)]


def resolve_folders(folders: Folders, *, remote: bool) -> list[str]:
    if isinstance(folders, str | os.PathLike) or not isinstance(folders, Iterable):
        raise InputError("folders must be a list with a folder for each shard")
    names = [os.fspath(folder) if remote else os.path.abspath(folder) for folder in folders]
    if not 1 <= len(names) <= SLOTS:
        raise InputError(f"a collection has from 1 to {SLOTS} shards, not {len(names)}")
    return names


def _outcome(folders: Sequence[str], done: Mapping[int, T | Failure], *, writing: bool = False) -> dict[int, T]:
    """The results, if there is one from each shard. A mistake that changed nothing is raised as it is."""
    failed: dict[str, Exception] = {}
    succeeded: dict[int, T] = {}
    for number in sorted(done):
        if isinstance(result := done[number], Failure):
            failed[folders[number]] = result.error
        else:
            succeeded[number] = result
    if not failed:
        return succeeded
    first = next(iter(failed.values()))
    if isinstance(first, _MISTAKES) and not (writing and succeeded):
        raise first
    raise ShardError(failed, [folders[number] for number in succeeded])


@contextlib.contextmanager
def _all_or_none(runner: Runner, folders: list[str], places: Sequence[ShardId | None]) -> Iterator[None]:
    """For making shards in new or empty folders. If that fails, those that were made go again."""
    existed = _outcome(folders, runner.run({n: partial(tasks.require_empty, f) for n, f in enumerate(folders)}))
    try:
        yield
    except BaseException:
        runner.run({n: partial(tasks.undo_create, folder, places[n], existed[n]) for n, folder in enumerate(folders)})
        raise


def create(
    folders: Folders, creator: Callable[[str], AnyCollection], client: "Client | None", workers: Workers
) -> list[str]:
    """Make all shards, or none."""
    names = resolve_folders(folders, remote=client is not None)
    runner = runners.choose_runner(client, workers, names)
    markers = Marker.for_new(len(names))
    if workers is None and len(set(names)) < len(names):
        raise InputError("a folder is given twice")
    with _all_or_none(runner, names, [marker.where for marker in markers]):
        _outcome(
            names, runner.run({n: partial(tasks.create, name, markers[n], creator) for n, name in enumerate(names)})
        )
    return names


class Sharded(Joining, Generic[S, H, R]):
    """Each shard is changed atomically and searched at one snapshot, but not all at the same moment.

    Tasks may be sent to other machines, so they must not refer to this object.
    """

    def __init__(
        self, folders: Folders, opener: Callable[[str], S], client: "Client | None", workers: Workers, *, readonly: bool
    ) -> None:
        self._remote = client is not None
        self._readonly = readonly
        self._loaded_models: list[int] = []
        self._known_fields: frozenset[str] = frozenset()
        self._folders = resolve_folders(folders, remote=self._remote)
        self._owner = os.urandom(8).hex()
        self._runner = runners.choose_runner(client, workers, self._folders)
        self._shards = [tasks.Shard(folder, self._owner, opener) for folder in self._folders]
        self._release = weakref.finalize(self, tasks.release, self._owner)
        try:
            markers = self._each(lambda shard: Marker.read(shard.path))
            placement.require_whole(self._folders, markers)
            self._shards = [shard._replace(place=m.where) for shard, m in zip(self._shards, markers, strict=True)]
            self._follow_model()
        except BaseException:
            self.close()
            raise
        self._marker = markers[0]
        self._numbers = np.argsort([marker.place for marker in markers])  # of each place in our list of folders

    def _load_settings(self) -> None:
        """Fetch what all shards have in common, such as the model."""
        raise NotImplementedError

    def _common(self, setting: Callable[[S], T]) -> T:
        first, *others = self._each(setting)
        if any(other != first for other in others):
            raise InputError(_DIFFERENT_MODELS)
        return first

    def _each_alike(self, task: Callable[[S], T]) -> list[T]:
        """As `_each`, for results that mean something together only if all shards score alike, which may change."""
        scorings, found = zip(*self._each(partial(tasks.with_scoring, task=task)), strict=True)
        if len({scoring.model for scoring in scorings}) > 1:
            raise InputError(_DIFFERENT_MODELS)
        if len({scoring.cleaning for scoring in scorings}) > 1:
            raise InputError("the shards clean peaks differently, so their scores cannot be compared; run reclean")
        return list(found)

    def _follow_model(self) -> None:
        if (models := self._each(lambda shard: tasks.scoring_of(shard).model)) != self._loaded_models:
            self._load_settings()
            self._loaded_models = models

    def close(self) -> None:
        if self._release.detach():
            self._runner.everywhere(partial(tasks.release, self._owner))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    # Running tasks

    def _run(self, work: Mapping[int, Callable[[S], T]], *, writing: bool = False) -> dict[int, T]:
        if not self._release.alive:
            raise StateError("the collection is closed")
        calls = {number: partial(tasks.on_shard, self._shards[number], task) for number, task in work.items()}
        return _outcome(self._folders, self._runner.run(calls), writing=writing)

    def _each(self, task: Callable[[S], T], *, writing: bool = False) -> list[T]:
        return list(self._run(dict.fromkeys(range(len(self._shards)), task), writing=writing).values())

    def _checked(self, where: Where | None) -> Where | None:
        """A field that one shard has never seen may be known to another."""
        conditions = filters.parse(where)
        if not self._known_fields.issuperset(filters.fields_in(conditions)):
            self._known_fields = frozenset().union(*self._each(keeping.known_fields))
            if not self._known_fields.issuperset(filters.fields_in(conditions)) and len(self):
                filters.require_known(conditions, self._known_fields)
        return None if where is None else filters.Checked(where)

    @contextlib.contextmanager
    def _delivered(
        self, rounds: Iterable[Mapping[int, bytes]], *, writing: bool = True
    ) -> Iterator[dict[int, StagedWrite]]:
        """Send the pieces of each round to their shards. What a shard then does is `delivery.run_staged`."""
        if writing:
            self._require_writable()
        token = os.urandom(8).hex()
        sent = Counter[int]()
        held: Mapping[int, bytes] = {}
        try:
            for contents in rounds:
                work = {n: partial(delivery.receive, token=token, number=sent[n], content=held[n]) for n in held}
                sent.update(held.keys())
                self._run(work)
                held = contents
            yield {number: StagedWrite(token, sent[number], held.get(number)) for number in sorted({*sent, *held})}
        finally:
            with contextlib.suppress(Error):
                self._run(dict.fromkeys(sent, partial(delivery.discard, token=token)))

    def _split(self, ids: Sequence[Id]) -> dict[int, list[int]]:
        """The places in `ids` that each shard gets."""
        numbers = self._numbers[self._marker.places_of(ids)]
        return {number: np.flatnonzero(numbers == number).tolist() for number in np.unique(numbers).tolist()}

    def _split_ids(self, ids: Sequence[Id]) -> dict[int, list[Id]]:
        return {number: [ids[at] for at in places] for number, places in self._split(ids).items()}

    def _on_first_shard(self, task: Callable[[S], T]) -> T:
        number = int(self._numbers[0])
        return self._run({number: task})[number]

    def _on_owner(self, id: object, task: Callable[[S], T]) -> T:
        try:
            (number,) = self._split(id_bytes.decode(id_bytes.encode([id])))
        except InputError:
            number = 0  # no row can have this id, and any shard says so as one database would
        return self._run({number: task})[number]

    def _require_writable(self) -> None:
        if self._readonly:
            raise StateError("the collection was opened read-only")

    def _checked_ids(self, ids: Ragged) -> list[Id]:
        id_bytes.require_type(ids, self.id_type)
        return id_bytes.decode(ids)

    def _threads(self, asked: int | None) -> int | None:
        """Dask gives each task one thread."""
        return 1 if self._remote and asked is None else asked

    def _search(
        self,
        search: Callable[[S], Results[H]],
        k: int | None,
        by_threshold: bool,
        group: results.Grouper | None = None,
    ) -> HitTable[H]:
        found = [results.columns_of(part) for part in self._each_alike(search)]
        return results.merge_hits(found, DEFAULT_K if k is None and not by_threshold else k, group)

    def _settings(self) -> Settings:
        self._each_alike(len)
        return self._on_first_shard(settings_of)

    def _party(self, where: Where | None, wanted: Projection) -> JoinInput:
        parties = self._each(partial(party_in, where=self._checked(where), wanted=wanted))
        return JoinInput.of(
            [chosen_rows.rows for chosen_rows in parties],
            np.concatenate([chosen_rows.tags for chosen_rows in parties], 1),
        )

    def _links(self, join: Join, chosen_rows: JoinInput, threads: int | None) -> Iterator[Links]:
        count = thread_count(self._threads(threads))
        return collect_links(
            self._from_workers(join, chosen_rows, count) if self._remote else run_steps(join, chosen_rows, count)
        )

    def _from_workers(self, join: Join, chosen_rows: JoinInput, threads: int) -> Iterator[JoinStep]:
        token = os.urandom(8).hex()
        busy = list(range(len(self._shards)))
        begin = partial(join_tasks.begin, token=token, join=join, chosen_rows=chosen_rows, threads=threads)
        try:
            self._run({number: partial(begin, share=slice(number, None, len(busy))) for number in busy})
            for turn in itertools.count():
                answers = self._run(dict.fromkeys(busy, partial(join_tasks.more, token=token, turn=turn)))
                if not (busy := [number for number, answer in answers.items() if answer]):
                    return
                yield from chain(*answers.values())
        finally:
            self._runner.everywhere(partial(join_tasks.end, token))

    # The methods of one database

    def __len__(self) -> int:
        return sum(self._each(len))

    def __contains__(self, id: object) -> bool:
        return self._on_owner(id, lambda shard: id in shard)

    @property
    def id_type(self) -> str | None:
        return next(filter(None, self._each(lambda shard: shard.id_type)), None)

    def count(self, where: Where | None = None) -> int:
        where = self._checked(where)
        return sum(self._each(lambda shard: shard.count(where)))

    def ids(self, where: Where | None = None) -> list[Id]:
        where = self._checked(where)
        return sorted(chain(*self._each(lambda shard: shard.ids(where))))

    def rows(self, ids: Id | Iterable[Id] | None = None, where: Where | None = None) -> Iterator[R]:
        """By id, or through Dask, rows are fetched some at a time, so they are not all of one snapshot."""
        where = self._checked(where)
        if ids is None and not self._remote:
            return chain(*self._each(lambda shard: shard.rows(where=where)))
        return self._fetched(self.ids(where) if ids is None else id_bytes.decode(id_bytes.encode(ids)), where)

    def _fetched(self, ids: list[Id], where: Where | None) -> Iterator[R]:
        for first in range(0, len(ids), _FETCHED_ROWS):
            wanted = ids[first : first + _FETCHED_ROWS]
            parts = self._split_ids(wanted)
            found = self._run({n: partial(tasks.rows, ids=some, where=where) for n, some in parts.items()})
            by_id = {id: row for part in found.values() for id, row in part.items()}
            yield from (cast(R, by_id[id]) for id in wanted if id in by_id)

    def fields(self) -> dict[str, Field]:
        return FieldStats().merge(self._each(keeping.census_of)).fields()

    def _by_owner(self, ids: Id | Iterable[Id], task: Callable[..., int]) -> int:
        parts = self._split_ids(self._checked_ids(id_bytes.encode(ids)))
        return sum(self._run({n: partial(task, ids=some) for n, some in parts.items()}, writing=True).values())

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: Where | None = None) -> int:
        if ids is None or where is not None:
            where = self._checked(where)
            return sum(self._each(lambda shard: shard.delete(ids, where=where), writing=True))
        return self._by_owner(ids, Keeper.delete)

    def update(
        self,
        ids: Id | Iterable[Id] | None = None,
        where: Where | None = None,
        *,
        set: Mapping[str, object] | None = None,
        unset: Iterable[str] | None = None,
    ) -> int:
        change = MetadataPatch.of(set, unset)
        task = partial(Keeper.update, where=self._checked(where), set=change.set, unset=change.unset)
        return sum(self._each(task, writing=True)) if ids is None else self._by_owner(ids, task)

    def transaction(self) -> NoReturn:
        raise StateError("shards have no common transaction: each write is atomic within each shard")

    def compact(self, rebuild: bool = False) -> None:
        self._each(lambda shard: shard.compact(rebuild), writing=True)

    def verify(self) -> Verification:
        found = zip(self._folders, self._each(tasks.verify), strict=True)
        return Verification([f"shard {folder}: {problem}" for folder, problems in found for problem in problems])

    def backup(self, folder: PathLike | Folders) -> None:
        """Copy the shards, each beside its own worker: into a list of folders, or into subfolders of one."""
        if isinstance(folder, str | os.PathLike):
            folder = subfolders(folder, len(self._shards))
        targets = resolve_folders(folder, remote=self._remote)
        if len(targets) != len(self._shards):
            raise InputError(f"a backup needs a folder for each of the {len(self._shards)} shards")
        with _all_or_none(self._runner, targets, [shard.place for shard in self._shards]):
            self._run({n: partial(tasks.backup, folder=target) for n, target in enumerate(targets)}, writing=True)

    def restore(self, backup: PathLike | Folders) -> None:
        """Restore each shard from its own backup, given as to `backup`. All are verified before any shard changes."""
        self._require_writable()
        folders = subfolders(backup, len(self._shards)) if isinstance(backup, str | os.PathLike) else backup
        sources = resolve_folders(folders, remote=self._remote)
        if len(sources) != len(self._shards):
            raise InputError(f"a backup has a folder for each of the {len(self._shards)} shards")
        chosen = self._each(partial(tasks.find_backup, folders=sources))
        self._run({n: partial(tasks.restore, folder=folder) for n, folder in enumerate(chosen)}, writing=True)
        self._known_fields = frozenset()

    def info(self) -> Info:
        """The totals, in the form of one database's, and each shard's own under "shards"."""
        shards = self._each(lambda shard: shard.info())
        sizes = Counter[str]()
        for shard in shards:
            sizes.update(shard["bytes"])
        return shards[0] | {
            **{name: sum(shard[name] for shard in shards) for name in ("rows", "deleted", "reclaimable_bytes")},
            "path": ",".join(self._folders),
            "id_type": self.id_type,
            "bytes": dict(sizes),
            "shards": shards,
            "fields": sorted({field for shard in shards for field in shard["fields"]}),
            "segments": [segment for shard in shards for segment in shard["segments"]],
        }

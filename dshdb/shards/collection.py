"""The backend of many folders."""

import contextlib
import dataclasses
import itertools
import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np

from dshdb.base.arrays import Ragged
from dshdb.base.errors import Error, InputError, MissingIdError, StateError
from dshdb.base.output import PathLike
from dshdb.core import filters, history, results
from dshdb.core.backend import Asked, Ids
from dshdb.core.collection import AnyCollection
from dshdb.core.filters import Where
from dshdb.core.history import At
from dshdb.core.join import Join, JoinInput, JoinStep, run_steps
from dshdb.core.maintenance import Info, Verification
from dshdb.core.options import SearchOptions
from dshdb.core.results import Hits, HitTable, Results
from dshdb.core.search import thread_count
from dshdb.shards import runners, tasks
from dshdb.shards.runners import Client, Failure, Runner, Workers
from dshdb.shards.tasks import S, StagedWrite
from dshdb.storage import ids as id_bytes
from dshdb.storage import placement
from dshdb.storage.ids import Id
from dshdb.storage.placement import SLOTS, Marker, ShardId

T = TypeVar("T")
U = TypeVar("U")
Folders = Iterable[PathLike]

_FETCHED_ROWS = 4096
_DIFFERENT_MODELS = "the shards have different models, so scores cannot be compared; run set_model on each folder"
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


def check_tag(at: T) -> T:
    if not isinstance(at, str | None):
        raise InputError(f"each shard numbers its own versions, so a collection needs a tag, not {at!r}")
    return at


def subfolders(parent: PathLike, count: int) -> list[str]:
    return [os.path.join(parent, f"shard-{number:04d}") for number in range(count)]


def resolve_folders(folders: Folders | PathLike, *, remote: bool) -> list[str]:
    if isinstance(folders, str | os.PathLike) or not isinstance(folders, Iterable):
        raise InputError("folders must be a list with a folder for each shard, or to open them, their parent")
    names = [os.fspath(folder) if remote else os.path.abspath(folder) for folder in folders]
    if not 1 <= len(names) <= SLOTS:
        raise InputError(f"a collection has from 1 to {SLOTS} shards, not {len(names)}")
    return names


def _outcome(folders: Sequence[str], done: Mapping[int, T | Failure], *, writing: bool = False) -> dict[int, T]:
    """Return the results, if there is one from each shard. A mistake that changed nothing is raised as it is."""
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
    """Require new or empty folders, and remove the shards that were made in them if the block fails."""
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


class ShardSet(Generic[S]):
    """A `Backend` whose shards are each changed atomically and read at one snapshot, but not at the same moment."""

    def __init__(
        self,
        folders: Folders | PathLike,
        opener: Callable[[str], S],
        client: "Client | None",
        workers: Workers,
        *,
        readonly: bool,
    ) -> None:
        self.is_remote = client is not None
        self._readonly = readonly
        self.send_queries: Callable[[Any], Any] = list  # gives queries a form that every task can take
        self._known_fields: frozenset[str] = frozenset()
        self._folders = resolve_folders(placement.find_shards(folders) or folders, remote=self.is_remote)
        self._owner = os.urandom(8).hex()
        self._runner = runners.choose_runner(client, workers, self._folders)
        self.shards = [tasks.Shard(folder, self._owner, opener) for folder in self._folders]
        self._release = weakref.finalize(self, tasks.release, self._owner)
        try:
            markers = self.map(lambda shard: Marker.read(shard.path))
            placement.require_whole(self._folders, markers)
            self.shards = [shard._replace(place=m.where) for shard, m in zip(self.shards, markers, strict=True)]
            self._require_one_model(self.map(tasks.take_fingerprint))
        except BaseException:
            self.close()
            raise
        self._marker = markers[0]
        self._numbers = np.argsort([marker.place for marker in markers])  # of each place in our list of folders

    @staticmethod
    def _require_one_model(fingerprints: Iterable[int]) -> None:
        if len(set(fingerprints)) > 1:
            raise InputError(_DIFFERENT_MODELS)

    def map_alike(self, task: Callable[[S], T]) -> list[T]:
        fingerprints, found = zip(*self.map(partial(tasks.run_with_fingerprint, task=task)), strict=True)
        self._require_one_model(fingerprints)
        return list(found)

    def close(self) -> None:
        if self._release.detach():
            self._runner.everywhere(partial(tasks.release, self._owner))

    def describe(self) -> str:
        return f"of {len(self.shards)} shards{'' if self._release.alive else ', closed'}"

    # Running tasks

    def run(self, work: Mapping[int, Callable[[S], T]], *, writing: bool = False) -> dict[int, T]:
        if not self._release.alive:
            raise StateError("the collection is closed")
        calls = {number: partial(tasks.on_shard, self.shards[number], task) for number, task in work.items()}
        return _outcome(self._folders, self._runner.run(calls), writing=writing)

    def map(self, task: Callable[[S], T], *, writing: bool = False) -> list[T]:
        return list(self.run(dict.fromkeys(range(len(self.shards)), task), writing=writing).values())

    def map_by_key(self, items: Mapping[str, U], task: Callable[[S, list[U]], T], *, writing: bool = False) -> list[T]:
        if writing:
            self.require_writable()
        parts = {n: [items[str(key)] for key in keys] for n, keys in self.split_ids(list(items)).items()}
        work = {n: partial(lambda table, own: task(table, own), own=some) for n, some in parts.items()}
        return list(self.run(work, writing=writing).values())

    def iterate(self, task: Callable[[S], Iterator[T]]) -> Iterator[T]:
        return self._iterate(dict.fromkeys(range(len(self.shards)), task)) if self.is_remote else chain(*self.map(task))

    def _iterate(self, work: Mapping[int, Callable[[S], Iterator[T]]]) -> Iterator[T]:
        token, busy = os.urandom(8).hex(), list(work)
        try:
            self.run({number: partial(tasks.begin, token=token, task=task) for number, task in work.items()})
            for turn in itertools.count():
                answers = self.run(dict.fromkeys(busy, partial(tasks.more, token=token, turn=turn)))
                if not (busy := [number for number, answer in answers.items() if answer]):
                    return
                yield from chain(*answers.values())
        finally:
            self._runner.everywhere(partial(tasks.end, token))

    def check_filter(self, where: Where | None) -> Where | None:
        conditions = filters.parse(where)
        if filters.list_unknown(conditions, self._known_fields):
            self._known_fields = frozenset().union(*self.map(lambda table: table.read_field_names()))
            if filters.list_unknown(conditions, self._known_fields) and any(self.map(len)):
                filters.require_known(conditions, self._known_fields)
        return None if where is None else filters.Checked(where)

    @contextlib.contextmanager
    def stage(self, rounds: Iterable[Mapping[int, bytes]], *, writing: bool = True) -> Iterator[dict[int, StagedWrite]]:
        """Send the pieces of each round to their shards. What a shard then does is `delivery.run_staged`."""
        if writing:
            self.require_writable()
        token = os.urandom(8).hex()
        sent = Counter[int]()
        held: Mapping[int, bytes] = {}
        try:
            for contents in rounds:
                work = {n: partial(tasks.receive, token=token, number=sent[n], content=held[n]) for n in held}
                sent.update(held.keys())
                self.run(work)
                held = contents
            yield {number: StagedWrite(token, sent[number], held.get(number)) for number in sorted({*sent, *held})}
        finally:
            with contextlib.suppress(Error):
                self.run(dict.fromkeys(sent, partial(tasks.discard, token=token)))

    def split(self, ids: Sequence[Id]) -> dict[int, list[int]]:
        """Return the places in `ids` that each shard gets."""
        numbers = self._numbers[self._marker.places_of(ids)]
        return {number: np.flatnonzero(numbers == number).tolist() for number in np.unique(numbers).tolist()}

    def split_ids(self, ids: Sequence[Id]) -> dict[int, list[Id]]:
        return {number: [ids[at] for at in places] for number, places in self.split(ids).items()}

    def on_first(self, task: Callable[[S], T]) -> T:
        number = int(self._numbers[0])
        return self.run({number: task})[number]

    def on_owner(self, id: object, task: Callable[[S], T]) -> T:
        try:
            (number,) = self.split(id_bytes.decode(id_bytes.encode([id])))
        except InputError:
            number = 0  # no row can have this id, and any shard says so as one database would
        return self.run({number: task})[number]

    def require_writable(self) -> None:
        if self._readonly:
            raise StateError("the collection was opened read-only")

    def check_ids(self, ids: Ragged) -> list[Id]:
        id_bytes.require_type(ids, self.read_id_type())
        return id_bytes.decode(ids)

    def choose_threads(self, asked: int | None) -> int | None:
        """Dask gives each task one thread."""
        return 1 if self.is_remote and asked is None else asked

    # Searching

    def search(self, query: Any, options: SearchOptions) -> Hits[Any]:
        found = Results(self.search_many(query, options))
        results.require_one_query(len(found))
        return found[0]

    def check_options(self, options: Asked) -> Asked:
        required = options.get_required_fields()

        def check(given: Where | None) -> Any:
            return filters.Checked(self.check_filter(given) or {}) if required else self.check_filter(given)

        if required:
            self.check_filter(dict.fromkeys(required))
        where: Any = list(map(check, options.where)) if isinstance(options.where, list) else check(options.where)
        own = dataclasses.replace(options, where=where, threads=self.choose_threads(options.threads))
        return own.to_sendable()

    def search_many(self, queries: Any, options: SearchOptions) -> HitTable[Any]:
        own, sent = self.check_options(options), self.send_queries(queries)
        found = self.map_alike(lambda table: table.search_many(sent, own))
        return results.merge_hits(found, options.unfiltered.k, options.get_grouper())

    def run_join(self, join: Join, rows: JoinInput, threads: int | None) -> Iterator[JoinStep]:
        count = thread_count(self.choose_threads(threads))
        return self._from_workers(join, rows, count) if self.is_remote else run_steps(join, rows, count)

    def _from_workers(self, join: Join, rows: JoinInput, threads: int) -> Iterator[JoinStep]:
        """Each worker gets all the rows, and a share of the work."""
        task, count = partial(tasks.run_share, join=join, rows=rows, threads=threads), len(self.shards)
        return chain.from_iterable(self._iterate({n: partial(task, share=slice(n, None, count)) for n in range(count)}))

    # Rows and maintenance

    def read_id_type(self) -> str | None:
        return next(filter(None, self.map(lambda table: table.read_id_type())), None)

    def get(self, id: Id) -> Any:
        return self.on_owner(id, lambda table: table.get(id))

    def rows(self, ids: Ids | None = None, where: Where | None = None) -> Iterator[Any]:
        where = self.check_filter(where)
        if ids is not None:
            return self._fetched(id_bytes.decode(id_bytes.encode(ids)), where)
        if not self.is_remote:
            return self.iterate(lambda table: table.rows(where=where))
        return chain.from_iterable(self.iterate(partial(tasks.list_row_batches, where=where)))

    def _fetched(self, ids: list[Id], where: Where | None) -> Iterator[Any]:
        for first in range(0, len(ids), _FETCHED_ROWS):
            wanted = ids[first : first + _FETCHED_ROWS]
            parts = self.split_ids(wanted)
            found = self.run({n: partial(tasks.rows, ids=some, where=where) for n, some in parts.items()})
            by_id = {id: row for part in found.values() for id, row in part.items()}
            yield from (by_id[id] for id in wanted if id in by_id)

    def map_ids(self, ids: Ids, task: Callable[[S, Ids], int]) -> int:
        parts = self.split_ids(self.check_ids(id_bytes.encode(ids)))
        work = {n: partial(lambda table, own: task(table, own), own=some) for n, some in parts.items()}
        return sum(self.run(work, writing=True).values())

    def check_version(self, at: At | None) -> None:
        if check_tag(at) is not None and not all(at in tags for tags in self.map(lambda table: table.tags())):
            raise InputError(f"not every shard has the tag {at!r}")

    def log(self, limit: int | None) -> NoReturn:
        raise StateError("shards have no common log; each shard's folder has its own")

    def transaction(self, handle: object, message: str | None) -> NoReturn:
        raise StateError("shards have no common transaction: each write is atomic within each shard")

    def savepoint(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def verify(self) -> Verification:
        found = zip(self._folders, self.map(tasks.verify), strict=True)
        return Verification([f"shard {folder}: {problem}" for folder, problems in found for problem in problems])

    def backup(self, folder: PathLike | Folders) -> None:
        task = partial(tasks.backup, has_own_parent=isinstance(folder, str | os.PathLike))
        if isinstance(folder, str | os.PathLike):
            folder = subfolders(folder, len(self.shards))
        targets = resolve_folders(folder, remote=self.is_remote)
        if len(targets) != len(self.shards):
            raise InputError(f"a backup needs a folder for each of the {len(self.shards)} shards")
        with _all_or_none(self._runner, targets, [shard.place for shard in self.shards]):
            self.run({n: partial(task, folder=target) for n, target in enumerate(targets)}, writing=True)

    def restore(self, backup: PathLike | Folders) -> None:
        self.require_writable()
        folders = subfolders(backup, len(self.shards)) if isinstance(backup, str | os.PathLike) else backup
        sources = resolve_folders(folders, remote=self.is_remote)
        if len(sources) != len(self.shards):
            raise InputError(f"a backup has a folder for each of the {len(self.shards)} shards")
        chosen = self.map(partial(tasks.find_backup, folders=sources))
        self.run({n: partial(tasks.restore, folder=folder) for n, folder in enumerate(chosen)}, writing=True)
        self._known_fields = frozenset()

    def info(self) -> Info:
        shards = self.map(lambda shard: shard.info())
        sizes = Counter[str]()
        for shard in shards:
            sizes.update(shard["bytes"])
        tags = [name for name in shards[0]["tags"] if all(name in shard["tags"] for shard in shards)]
        totals = {
            "version": None,
            "digest": history.to_digest(self.map(lambda table: table.sum_content())),
            "tags": dict.fromkeys(tags),
            **{name: sum(shard[name] for shard in shards) for name in ("rows", "deleted", "reclaimable_bytes")},
            "path": ",".join(self._folders),
            "id_type": self.read_id_type(),
            "bytes": dict(sizes),
            "shards": shards,
            "fields": sorted({field for shard in shards for field in shard["fields"]}),
            "segments": [segment for shard in shards for segment in shard["segments"]],
        }
        return Info(shards[0] | totals)

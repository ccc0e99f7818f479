"""What sharded databases and sharded libraries share."""

import contextlib
import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, ClassVar, Generic, NoReturn, Self

import numpy as np

from dshdb import filters, results, searching
from dshdb.arrays import Ragged
from dshdb.errors import Error, InputError, MissingIdError, StateError
from dshdb.filters import UnknownFieldError
from dshdb.output import PathLike
from dshdb.results import H, Results
from dshdb.shards import placement, runners, tasks
from dshdb.shards.placement import SLOTS, Marker
from dshdb.shards.runners import Call, Failure, Runner
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.verification import Verification

Folders = Iterable[PathLike]
Workers = Sequence[Any] | Mapping[Any, Any] | None


class ShardError(Error):
    """Some shards failed. `failed` maps their folders to the causes, and `succeeded` lists the others.

    After a write, those that succeeded have committed it, and one whose worker died may have. Repeating it is safe.
    """

    def __init__(self, failed: dict[str, Exception], succeeded: list[str]) -> None:
        super().__init__(failed, succeeded)
        self.failed, self.succeeded = failed, succeeded

    def __str__(self) -> str:
        causes = "; ".join(f"the shard {folder} failed: {error}" for folder, error in self.failed.items())
        return f"{causes}. These shards succeeded: {', '.join(self.succeeded) or 'none'}."


def _listed(folders: Folders, client: Any) -> list[str]:
    if isinstance(folders, str | os.PathLike) or not isinstance(folders, Iterable):
        raise InputError("folders must be a list with a folder for each shard")
    names = [os.fspath(folder) if client else os.path.abspath(folder) for folder in folders]
    if not 1 <= len(names) <= SLOTS:
        raise InputError(f"a collection has from 1 to {SLOTS} shards, not {len(names)}")
    return names


def _outcome(folders: Sequence[str], done: dict[int, Any], *, writing: bool = False) -> dict[int, Any]:
    """The results, if there is one from each shard. A mistake that changed nothing is raised as it is."""
    failed = {folders[number]: result.error for number, result in sorted(done.items()) if isinstance(result, Failure)}
    succeeded = [folders[number] for number, result in sorted(done.items()) if not isinstance(result, Failure)]
    if not failed:
        return done
    first = next(iter(failed.values()))
    mistake = isinstance(
        first, InputError | MissingIdError | StateError | TypeError | FileExistsError | FileNotFoundError
    )
    raise first if mistake and not (writing and succeeded) else ShardError(failed, succeeded)


@contextlib.contextmanager
def _all_or_none(runner: Runner, folders: list[str], markers: Sequence[Marker | None]) -> Iterator[None]:
    """For making shards in new or empty folders. If that fails, those that were made go again."""
    existed = _outcome(folders, runner.run({n: (tasks.require_empty, folder) for n, folder in enumerate(folders)}))
    try:
        yield
    except BaseException:
        runner.run({n: (tasks.undo_create, folder, markers[n], existed[n]) for n, folder in enumerate(folders)})
        raise


def create(folders: Folders, creator: Callable[[str], Any], client: Any, workers: Workers) -> list[str]:
    """Make all shards, or none."""
    names = _listed(folders, client)
    runner, markers = runners.runner_for(client, workers, names), Marker.for_new(len(names))
    if workers is None and len(set(names)) < len(names):
        raise InputError("a folder is given twice")
    with _all_or_none(runner, names, markers):
        _outcome(names, runner.run({n: (tasks.create, name, markers[n], creator) for n, name in enumerate(names)}))
    return names


class Sharded(Generic[H]):
    """Each shard is changed atomically and searched at one snapshot, but not all at the same moment."""

    _HIT: ClassVar[type[Any]]

    def __init__(
        self, folders: Folders, opener: Callable[..., Any], client: Any, workers: Workers, **options: Any
    ) -> None:
        self._folders, self._owner = _listed(folders, client), os.urandom(8).hex()
        self._runner, self._remote = runners.runner_for(client, workers, self._folders), client is not None
        self._shards = [tasks.Shard(folder, self._owner, opener, options) for folder in self._folders]
        self._readonly = options["readonly"] or options["immutable"]
        self._release = weakref.finalize(self, tasks.release, self._owner)
        try:
            described = self._each(tasks.describe)
            markers = [marker for marker, _, _ in described]
            placement.require_whole(self._folders, markers)
            if any(model._document() != described[0][1]._document() for _, model, _ in described):
                raise InputError("the shards have different models, so their scores cannot be compared")
        except BaseException:
            self.close()
            raise
        self._marker, self._model, self._length = described[0]
        self._numbers = np.argsort([marker.place for marker in markers])  # of each place in our list of folders
        self._shards = [
            shard._replace(marker=marker._replace(owners=()))
            for shard, marker in zip(self._shards, markers, strict=True)
        ]

    def close(self) -> None:
        if self._release.detach():
            self._runner.everywhere(tasks.release, self._owner)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def _run(self, calls: Mapping[int, Call], *, writing: bool = False) -> dict[int, Any]:
        if not self._release.alive:
            raise StateError("the collection is closed")
        on_shards = {number: (tasks.on_shard, self._shards[number], *call) for number, call in calls.items()}
        return _outcome(self._folders, self._runner.run(on_shards), writing=writing)

    def _each(self, *call: Any, writing: bool = False) -> list[Any]:
        """The results of all shards, without those that have never seen a field of the filter."""
        answers = [
            result
            for _, result in sorted(self._run(dict.fromkeys(range(len(self._shards)), call), writing=writing).items())
        ]
        unknown = [result for result in answers if isinstance(result, UnknownFieldError)]
        if len(unknown) == len(answers) and (
            nowhere := [f for f in unknown[0].fields if all(f in e.fields for e in unknown)]
        ):
            raise UnknownFieldError(nowhere, unknown[0].alike * (nowhere[0] == unknown[0].fields[0]))
        return [result for result in answers if not isinstance(result, UnknownFieldError)]

    def _split(self, ids: Sequence[Id]) -> dict[int, list[int]]:
        """The places in `ids` that each shard gets."""
        numbers = self._numbers[self._marker.places_of(ids)]
        return {number: np.flatnonzero(numbers == number).tolist() for number in np.unique(numbers).tolist()}

    def _on_first_shard(self, *call: Any) -> Any:
        number = int(self._numbers[0])
        return self._run({number: call})[number]

    def _require_writable(self) -> None:
        if self._readonly:
            raise StateError("the collection was opened read-only")

    def _ask_owner(self, method: str, id: Id) -> Any:
        try:
            (number,) = self._split(id_bytes.decode(id_bytes.encode([id])))
        except InputError:
            number = 0  # no row can have this id, and any shard says so as one database would
        return self._run({number: (tasks.call, method, (id,))})[number]

    def _search(self, queries: Any, count: int, k: int | None, options: dict[str, Any]) -> Results[H]:
        if self._remote and options.get("threads") is None:
            options["threads"] = 1  # Dask gives each task one thread
        keep = k if k is not None or options.get("min_score") is not None else searching.DEFAULT_K
        found = self._each(tasks.call, "search_many", (queries, k), options)
        return results.merged(found, keep) if found else Results(self._HIT, [0] * (count + 1), [[]])

    def __len__(self) -> int:
        return int(sum(self._each(tasks.call, "__len__")))

    def __contains__(self, id: Any) -> bool:
        return bool(self._ask_owner("__contains__", id))

    @property
    def id_type(self) -> str | None:
        return next(filter(None, self._each(tasks.call, "id_type")), None)

    def ids(self) -> list[Id]:
        return sorted(chain(*self._each(tasks.call, "ids")))

    def _checked_ids(self, ids: Ragged) -> list[Id]:
        id_bytes.require_type(ids, self.id_type)
        return id_bytes.decode(ids)

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: filters.Where | None = None) -> int:
        if ids is None or where is not None:
            return int(sum(self._each(tasks.call, "delete", (ids,), {"where": where}, writing=True)))
        names = self._checked_ids(id_bytes.encode(ids))
        calls = {n: (tasks.call, "delete", ([names[at] for at in places],)) for n, places in self._split(names).items()}
        return int(sum(self._run(calls, writing=True).values()))

    def transaction(self) -> NoReturn:
        raise StateError("shards have no common transaction: each write is atomic within each shard")

    def compact(self, rebuild: bool = False) -> None:
        self._each(tasks.call, "compact", (rebuild,), writing=True)

    def verify(self) -> Verification:
        found = zip(self._folders, self._each(tasks.verify), strict=True)
        return Verification([f"shard {folder}: {problem}" for folder, problems in found for problem in problems])

    def backup(self, folder: PathLike | Folders) -> None:
        """Copy the shards, each beside its own worker: into a list of folders, or into subfolders of one."""
        single = isinstance(folder, str | os.PathLike)
        targets = _listed(subfolders(folder, len(self._shards)) if single else folder, self._remote)  # type: ignore[arg-type]
        if len(targets) != len(self._shards):
            raise InputError(f"a backup needs a folder for each of the {len(self._shards)} shards")
        with _all_or_none(self._runner, targets, [shard.marker for shard in self._shards]):
            self._run({number: (tasks.backup, target) for number, target in enumerate(targets)}, writing=True)

    def info(self) -> dict[str, Any]:
        """The totals, in the form of one database's, and each shard's own under "shards"."""
        shards, sizes = self._each(tasks.call, "info"), Counter[str]()
        for shard in shards:
            sizes.update(shard["bytes"])
        return dict(shards[0]) | {
            **{name: sum(shard[name] for shard in shards) for name in ("rows", "deleted", "reclaimable_bytes")},
            "path": ",".join(self._folders),
            "id_type": self.id_type,
            "bytes": dict(sizes),
            "shards": shards,
            "fields": sorted({field for shard in shards for field in shard["fields"]}),
            "segments": [segment for shard in shards for segment in shard["segments"]],
        }


def subfolders(parent: PathLike, count: int) -> list[str]:
    return [os.path.join(parent, f"shard-{number:04d}") for number in range(count)]

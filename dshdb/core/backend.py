"""What a public method may ask of the storage behind a handle, which is one folder or many."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol, Self, TypeVar

from dshdb.base.output import PathLike
from dshdb.core.filters import Where
from dshdb.core.history import At
from dshdb.core.join import Join, JoinInput, JoinStep
from dshdb.core.maintenance import Info, Verification
from dshdb.core.options import SearchOptions
from dshdb.core.results import Hits, HitTable
from dshdb.storage.ids import Id
from dshdb.storage.log import Commit

T_co = TypeVar("T_co", covariant=True)
Asked = TypeVar("Asked", bound=SearchOptions)
U = TypeVar("U")
V = TypeVar("V")
Ids = Id | Iterable[Id]


class Backend(Protocol[T_co]):
    """A `Table` is the backend of one folder, and a `ShardSet` that of many.

    A task is a function of one table. It may be sent to another machine, so it must not refer to the handle.
    """

    def map(self, task: Callable[[T_co], V], *, writing: bool = False) -> list[V]:
        """Run a task on every table."""

    def map_alike(self, task: Callable[[T_co], V]) -> list[V]:
        """Run a task whose results can be compared only if all tables have one model, and raise if they have not."""

    def map_ids(self, ids: Ids, task: Callable[[T_co, Ids], int]) -> int:
        """Run a change on each table with those of the ids that belong there, and return the sum of the results."""

    def map_by_key(
        self, items: Mapping[str, U], task: Callable[[T_co, list[U]], V], *, writing: bool = False
    ) -> list[V]:
        """Run a task on each table with the items whose keys would belong there as ids."""

    def iterate(self, task: Callable[[T_co], Iterator[V]]) -> Iterator[V]:
        """Yield what a task yields on every table. Each item is sent by itself, so it should be a batch."""

    def on_owner(self, id: object, task: Callable[[T_co], V]) -> V:
        """Run a task on the table where this id belongs."""

    def on_first(self, task: Callable[[T_co], V]) -> V:
        """Run a task on the table that keeps the collection's notes."""

    def check_filter(self, where: Where | None) -> Where | None:
        """Return the filter to give to tasks. A field that one table has never seen may be known to another."""

    def check_options(self, options: Asked) -> Asked:
        """Do the same for all the options of a search."""

    def choose_threads(self, threads: int | None) -> int | None:
        """Return the threads that each task may use, if the caller asked for these."""

    def describe(self) -> str: ...

    def get(self, id: Id) -> Any: ...

    def rows(self, ids: Ids | None = None, where: Where | None = None) -> Iterator[Any]: ...

    def search(self, query: Any, options: SearchOptions) -> Hits[Any]: ...

    def search_many(self, queries: Any, options: SearchOptions) -> HitTable[Any]: ...

    def run_join(self, join: Join, rows: JoinInput, threads: int | None) -> Iterator[JoinStep]: ...

    def transaction(self, handle: V, message: str | None) -> AbstractContextManager[V]: ...

    def savepoint(self) -> AbstractContextManager[object]:
        """Keep other writers out between reading rows and changing them. Shards cannot, and do nothing."""

    def check_version(self, at: At | None) -> None:
        """Raise unless every table will understand this, before any of them is changed."""

    def log(self, limit: int | None) -> list[Commit]: ...

    def info(self) -> Info: ...

    def verify(self) -> Verification: ...

    def backup(self, folder: PathLike) -> None: ...

    def restore(self, backup: PathLike) -> None: ...

    def close(self) -> None: ...


class LocalTasks:
    """How the backend of one folder runs tasks: on itself, here and now."""

    def map(self, task: Callable[[Self], V], *, writing: bool = False) -> list[V]:
        return [task(self)]

    def map_alike(self, task: Callable[[Self], V]) -> list[V]:
        return [task(self)]

    def map_ids(self, ids: Ids, task: Callable[[Self, Ids], int]) -> int:
        return task(self, ids)

    def map_by_key(
        self, items: Mapping[str, U], task: Callable[[Self, list[U]], V], *, writing: bool = False
    ) -> list[V]:
        return [task(self, list(items.values()))]

    def iterate(self, task: Callable[[Self], Iterator[V]]) -> Iterator[V]:
        return task(self)

    def on_owner(self, id: object, task: Callable[[Self], V]) -> V:
        return task(self)

    def on_first(self, task: Callable[[Self], V]) -> V:
        return task(self)

    def check_filter(self, where: Where | None) -> Where | None:
        return where

    def check_options(self, options: Asked) -> Asked:
        return options

    def check_version(self, at: At | None) -> None:
        pass

    def choose_threads(self, threads: int | None) -> int | None:
        return threads

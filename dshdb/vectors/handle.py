"""What a database of vectors and its sharded form have in common."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, Unpack

from dshdb.base.output import PathLike
from dshdb.core.filters import Where
from dshdb.core.handle import Handle, SearchOptions
from dshdb.core.join import Pairs
from dshdb.core.results import Hit, Results
from dshdb.storage.ids import Id
from dshdb.theory.model import Model
from dshdb.vectors.rows import Row, RowSource


class VectorOptions(SearchOptions, total=False):
    max_distance: int | None


class VectorHandle(Handle, Protocol):
    @property
    def model(self) -> Model | None: ...

    @property
    def length(self) -> int: ...

    def add_file(
        self,
        file: PathLike | Iterable[PathLike],
        *,
        replace: bool = False,
        array: str | None = None,
        encoding: str | None = None,
        origin: str | None = None,
    ) -> int: ...

    def add(self, ids: RowSource, *, origin: str | None = None) -> None: ...

    def upsert(self, ids: RowSource, *, origin: str | None = None) -> None: ...

    def rows(self, ids: Id | Iterable[Id] | None = None, where: Where | None = None) -> Iterator[Row]: ...

    def set_model(self, model: Model) -> None: ...

    def get(self, id: Id) -> Row: ...

    @property
    def pairs(self) -> Callable[..., Pairs]: ...

    def search_many(
        self, queries: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[VectorOptions]
    ) -> Results[Hit]: ...

"""What a database of vectors and its sharded form have in common."""

from collections.abc import Iterable
from typing import Protocol, Unpack

from dshdb.base.output import PathLike
from dshdb.core.handle import Handle, SearchOptions
from dshdb.core.results import Hit, Results
from dshdb.storage.ids import Id
from dshdb.theory.model import Model
from dshdb.vectors.database import Row


class VectorHandle(Handle, Protocol):
    @property
    def model(self) -> Model: ...

    @property
    def length(self) -> int: ...

    def add_file(
        self, file: PathLike | Iterable[PathLike], *, replace: bool = False, array: str | None = None
    ) -> int: ...

    def get(self, id: Id) -> Row: ...

    def search_many(
        self, queries: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SearchOptions]
    ) -> Results[Hit]: ...

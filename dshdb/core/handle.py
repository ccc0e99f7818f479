"""What every open database offers, be it of vectors or of spectra, one folder or shards."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypedDict

from dshdb.base.output import PathLike
from dshdb.core.filters import Where
from dshdb.core.scan import Field
from dshdb.core.verification import Verification
from dshdb.storage.ids import Id

Info = dict[str, Any]  # plain values, as JSON has them


class SearchOptions(TypedDict, total=False):
    min_score: float | None
    recall: float
    where: Where | None
    epsilon: float


class Handle(AbstractContextManager["Handle"], Protocol):
    """`VectorHandle` and `SpectralHandle` add the methods that take or give rows."""

    @property
    def id_type(self) -> str | None: ...

    def __len__(self) -> int: ...

    def __contains__(self, id: object) -> bool: ...

    def count(self, where: Where | None = None) -> int: ...

    def ids(self, where: Where | None = None) -> list[Id]: ...

    def fields(self) -> dict[str, Field]: ...

    def export(self, file: PathLike, where: Where | None = None) -> None: ...

    def update(
        self,
        ids: Id | Iterable[Id] | None = None,
        where: Where | None = None,
        *,
        set: Mapping[str, object] | None = None,
        unset: Iterable[str] | None = None,
    ) -> int: ...

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: Where | None = None) -> int: ...

    def info(self) -> Info: ...

    def compact(self, rebuild: bool = False) -> None: ...

    def backup(self, folder: PathLike) -> None: ...

    def restore(self, backup: PathLike) -> None: ...

    def verify(self) -> Verification: ...

    def close(self) -> None: ...

"""What a search returns."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeVar

from dshdb.errors import MissingExtraError
from dshdb.storage import metadata
from dshdb.storage.ids import Id


class Hit:
    """A stored row and its exact score. It stays valid whatever happens to the database."""

    __slots__ = ("_metadata", "id", "score")
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score")

    def __init__(self, id: Id, score: float, packed: bytes) -> None:
        self.id, self.score = id, score
        self._metadata: bytes | dict[str, Any] = packed

    @property
    def metadata(self) -> dict[str, Any]:
        if isinstance(self._metadata, bytes):
            self._metadata = metadata.decode(self._metadata)
        return self._metadata

    def _parts(self) -> tuple[Any, ...]:
        """The arguments that make this hit again."""
        return self.id, self.score, self._metadata

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._COLUMNS}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hit) and (self._fields(), self.metadata) == (other._fields(), other.metadata)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._fields().items())})"


H = TypeVar("H", bound=Hit)


class Hits(list[H], Generic[H]):
    """One query's hits, best first."""

    __slots__ = ()

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each hit, and its metadata beside the scores."""
        return Results([self]).to_pandas().drop(columns="query_id")


class Results(list[Hits[H]], Generic[H]):
    """The hits of each query, in the order of the queries."""

    _query_ids: list[Any] | None = None

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each hit: query_id, rank, id, score, and then the metadata."""
        try:
            import pandas
        except ImportError:
            raise MissingExtraError("to_pandas needs pandas: pip install pandas") from None
        rows = list(flat(self, self._query_ids or range(len(self))))
        return pandas.DataFrame(rows, columns=None if rows else ["query_id", "rank", "id", "score"])


def flat(results: Iterable[Iterable[Hit]], query_ids: Iterable[Any]) -> Iterator[dict[str, Any]]:
    """A dict for each hit. A field named like one of our columns gets the prefix `metadata_`."""
    for query_id, hits in zip(query_ids, results, strict=True):
        for rank, hit in enumerate(hits, 1):
            row = {"query_id": query_id, "rank": rank, **hit._fields()}
            yield row | {f"metadata_{name}" if name in row else name: value for name, value in hit.metadata.items()}

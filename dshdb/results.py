"""What a search returns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import Any, ClassVar, TypeVar, overload

import numpy as np

from dshdb.arrays import offsets_of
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

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._COLUMNS}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hit) and (self._fields(), self.metadata) == (other._fields(), other.metadata)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._fields().items())})"


H = TypeVar("H", bound=Hit)


class Hits(list[H]):
    """One query's hits, best first."""

    __slots__ = ()

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each hit, and its metadata beside the scores."""
        return _frame([self], [0]).drop(columns="query_id")


class Results(Sequence[Hits[H]]):
    """The hits of each query, in the order of the queries.

    They are kept as columns, and become objects when asked for: making millions of objects would cost as much as
    the search.
    """

    def __init__(self, hit: Callable[..., H], bounds: list[int], columns: Sequence[list[Any]]) -> None:
        self._hit, self._bounds, self._columns = hit, bounds, columns  # a column for each argument of `hit`
        self._query_ids: Sequence[Any] = range(len(bounds) - 1)

    def __len__(self) -> int:
        return len(self._bounds) - 1

    @overload
    def __getitem__(self, query: int) -> Hits[H]: ...

    @overload
    def __getitem__(self, query: slice) -> list[Hits[H]]: ...

    def __getitem__(self, query: int | slice) -> Hits[H] | list[Hits[H]]:
        if isinstance(chosen := range(len(self))[query], range):
            return [self[number] for number in chosen]
        first, end = self._bounds[chosen : chosen + 2]
        return Hits(map(self._hit, *(column[first:end] for column in self._columns)))

    def __iter__(self) -> Iterator[Hits[H]]:
        hits = map(self._hit, *self._columns)
        return (Hits(islice(hits, end - first)) for first, end in pairwise(self._bounds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<Results: {self._bounds[-1]:,} hits for {len(self):,} queries>"

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each hit: query_id, rank, id, score, and then the metadata."""
        return _frame(self, self._query_ids)


def merged(parts: Sequence[Results[H]], k: int | None) -> Results[H]:
    """The best `k` hits for each query, or all, out of searches of different rows."""
    columns = [list(chain(*same)) for same in zip(*(part._columns for part in parts), strict=True)]
    counts = np.array([np.diff(part._bounds) for part in parts], np.int64)
    query = np.concatenate([np.repeat(np.arange(len(each)), each) for each in counts])
    by_id = np.array(sorted(range(len(query)), key=columns[0].__getitem__), np.int64)
    order = by_id[np.lexsort((-np.array(columns[1])[by_id], query[by_id]))]
    totals = counts.sum(0)
    kept = np.minimum(totals, k or len(query))
    chosen = order[np.arange(len(order)) < np.repeat(offsets_of(totals)[:-1] + kept, totals)].tolist()
    return Results(parts[0]._hit, offsets_of(kept).tolist(), [[column[at] for at in chosen] for column in columns])


def _frame(results: Iterable[Iterable[Hit]], query_ids: Iterable[Any]) -> Any:
    try:
        import pandas
    except ImportError:
        raise MissingExtraError("to_pandas needs pandas: pip install pandas") from None
    rows = list(flat(results, query_ids))
    return pandas.DataFrame(rows, columns=None if rows else ["query_id", "rank", "id", "score"])


def flat(results: Iterable[Iterable[Hit]], query_ids: Iterable[Any]) -> Iterator[dict[str, Any]]:
    """A dict for each hit. A field named like one of our columns gets the prefix `metadata_`."""
    for query_id, hits in zip(query_ids, results, strict=True):
        for rank, hit in enumerate(hits, 1):
            row = {"query_id": query_id, "rank": rank, **hit._fields()}
            yield row | {f"metadata_{name}" if name in row else name: value for name, value in hit.metadata.items()}

"""What a search returns."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise, repeat
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar, overload

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.errors import InputError, MissingExtraError
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.storage.ids import Id

if TYPE_CHECKING:
    from pandas import DataFrame

FIRST_COLUMNS = ("query_id", "rank", "id", "score")
HYBRID_COLUMNS = ("vector_rank", "vector_score", "text_rank", "text_score")


class Hit:
    """A stored row and its exact score. It stays valid whatever happens to the database."""

    __slots__ = ("_metadata", "_vector", "id", "score")
    _vector: Any
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score")

    def __init__(self, id: Id, score: float, packed: bytes) -> None:
        self.id: Any = id  # an int or a str, as the database's ids are
        self.score = score
        self._metadata: bytes | Metadata = packed

    @property
    def metadata(self) -> Metadata:
        if isinstance(self._metadata, bytes):
            self._metadata = metadata.decode(self._metadata)
        return self._metadata

    @property
    def vector(self) -> Any:
        """The stored vector, as `get` gives it, after a search of vectors with `vectors=True`."""
        if not hasattr(self, "_vector"):
            raise AttributeError("a hit has a vector only after a search with vectors=True")
        return self._vector

    @property
    def distance(self) -> float:
        """By a vector alone, without a model: the Hamming or Euclidean distance, or 1 - score for the other metrics."""
        raise AttributeError(
            "only the hits of a search by a vector alone, in a database without a model, have a distance"
        )

    def _list_scores(self) -> Iterable[object]:
        return [getattr(self, name) for name in self._COLUMNS]

    if TYPE_CHECKING:  # a HybridHit has these
        vector_rank: int | None
        vector_score: float | None
        text_rank: int | None
        text_score: float | None

    def to_dict(self) -> dict[str, Any]:
        """Return the id, the scores and a copy of the metadata as plain values, as for a response in JSON."""
        return scores_of(self) | {"metadata": copy.deepcopy(self.metadata)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hit) and (scores_of(self), self.metadata) == (scores_of(other), other.metadata)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in scores_of(self).items())})"


class MetricHit(Hit):
    """A hit in a database without a model. Its score is a similarity, unless a subclass says otherwise."""

    __slots__ = ()
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score", "distance")

    @property
    def distance(self) -> float:
        return 1 - self.score


class EuclideanHit(MetricHit):
    __slots__ = ()

    @property
    def distance(self) -> float:
        return 0.0 - self.score


class HammingHit(MetricHit):
    __slots__ = ()

    @property
    def distance(self) -> int:
        return -int(self.score)


def require_one_query(count: int) -> None:
    if count != 1:
        raise InputError(f"one query is needed, and there are {count}; search_many takes several")


class HybridHit(Hit):
    """A hit of a hybrid search. Its `score` is the sum of 1 / (60 + rank) over the sides that found it.

    `vector_rank` and `text_rank` count from 1. They, `vector_score` and `text_score` are None for a side that did not.
    """

    __slots__ = ("text_rank", "text_score", "vector_rank", "vector_score")
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score", *HYBRID_COLUMNS)

    def __init__(self, id: Id, score: float, packed: bytes, sides: Sequence[Any]) -> None:
        super().__init__(id, score, packed)
        self.vector_rank, self.vector_score, self.text_rank, self.text_score = sides


def make_hit_with_vector(
    kind: Callable[..., Hit], id: Id, score: float, packed: bytes, vector: object, *more: object
) -> Hit:
    hit = kind(id, score, packed, *more)
    hit._vector = vector
    return hit


def scores_of(hit: Hit) -> Line:
    """Return a hit's id and all its scores."""
    return dict(zip(hit._COLUMNS, hit._list_scores(), strict=True))


H = TypeVar("H", bound=Hit)


class Hits(list[H]):
    """One query's hits, best first."""

    __slots__ = ()

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with a row for each hit, and its metadata beside the scores."""
        return to_frame(list(_flatten([self], [0], About())), FIRST_COLUMNS).drop(columns="query_id")


class HitTable(NamedTuple, Generic[H]):
    """The hits of some queries. Making millions of objects would cost as much as the search."""

    hit: Callable[..., H]
    bounds: Sequence[int]  # where each query's hits start, and the end
    ids: Array  # of int64, or of text as objects
    scores: Array
    packed: list[bytes] | None  # the metadata, if any row has some
    details: list[list[Any]]  # further arguments of `hit`

    @staticmethod
    def join(parts: "Sequence[HitTable[H]]", bounds: Sequence[int]) -> "HitTable[H]":
        ids, scores = np.concatenate([one.ids for one in parts]), np.concatenate([one.scores for one in parts])
        packed = list(chain.from_iterable(one.packed or [b""] * len(one.ids) for one in parts))
        details = [list(chain(*same)) for same in zip(*(one.details for one in parts), strict=True)]
        return HitTable(parts[0].hit, bounds, ids, scores, packed, details)

    def take(self, hits: list[int], bounds: Sequence[int]) -> "HitTable[H]":
        packed = self.packed and [self.packed[at] for at in hits]
        details = [[column[at] for at in hits] for column in self.details]
        return HitTable(self.hit, bounds, self.ids[hits], self.scores[hits], packed, details)

    def to_hits(self) -> Iterator[H]:
        return map(self.hit, self.ids.tolist(), self.scores.tolist(), self.packed or repeat(b""), *self.details)


class About(NamedTuple):
    """What a table of hits says of each query besides its id."""

    columns: tuple[str, ...] = ()
    cells: Sequence[tuple[object, ...]] = ()


class Results(Sequence[Hits[H]]):
    """The hits of each query, in the order of the queries. They become objects when they are asked for."""

    def __init__(self, columns: HitTable[H], query_ids: Sequence[Id] | None = None, about: About | None = None) -> None:
        self._about = about or About()
        self._table, self._bounds = columns, columns.bounds
        self._query_ids = range(len(self)) if query_ids is None else query_ids

    def __len__(self) -> int:
        return len(self._bounds) - 1

    @property
    def counts(self) -> Array:
        """The number of each query's hits."""
        return np.diff(self._bounds)

    @property
    def ids(self) -> Array:
        """An array [query, rank]. A query with fewer hits than others has -1 for the rest, or None among text."""
        return self._pad(self._table.ids, None if self._table.ids.dtype == object else -1)

    @property
    def scores(self) -> Array:
        """An array [query, rank]. A query with fewer hits than others has NaN for the rest."""
        return self._pad(self._table.scores, np.nan)

    def _pad(self, column: Array, filler: object) -> Array:
        is_hit = np.arange(self.counts.max(initial=0)) < self.counts[:, None]
        table = np.full(is_hit.shape, filler, column.dtype)
        table[is_hit] = column
        return table

    @overload
    def __getitem__(self, query: int) -> Hits[H]: ...

    @overload
    def __getitem__(self, query: slice) -> list[Hits[H]]: ...

    def __getitem__(self, query: int | slice) -> Hits[H] | list[Hits[H]]:
        if isinstance(chosen := range(len(self))[query], range):
            return [self[number] for number in chosen]
        first, end = self._bounds[chosen : chosen + 2]
        return Hits(self._table.take(list(range(first, end)), ()).to_hits())

    def __iter__(self) -> Iterator[Hits[H]]:
        hits = self._table.to_hits()
        return (Hits(islice(hits, end - first)) for first, end in pairwise(self._bounds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<Results: {self._bounds[-1]:,} hits for {len(self):,} queries>"

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with a row for each hit: query_id, rank, id, score, the metadata, and a query
        spectrum's file, name, precursor and retention time."""
        frame = to_frame(list(list_lines(self)), (*FIRST_COLUMNS, *self._about.columns))
        return frame[[*frame.columns.difference(self._about.columns, sort=False), *self._about.columns]]


Grouper = Callable[[list[Metadata], Array], Array]  # from hits' metadata and their queries to their groups, or NaN


def merge_hits(parts: Sequence[HitTable[H]], k: int | None, group: Grouper | None = None) -> HitTable[H]:
    """Return the best `k` hits for each query, or all, out of searches of different rows. Of hits whose metadata gives
    the same `group`, only the best stays."""
    whole = HitTable.join(parts, ())
    packed = whole.packed or []
    counts = np.array([np.diff(part.bounds) for part in parts], np.int64)
    query = np.concatenate([np.repeat(np.arange(len(each)), each) for each in counts])
    by_id = np.argsort(whole.ids)
    order = by_id[np.lexsort((-whole.scores[by_id], query[by_id]))]
    if group is not None:
        groups = group([metadata.decode(packed[at]) for at in order.tolist()], query[order])
        groups = np.where(np.isnan(groups), -1.0 - np.arange(len(order)), groups)
        _, firsts = np.unique(np.stack([query[order], groups], 1), axis=0, return_index=True)
        order = order[np.sort(firsts)]
    totals = np.bincount(query[order], minlength=counts.shape[1])
    kept = np.minimum(totals, k or len(query))
    chosen = order[np.arange(len(order)) < np.repeat(offsets_of(totals)[:-1] + kept, totals)].tolist()
    return whole.take(chosen, offsets_of(kept).tolist())


def to_frame(rows: list[Line], columns_if_empty: Sequence[str], dtype: type | None = None) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise MissingExtraError("to_pandas needs pandas: pip install pandas") from None
    return pandas.DataFrame(rows, columns=None if rows else columns_if_empty, dtype=dtype)


def list_lines(results: Results[Any]) -> Iterator[Line]:
    return _flatten(results, results._query_ids, results._about)


def _flatten(results: Iterable[Iterable[Hit]], query_ids: Iterable[Id], about: About) -> Iterator[Line]:
    """Yield a line for each hit. A field named like one of our columns gets the prefix `metadata_`."""
    for number, (query_id, hits) in enumerate(zip(query_ids, results, strict=True)):
        last = dict(zip(about.columns, about.cells[number], strict=True)) if about.columns else {}
        for rank, hit in enumerate(hits, 1):
            line = {"query_id": query_id, "rank": rank, **scores_of(hit)}
            fields = hit.metadata
            if not (fields.keys().isdisjoint(line) and fields.keys().isdisjoint(last)):
                fields = {f"metadata_{name}" if name in line or name in last else name: fields[name] for name in fields}
            yield {**line, **fields, **last}

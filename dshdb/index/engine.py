"""What the database asks of an index. There is an engine for dense symbols, sparse ones, floats and Tanimoto."""

import math
import struct
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index import bitsets
from dshdb.jit.kernels import kernel
from dshdb.jit.lanes import as_i64
from dshdb.jit.structs import F64, I64, U8, Span, Struct, absent, table_of
from dshdb.theory.weights import SCALE

T = TypeVar("T")
Shape = dict[str, Any]  # how a segment's index is laid out, as it is stored
Parts = Iterable[tuple[str, Array]]

# The routes by which a segment can be searched, as bits.
SCAN, FOREST, LISTS, BY_BUCKETS, BY_PRECURSOR, CELLS, SLICES = (1 << bit for bit in range(7))
ROUTE_NAMES = {
    CELLS: "cells",
    FOREST: "forest",
    BY_BUCKETS: "buckets",
    LISTS: "lists",
    BY_PRECURSOR: "anchor",
    SLICES: "slices",
    SCAN: "scan",
}

UNCHECKED_READ = 1 << 7  # among the routes: the search has read rows whose checksum is still to be checked
STRETCH_SHIFT = 16  # from a byte of the records to the stretch that one checksum covers
WAS_READ = 2

IMPOSSIBLE = -(1 << 63)  # the score -inf, in fixed point
NO_THRESHOLD = IMPOSSIBLE + 1
SLAB_LEAD = 48  # bytes before a large part of an index, which then starts on a cache line of LMDB's page
SEGMENT_ROWS = 1 << 24  # sparse postings have 24 bits for a row; one dense band then sorts in 300 MB

# A search may use this share of the misses that `recall` allows. The rest is a margin for errors of the estimate.
_MISS_SHARE = 0.75


class SearchStats(Struct):
    """The state of one query's search, and afterwards its report. Scores are in the engine's `ScoreFormat`."""

    count: int  # hits so far
    capacity: int
    threshold: int  # the lowest score that can still enter the top k
    floor: int  # in fixed point; IMPOSSIBLE if the recall holds for any score
    routes: int
    buckets: int
    postings: int
    scored: int


class ScoreDoc(Struct):
    score: int
    reference: int  # the segment's number in the search << 32 | row


# A search fills a row of int64s for each query: SearchStats, then k ScoreDocs, best first, then any details of hits.
HEADER = SearchStats.dtype.itemsize // 8
COUNT, ROUTES = 0, 4  # the columns of SearchStats.count and SearchStats.routes


# Per-row tags: GROUP collapses hits (compound), POINT is a range filter (retention time), KIND an equality (charge).
GROUP, POINT, KIND = range(3)


class Rows(Struct):
    """The records, ids and filter of a segment."""

    count: int
    records: U8
    width: int  # bytes in a record; 0 if records vary in size
    offsets: I64 = absent()  # where each record starts, if they vary in size
    ids: U8 = absent()
    id_offsets: I64 = absent()  # where each id starts, if ids are text
    allowed: I64 = absent()  # the filter: a bit for each row that may be returned; empty if all may
    allowed_count: int = 0
    tags: F64 = absent()  # [kind of tag, row], if a search needs them; NaN is unknown
    unchecked: U8 = absent()  # [stretch]: 0 once its checksum is checked; a kernel sets others to WAS_READ
    number: int = 0  # the segment's number in a search, which the Searcher fills in


def to_rows(records: Ragged, ids: Ragged | None = None, unchecked: Array | None = None) -> Rows:
    nothing = np.empty(0, np.int64)
    return Rows(
        count=len(records),
        records=records.data,
        width=records.width,
        offsets=nothing if records.offsets is None else records.offsets,
        ids=nothing if ids is None else ids.data,
        id_offsets=nothing if ids is None or ids.offsets is None else ids.offsets,
        allowed_count=len(records),
        unchecked=nothing if unchecked is None else unchecked,
    )


def restrict(rows: Rows, allowed: Array | None) -> Rows:
    return rows if allowed is None else rows.replace(allowed=allowed, allowed_count=bitsets.count(allowed))


def list_allowed(rows: Rows) -> Array:
    return bitsets.list_rows(cast(Array, rows.allowed), rows.allowed_count)


class Options(NamedTuple):
    recall: float = 1.0
    epsilon: float = 0.0
    route: int = 0  # tests force a route; 0 leaves the choice to the planner
    # The rest is for the sparse engine.
    measure: int = 0
    by_precursor: bool = False  # whether queries are likely to search only a precursor window
    grouped: bool = False
    reach: float = math.inf  # the tolerance of the POINT tag (retention time)
    same_kind: bool = False
    least_pairs: int = 0

    @property
    def miss(self) -> float:
        return _MISS_SHARE * (1 - self.recall)


def to_threshold(min_score: float) -> int:
    """Convert a minimum score to a threshold in fixed point."""
    return math.ceil(min(max(min_score * SCALE, NO_THRESHOLD), -NO_THRESHOLD))


class ScoreFormat(NamedTuple):
    """How an engine's kernels write scores as integers."""

    encode: Callable[[float], int]  # a least score
    decode: Callable[[Array], Array]


def _encode_float(score: float) -> int:
    """Return the bits of a float64, with a negative one's magnitude inverted. They sort as the scores do."""
    (bits,) = struct.unpack("q", struct.pack("d", score + 0.0))
    return int(bits ^ (bits >> 63) & ((1 << 63) - 1))


FIXED_POINT = ScoreFormat(to_threshold, lambda codes: codes * (1 / SCALE))
# For metrics, whose range is not known ahead. A finished search has the plain bits of its scores.
FLOATING_POINT = ScoreFormat(_encode_float, lambda codes: codes.view(np.float64))


class SegmentData(NamedTuple):
    """A stored segment, as an engine sees it."""

    records: Ragged
    ids: Ragged
    shape: Shape | None
    postings: Callable[[str], Array]
    unchecked: Array = np.empty(0, np.uint8)
    read_words: Callable[[str], Sequence[Array]] = lambda field: ()  # the blocks of a text field's posting lists

    @staticmethod
    def in_memory(records: Ragged, shape: Shape | None = None, parts: Parts = ()) -> "SegmentData":
        """Make a segment of records that are not stored. Its ids are the numbers of its rows."""
        postings = {name: part.view(np.uint8) for name, part in parts}
        return SegmentData(records, Ragged.of_table(np.arange(len(records))[:, None]), shape, postings.__getitem__)

    def to_rows(self) -> Rows:
        return to_rows(self.records, self.ids, self.unchecked)


class RefusedQuery(Exception):
    """A kernel has found a value that no query may have. The caller looks for it, and says which."""


class TopDocs(NamedTuple):
    """The hits of some queries: those of the first query, best first, then those of the next."""

    output: Array  # the kernel's, with a row for each query
    columns: Array  # [SCORE, REFERENCE, ID or a detail, hit]
    has_unchecked: bool  # whether rows were read whose checksum is still to be checked

    @property
    def counts(self) -> Array:
        return self.output[:, COUNT]

    @property
    def queries(self) -> Array:
        """The query of each hit."""
        return np.repeat(np.arange(len(self.output)), self.counts)


SCORE, REFERENCE, ID, FIRST_DETAIL = range(4)  # an ID is there only if the ids are integers


@kernel
def _collect(segments: Span[Rows], output: I64, k: int, details: int, columns: I64) -> tuple[int, int]:
    """Return the number of hits, or -1 if a query was refused, and all the routes."""
    room, width = len(columns) // (FIRST_DETAIL + details), HEADER + (2 + details) * k
    count = routes = 0
    for start in range(0, len(output), width):
        if output[start + COUNT] < 0:
            return -1, 0
        routes |= output[start + ROUTES]
        for rank in range(output[start + COUNT]):
            reference = output[start + HEADER + 2 * rank + 1]
            rows = segments[reference >> 32]
            columns[SCORE * room + count] = output[start + HEADER + 2 * rank]
            columns[REFERENCE * room + count] = reference
            columns[ID * room + count] = 0 if len(rows.id_offsets) else as_i64(rows.ids)[reference & 0xFFFFFFFF]
            for detail in range(details):
                columns[(FIRST_DETAIL + detail) * room + count] = output[
                    start + HEADER + 2 * k + rank * details + detail
                ]
            count += 1
    return count, routes


class Contexts(threading.local):
    """A kernel's scratch space, one for each thread. Searchers that need the same can share it."""

    def __init__(self, make: Callable[[], Struct]) -> None:
        self.make = make
        self.own: Struct | None = None


class Searcher:
    """Segments, options and tables, ready for a kernel. Threads can share it: each gets its own scratch space."""

    def __init__(
        self,
        search: Callable[..., object],
        contexts: Contexts,
        variants: Sequence[Sequence[Any]],
        kind: type[Struct],
        details: int = 0,
        scores: ScoreFormat = FIXED_POINT,
    ) -> None:
        """`variants` holds all the segments, as structs of this `kind`, once for each filter that a query may use."""
        self.details = details  # numbers that the kernel gives for each hit besides its score
        self.scores = scores
        self._kernel = search
        self._contexts = contexts
        self._patience = 0
        self._make_better: Callable[[], Searcher] | None = None
        self._better: Searcher | None = None
        self._targets = [segment for variant in variants for segment in variant]
        self._segments = table_of(self._targets, kind.dtype)
        self._rows = table_of([segment.rows for segment in variants[0]], Rows.dtype)
        if (count := len(variants[0])) > 1:
            self._rows["number"] = numbers = np.arange(count)
            self._segments.reshape(-1, count)["rows"]["number"] = numbers

    def replace_after(self, queries: int, better: Callable[[], "Searcher"]) -> None:
        """After this many queries, hand all searches to `better()`, a faster searcher with the same results."""
        self._patience = queries
        self._make_better = better

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a kernel whose first arguments are this thread's context, the segments and their rows."""
        if (setup := self._contexts.own) is None:
            setup = self._contexts.own = self._contexts.make()
        return function(setup, self._segments, self._rows, *arguments)

    def run(self, queries: Sequence[Array], k: int, threshold: int) -> TopDocs:
        """`queries[0]` has a row for each query."""
        if make := self._make_better:
            self._patience -= len(queries[0])
            if self._patience <= 0:
                self._make_better = None
                self._better = make()
        if self._better:
            return self._better.run(queries, k, threshold)
        count, details = len(queries[0]), self.details
        output = np.empty((count, HEADER + (2 + details) * k), np.int64)
        columns = np.empty((FIRST_DETAIL + details, count * k), np.int64)
        self.call(self._kernel, k, threshold, output, *queries)
        hits, routes = _collect(self._rows, output, k, details, columns)
        if hits < 0:
            raise RefusedQuery
        return TopDocs(output, columns if hits == count * k else columns[:, :hits], routes & UNCHECKED_READ > 0)

    def find_nearest(self, queries: Array, k: int) -> tuple[Array, Array]:
        """Return the scores and the rows [query, rank] of one segment, which must have k rows or more."""
        lowest = self.scores.encode(-math.inf)
        parts = [self.run((some,), k, lowest).columns for some in np.array_split(queries, -(-len(queries) // 256))]
        scores, rows = np.concatenate(parts, axis=1)[:ID].reshape(2, -1, k)
        return self.scores.decode(scores), rows


class Loaded(Protocol):
    """A segment, ready for its engine's kernels."""

    @property
    def rows(self) -> Rows: ...


L = TypeVar("L", bound=Loaded)


def attach_tags(segment: L, tags: Array) -> L:
    changed: L = cast(Any, segment).replace(rows=segment.rows.replace(tags=tags))
    return changed


class Searchable(Protocol, Generic[L]):
    def load(self, source: SegmentData) -> L: ...

    def select(self, segment: L, allowed: Array | None, measure: int) -> L:
        """Return the segment restricted to the rows in a bitset."""

    def searcher(self, variants: Sequence[Sequence[L]], options: Options) -> Searcher:
        """Make a searcher. `variants` holds all the segments once for each filter that a query may use."""


class Engine(Searchable[L], Protocol):
    largest_segment: int  # in bytes of rows

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        """Build the posting lists of these records, as named parts, unless a scan would be as fast. Given the `shape`
        of an earlier build, reproduce its bytes exactly."""

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        """Return the parameters of a segment's index, for display, and the lengths of its posting lists."""


AnyEngine = Engine[Any]

"""What the database asks of an index. There is an engine for dense symbols, sparse ones, floats and Tanimoto."""

import dataclasses
import math
import struct
import threading
from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.jit.structs import F64, I64, U8, Struct, absent, table_of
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


def to_rows(records: Ragged, ids: Ragged | None = None) -> Rows:
    nothing = np.empty(0, np.int64)
    return Rows(
        count=len(records),
        records=records.data,
        width=records.width,
        offsets=nothing if records.offsets is None else records.offsets,
        ids=nothing if ids is None else ids.data,
        id_offsets=nothing if ids is None or ids.offsets is None else ids.offsets,
        allowed_count=len(records),
    )


def apply_mask(rows: Rows, mask: Array | None) -> Rows:
    if mask is None:
        return rows
    bits = np.zeros(-(-len(mask) // 64) * 8, np.uint8)
    bits[: -(-len(mask) // 8)] = np.packbits(mask, bitorder="little")
    return dataclasses.replace(rows, allowed=bits.view(np.int64), allowed_count=int(np.count_nonzero(mask)))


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
    decode: Callable[[list[int]], Iterable[float]]  # the scores of one query's hits
    decode_all: Callable[[Array], Array]


def _encode_float(score: float) -> int:
    """Return the bits of a float64, with a negative one's magnitude inverted. They sort as the scores do."""
    (bits,) = struct.unpack("q", struct.pack("d", score + 0.0))
    return int(bits ^ (bits >> 63) & ((1 << 63) - 1))


FIXED_POINT = ScoreFormat(to_threshold, partial(map, (1 / SCALE).__mul__), lambda codes: codes / SCALE)
# For metrics, whose range is not known ahead. A finished search has the plain bits of its scores.
FLOATING_POINT = ScoreFormat(
    _encode_float, lambda codes: array("d", array("q", codes).tobytes()), lambda codes: codes.view(np.float64)
)


class SegmentData(NamedTuple):
    """A stored segment, as an engine sees it."""

    records: Ragged
    ids: Ragged
    shape: Shape | None
    postings: Callable[[str], Array]
    unchecked: Array = np.empty(0, np.uint8)

    def to_rows(self) -> Rows:
        return dataclasses.replace(to_rows(self.records, self.ids), unchecked=self.unchecked)


class Searcher:
    """Segments, options and tables, ready for a kernel. Threads can share it: each gets its own scratch space."""

    def __init__(
        self,
        kernel: Callable[..., object],
        setup: Callable[[], Struct],
        variants: Sequence[Sequence[Struct]],
        kind: type[Struct],
        details: int = 0,
        scores: ScoreFormat = FIXED_POINT,
    ) -> None:
        """`variants` holds all the segments, as structs of this `kind`, once for each filter that a query may use."""
        self.details = details  # numbers that the kernel gives for each hit besides its score
        self.scores = scores
        self._kernel = kernel
        self._setup = setup
        self._local = threading.local()
        self._patience = 0
        self._make_better: Callable[[], Searcher] | None = None
        self._better: Searcher | None = None
        self._targets = [segment for variant in variants for segment in variant]
        self._segments = table_of(self._targets, kind.dtype)
        self._segments["rows"]["number"] = np.tile(np.arange(len(variants[0])), len(variants))
        self._rows = self._segments["rows"][: len(variants[0])].copy()

    def replace_after(self, queries: int, better: Callable[[], "Searcher"]) -> None:
        """After this many queries, hand all searches to `better()`, a faster searcher with the same results."""
        self._patience = queries
        self._make_better = better

    def call(self, kernel: Callable[..., T], *arguments: object) -> T:
        """Call a kernel whose first arguments are this thread's context, the segments and their rows."""
        try:
            setup = self._local.setup
        except AttributeError:
            setup = self._local.setup = self._setup()
        return kernel(setup, self._segments, self._rows, *arguments)

    def run(self, queries: Sequence[Array], k: int, threshold: int) -> Array:
        """Search, and return a row of output for each query. `queries[0]` has a row for each query too."""
        if make := self._make_better:
            self._patience -= len(queries[0])
            if self._patience <= 0:
                self._make_better = None
                self._better = make()
        if self._better:
            return self._better.run(queries, k, threshold)
        found = np.empty((len(queries[0]), HEADER + (2 + self.details) * k), np.int64)
        self.call(self._kernel, k, threshold, found, *queries)
        return found


class Loaded(Protocol):
    """A segment, ready for its engine's kernels."""

    @property
    def rows(self) -> Rows: ...


L = TypeVar("L", bound=Loaded)


def attach_tags(segment: L, tags: Array) -> L:
    changed: L = dataclasses.replace(cast(Any, segment), rows=dataclasses.replace(segment.rows, tags=tags))
    return changed


class Engine(Protocol, Generic[L]):
    largest_segment: int  # in bytes of rows

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        """Build the posting lists of these records, as named parts, unless a scan would be as fast. Given the `shape`
        of an earlier build, reproduce its bytes exactly."""

    def load(self, source: SegmentData) -> L: ...

    def select(self, segment: L, mask: Array | None, measure: int) -> L:
        """Return the segment restricted to the rows in `mask`."""

    def searcher(self, variants: Sequence[Sequence[L]], options: Options) -> Searcher:
        """Make a searcher. `variants` holds all the segments once for each filter that a query may use."""

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        """Return the parameters of a segment's index, for display, and the lengths of its posting lists."""


AnyEngine = Engine[Any]

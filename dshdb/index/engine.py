"""What the database asks of an index. Dense and sparse vectors are the two implementations.

An engine imports its kernels only when it needs one, so that commands that do not search start quickly.
"""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dshdb.arrays import Array, Ragged
from dshdb.index.structs import Struct, table_of
from dshdb.theory.weights import SCALE

Shape = dict[str, Any]

# A search fills one int64 row for each query: these fields, then k pairs of (score, reference), best first, then
# any details of the hits. A reference is a segment's place in the search, shifted by 32 bits, plus a row.
COUNT, BAR, FLOOR, ROUTES, BUCKETS, POSTINGS, SCORED, CAPACITY, HEADER = range(9)
SCAN, FOREST, LISTS, BY_BUCKETS, BY_ANCHOR = (1 << bit for bit in range(5))
ROUTE_NAMES = {FOREST: "forest", BY_BUCKETS: "buckets", LISTS: "lists", BY_ANCHOR: "anchor", SCAN: "scan"}
IMPOSSIBLE = -(1 << 63)  # the score -inf
NO_BAR = IMPOSSIBLE + 1

SEGMENT_FIELDS = "records offsets width rows ids id_offsets allowed allowed_count"
SEGMENT_ROWS = 1 << 24  # sparse postings have 24 bits for a row; one dense band then sorts in 300 MB

# A search may miss this part of what `recall` allows. The rest is room for the approximations of the estimate.
_MISS_SHARE = 0.75


class Options(NamedTuple):
    recall: float = 1.0
    epsilon: float = 0.0
    route: int = 0  # tests force a route; 0 leaves the choice to the planner
    measure: int = 0  # sparse only

    @property
    def miss(self) -> float:
        return _MISS_SHARE * (1 - self.recall)


def bar_of(min_score: float) -> int:
    """The least score of a hit, in fixed point."""
    return math.ceil(min(max(min_score * SCALE, NO_BAR), -NO_BAR))


class Source(NamedTuple):
    """A segment as an engine sees it."""

    records: Ragged
    ids: Ragged
    shape: Shape | None
    postings: Callable[[str], Array]

    def fields(self) -> dict[str, Any]:
        records, ids = self.records, self.ids
        return {
            "records": records.data, "offsets": records.offsets, "width": records.width, "rows": len(records),
            "ids": ids.data, "id_offsets": ids.offsets, "allowed_count": len(records),
        }  # fmt: skip


def bits_of(mask: Array) -> Array:
    """A mask as whole 64-bit words, lowest bit first."""
    bits = np.zeros(-(-len(mask) // 64) * 8, np.uint8)
    bits[: -(-len(mask) // 8)] = np.packbits(mask, bitorder="little")
    return bits


class Searcher:
    """Segments, options and tables, ready for a kernel. Threads can share it: each gets its own scratch space."""

    def __init__(
        self, kernel: Callable[..., Array], setup: Callable[[], Struct], targets: Sequence[Struct], dtype: np.dtype[Any]
    ) -> None:
        self._kernel, self._setup, self._targets = kernel, setup, targets
        self._segments = table_of(targets, dtype)
        self._local = threading.local()

    def run(self, queries: Sequence[Array], k: int, bar: int) -> Array:
        try:
            setup = self._local.setup
        except AttributeError:
            setup = self._local.setup = self._setup()
        return self._kernel(setup.array, self._segments, k, bar, *queries)


class Engine(Protocol):
    largest_segment: int  # in bytes of rows

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Iterable[tuple[str, Array]]]:
        """The posting lists of these records, in named parts; none if a scan would be as fast. With `shape`, the
        very bytes that were built with that shape before."""

    def load(self, source: Source) -> Struct:
        """A segment for the kernels."""

    def select(self, segment: Struct, mask: Array | None, measure: int) -> Struct:
        """The segment with only the rows in `mask`."""

    def searcher(self, targets: Sequence[Sequence[Struct]], options: Options) -> Searcher:
        """`targets` has all the segments once for each filter that a query may choose."""

    def describe(self, source: Source) -> tuple[dict[str, Any], Array]:
        """The shape of a segment's index in a user's words, and the lengths of its posting lists."""

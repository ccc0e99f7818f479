"""A join as units of work, which threads and machines can share."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.index.engine import REFERENCE, SCORE, SEGMENT_ROWS, AnyEngine, Options, Rows, Searcher, SegmentData
from dshdb.jit.structs import F32, I32, I64, Struct

PIECE = 1 << 16  # links after which a unit hands over what it has; one row's may come on top
QUERIES = 256  # rows whose later partners are one unit


class Links(NamedTuple):
    """Pairs of rows, with whatever numbers the join gives for each."""

    first: Array
    second: Array
    values: tuple[Array, ...] = ()

    def take(self, chosen: Array) -> "Links":
        return Links(self.first[chosen], self.second[chosen], tuple(column[chosen] for column in self.values))

    @staticmethod
    def join(pieces: Sequence["Links"]) -> "Links":
        columns = zip(*((piece.first, piece.second, *piece.values) for piece in pieces), strict=True)
        first, second, *values = map(np.concatenate, columns)
        return Links(first, second, tuple(values))


class Work(NamedTuple):
    """The tasks of a join. They can run at the same time, and each yields its links in pieces that take little time."""

    units: int
    run: Callable[[int], Iterator[Links]]

    def then(self, step: Callable[[Links], Links]) -> "Work":
        return Work(self.units, lambda unit: (step(piece) for piece in self.run(unit) if len(piece.first)))


NO_WORK = Work(0, lambda unit: iter(()))


def by_queries(rows: int, run: Callable[[int, int], Iterator[Links]]) -> Work:
    """Split a join into units of queries. `run(first, end)` finds the partners of that range of rows."""
    return Work(-(-rows // QUERIES), lambda unit: run(unit * QUERIES, min((unit + 1) * QUERIES, rows)))


# A posting of an overlap is a cell, a row and a level, from the highest bits down.
LEVEL_BITS = 16
ROW_BITS = 27
CELLS = 1 << 20  # positions wrap around after so many
FULL_LEVEL = 1 << 15


class PairBuffer(Struct):
    """An output buffer for pairs of rows."""

    first: I64
    second: I64


class Overlap(Struct):
    """Rows whose weights have the norm 1, and how their entries may match."""

    rows: Rows
    by_share: bool  # whether a weight is the root of an entry's `share`, and not its `unit`
    channels: int
    cell: int
    reach: float  # the tolerance, in positions
    relative_reach: float


class Lists(Struct):
    postings: I64  # sorted, after a first of -1
    ends: I64  # [cell + 1]: the place of its last posting


class Accumulator(Struct):
    sums: I32  # [row]
    costs: F32  # [entry]: the postings that it would read, over its squared weight


class Banding(Struct):
    """LSH bands. A pair collides in a band if it agrees under the band's mask, and differs little in its signature."""

    words: I32  # [band]: the word to which its mask applies
    masks: I64
    signature_words: I32
    most_differences: int


class BitWeights(Struct):
    """A score is the constant, plus a weight for each bit that is set in the row, in the query, and in both."""

    constant: int
    stored: int
    query: int
    both: int


def by_precursors(precursors: Array, reaches: Array) -> Work:
    """Pair each row with every later one within its precursor tolerance (0: no precursor). Links have no values."""
    order = np.argsort(precursors, kind="stable")
    order = order[precursors[order] > 0]
    ordered = precursors[order]

    def run(first: int, end: int) -> Iterator[Links]:
        while first < end:
            queries = order[first:end]
            starts = np.searchsorted(ordered, precursors[queries] - reaches[queries])
            sizes = np.searchsorted(ordered, precursors[queries] + reaches[queries], "right") - starts
            offsets = offsets_of(sizes)
            count = min(int(np.searchsorted(offsets, PIECE)), len(queries))
            places = np.arange(offsets[count]) + np.repeat((starts - offsets[:-1])[:count], sizes[:count])
            links = Links(np.repeat(queries[:count], sizes[:count]), order[places])
            yield links.take(links.first < links.second)
            first += count

    return by_queries(len(order), run)


# Makes the kernel's query arrays of some rows. An engine may skip the block's rows before each of the given numbers.
Asker = Callable[[Array, Array], Sequence[Array]]

_SCANNED_ROWS = 8192  # in a block without an index; small, so that a query skips nearly all rows before it
_FIRST_K = 16


class _Block(NamedTuple):
    first: int
    end: int
    searcher: Searcher


def _blocks(engine: AnyEngine, records: Ragged, options: Options, *, indexed: bool) -> Iterator[_Block]:
    def block(first: int, end: int, source: SegmentData) -> _Block:
        segment = engine.select(engine.load(source), None, options.measure)
        return _Block(first, end, engine.searcher([[segment]], options))

    count = max(-(-len(records.data) // engine.largest_segment), -(-len(records) // SEGMENT_ROWS))
    step = -(-len(records) // count)
    for first in range(0, len(records), step):
        end = min(first + step, len(records))
        shape, parts = engine.build(records.slice(first, end)) if indexed else (None, ())
        if shape is not None:
            yield block(first, end, SegmentData.in_memory(records.slice(first, end), shape, parts))
            continue
        for start in range(first, end, _SCANNED_ROWS):
            stop = min(start + _SCANNED_ROWS, end)
            yield block(start, stop, SegmentData.in_memory(records.slice(start, stop)))


def _partners(block: _Block, ask: Asker, queries: Array, threshold: int, k: int) -> Iterator[Links]:
    """Yield the queries' partners in a block. A query that gets k hits is searched again with a larger k."""
    k = min(k, block.end - block.first)
    step = max(PIECE // k, 1)
    for start in range(0, len(queries), step):
        some = queries[start : start + step]
        found = block.searcher.run(ask(some, np.maximum(some + 1 - block.first, 0)), k, threshold)
        full = found.counts == (k if k < block.end - block.first else -1)
        first, second = some[found.queries], found.columns[REFERENCE] + block.first
        wanted = (second > first) & ~full[found.queries]
        yield Links(first[wanted], second[wanted], (found.columns[SCORE, wanted],))
        if full.any():
            yield from _partners(block, ask, some[full], threshold, 16 * k)


def by_search(
    engine: AnyEngine, records: Ragged, ask: Asker, options: Options, threshold: int, *, indexed: bool = True
) -> Work:
    """Plan the join. Links have a score in fixed point."""
    blocks = list(_blocks(engine, records, options, indexed=indexed))

    def run(first: int, end: int) -> Iterator[Links]:
        for block in blocks:
            yield from _partners(block, ask, np.arange(first, min(end, block.end - 1)), threshold, _FIRST_K)

    return by_queries(len(records), run)

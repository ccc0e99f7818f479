"""The join that serves any engine and score: index the rows in blocks, and let each row search those after it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index.engine import REFERENCE, SCORE, SEGMENT_ROWS, AnyEngine, Options, Searcher, SegmentData
from dshdb.index.joins.work import PIECE, Links, Work, by_queries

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


def work(
    engine: AnyEngine, records: Ragged, ask: Asker, options: Options, threshold: int, *, indexed: bool = True
) -> Work:
    """Plan the join. Links have a score in fixed point."""
    blocks = list(_blocks(engine, records, options, indexed=indexed))

    def run(first: int, end: int) -> Iterator[Links]:
        for block in blocks:
            yield from _partners(block, ask, np.arange(first, min(end, block.end - 1)), threshold, _FIRST_K)

    return by_queries(len(records), run)

"""The join of spectra by prefix filtering (as in All-Pairs), for any score that a cosine bounds. It misses no pair."""

from collections.abc import Iterator

import numpy as np

from dshdb.base.arrays import offsets_of
from dshdb.base.errors import InputError
from dshdb.index.joins import overlap_kernels as kernels
from dshdb.index.joins.state import CELLS, LEVEL_BITS, ROW_BITS, Accumulator, Lists, Overlap, PairBuffer
from dshdb.index.joins.work import PIECE, Links, Work, by_queries
from dshdb.index.sparse.layout import counts_at


def work(overlap: Overlap, least: float) -> Work:
    """Plan the search for pairs that may score at least `least`, which is above 0. Their links have no values."""
    rows = overlap.rows.count
    if rows >= 1 << ROW_BITS:
        raise InputError(f"{rows:,} rows are too many to join at once; choose fewer with a filter")
    counts = counts_at(np.asarray(overlap.rows.records), np.asarray(overlap.rows.offsets)[:-1])
    postings = np.full(1 + int(counts.sum()) * overlap.channels.bit_count(), -1)
    postings = postings[: 1 + kernels.spread(overlap, postings[1:])]
    postings.sort()
    lists = Lists(postings=postings, ends=offsets_of(np.bincount(postings[1:] >> ROW_BITS + LEVEL_BITS, None, CELLS)))
    longest = int(counts.max())

    def run(first: int, end: int) -> Iterator[Links]:
        while first < end:
            scratch = Accumulator(sums=np.zeros(rows, np.int32), costs=np.empty(longest, np.float32))
            queries, partners = np.empty((2, PIECE + rows), np.int64)
            found = PairBuffer(first=queries, second=partners)
            first, count = kernels.candidates(overlap, lists, min(least, 1.0), first, end, scratch, found)
            yield Links(queries[:count], partners[:count])

    return by_queries(rows, run)

"""The join of rows whose precursors are close."""

from collections.abc import Iterator

import numpy as np

from dshdb.base.arrays import Array, offsets_of
from dshdb.index.joins.work import PIECE, Links, Work, by_queries


def work(precursors: Array, reaches: Array) -> Work:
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

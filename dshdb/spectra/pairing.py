"""Kernels that compare training spectra."""

import math

import numpy as np

from dshdb.arrays import Array
from dshdb.index.jit import kernel, step
from dshdb.index.structs import Record


@step
def _match(entries: Record, stored: Record, query: Record, partner: Array) -> float:
    """Note the stored entry that each query entry matches, or -1. Returns the entropy similarity."""
    at, end, similarity = stored.first, stored.first + stored.count, 0.0
    for number in range(query.count):
        entry = entries[query.first + number]
        while at < end and entries[at].position < entry.position - entry.reach:
            at += 1
        partner[number] = at if at < end and entries[at].position <= entry.position + entry.reach else -1
        if partner[number] >= 0:
            a, b = entry.share, entries[at].share
            similarity += (a * math.log2(1 + b / a) + b * math.log2(1 + a / b)) / 2
            at += 1
    return similarity


@kernel
def most_similar(heads: Record, entries: Record, groups: Array, sources: Array, reach: int) -> Array:
    """For spectra sorted by group: the most similar of the same group and another source, among the `reach`
    on either side; -1 if none shares a peak."""
    best, partner = np.full(len(heads), -1), np.empty(len(entries), np.int64)
    for query in range(len(heads)):
        top = 0.0
        for stored in range(max(query - reach, 0), min(query + reach + 1, len(heads))):
            if groups[stored] == groups[query] and sources[stored] != sources[query]:
                similarity = _match(entries, heads[stored], heads[query], partner)
                if similarity > top:
                    top, best[query] = similarity, stored
    return best


@kernel
def count(heads: Record, entries: Record, pairs: Array, counts: Array) -> None:
    """Add up the symbol pairs of (stored, query) pairs."""
    partner = np.empty(len(entries), np.int64)
    for number in range(len(pairs)):
        stored, query = heads[pairs[number, 0]], heads[pairs[number, 1]]
        _match(entries, stored, query, partner)
        for at in range(stored.first, stored.first + stored.count):
            counts[entries[at].symbol, 0] += 1
        for at in range(query.count):
            symbol = entries[partner[at]].symbol if partner[at] >= 0 else 0
            counts[symbol, entries[query.first + at].symbol] += 1
            counts[symbol, 0] -= symbol > 0

"""A cache of posting lists cut down to the rows of a narrow filter. It is built after enough queries with that filter.

Such rows are searched exactly, before and after, so no result depends on when that happens.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.engine import Searcher
from dshdb.index.sparse.indexer import thin
from dshdb.index.sparse.state import CHUNK_ROWS, Channel, SparseSegment
from dshdb.jit.structs import aligned

_NARROW = 8  # a filter that keeps one row in this many, or fewer
_QUERIES = 256  # so many lose about as much time on the full lists as filtering the lists costs

Variants = Sequence[Sequence[SparseSegment]]


def is_narrow(allowed: int, rows: int) -> bool:
    return 0 < allowed * _NARROW <= rows


def padded_bias(terms: Array) -> Array:
    bias = aligned(-(-len(terms) // CHUNK_ROWS) * CHUNK_ROWS, np.float32)
    bias[: len(terms)] = terms
    bias[len(terms) :] = -np.inf
    return bias


def _channel(segment: SparseSegment, whole: Channel, numbers: Array) -> Channel:
    starts = np.empty(len(whole.starts), np.uint32)
    places = np.empty(len(whole.postings) + 1, np.uint32)  # only the pages that are needed are touched
    places = places[: thin(segment.rows, whole, starts, places)]
    postings = np.asarray(whole.postings)[places]
    return Channel(
        keys=whole.keys,
        starts=starts,
        postings=numbers[postings >> 8] << 8 | postings & 255,
        levels=np.asarray(whole.levels).reshape(-1, max(len(whole.postings), 1))[:, places].flatten(),
    )


def _filter_postings(segment: SparseSegment) -> SparseSegment:
    if not segment.narrow:
        return segment
    members = np.flatnonzero(np.unpackbits(np.asarray(segment.rows.allowed).view(np.uint8), bitorder="little"))
    numbers = np.zeros(segment.rows.count, np.uint32)
    numbers[members] = np.arange(len(members))
    return dataclasses.replace(
        segment,
        channels=[_channel(segment, channel, numbers) for channel in segment.channels],
        members=members.astype(np.int32),
        listed=len(members),
        listed_bias=padded_bias(np.asarray(segment.bias)[members]),
    )


def build_searcher(variants: Variants, make: Callable[[Variants], Searcher]) -> Searcher:
    searcher = make(variants)
    if any(segment.narrow for variant in variants for segment in variant):
        searcher.replace_after(_QUERIES, lambda: make([list(map(_filter_postings, variant)) for variant in variants]))
    return searcher

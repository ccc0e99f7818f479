"""The Tanimoto index: a transposed copy of the bits, in slices."""

import math
from collections.abc import Sequence

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import CorruptionError
from dshdb.index import topk
from dshdb.index.engine import (
    FLOATING_POINT,
    HEADER,
    IMPOSSIBLE,
    SCAN,
    SLAB_LEAD,
    SLICES,
    Contexts,
    Options,
    Parts,
    Rows,
    Searcher,
    SegmentData,
    Shape,
    list_allowed,
    restrict,
    to_rows,
)
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import (
    Words,
    as_i64,
    higher_bits,
    load,
    load_rest,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    store,
    word_sum,
)
from dshdb.jit.structs import I32, I64, U32, Span, Struct, absent, aligned

# What the Tanimoto kernels work with.
# The rows are sorted by their bit counts, and cut into tiles. A tile has a slice for each bit: the bitmap of its rows
# that have the bit. A query reads only the slices of its own bits, so a sparse fingerprint skips nearly all of the
# index.


GROUP_ROWS = 512  # whose bits fill a vector
TILE_GROUPS = 4
TILE_ROWS = TILE_GROUPS * GROUP_ROWS
PLANES = 18  # bits of a counter, for the longest fingerprint


class SliceSlab(Struct):
    words: I64  # [tile, bit, word]


class SlicedSegment(Struct):
    rows: Rows
    slabs: Span[SliceSlab] = absent()  # empty if the rows are to be scanned
    slab_tiles: int = 0
    places: U32 = absent()  # the rows, by bit count
    counts: I32 = absent()  # [group]: the least and the greatest bit count of its rows
    chosen: I32 = absent()  # the allowed rows, if they are few


class TanimotoContext(Struct):
    bits: I32  # of the query
    planes: I64  # [bit of a counter, word]


# Slicing fingerprints, and searching them.
# With a bits in the query, b in a row and c in both, the coefficient is c / (a + b - c). To reach t, a row needs c ≥
# t (a + b) / (1 + t). That rules out whole groups by their bit counts (Swamidass and Baldi, 2007). In the others,
# carry-save adders count c for 512 rows at once, and only the rows that reach the bound are scored.


_TILE_WORDS = TILE_ROWS // 64


@inlined
def _get_words(rows: Rows, row: int) -> I64:
    return as_i64(rows.records[row * rows.width : (row + 1) * rows.width])


@kernel
def fill_slices(rows: Rows, places: U32, words: I64) -> None:
    """Set the bits of these rows in tiles that are zeroed."""
    for place, row in enumerate(places):
        tile = words[place // TILE_ROWS * 8 * rows.width * _TILE_WORDS + place % TILE_ROWS // 64 :]
        for at, word in enumerate(_get_words(rows, row)):
            while word:
                tile[(64 * at + lowest_bit(word)) * _TILE_WORDS] |= 1 << (place & 63)
                word = higher_bits(word)


@inlined
def _score(query: I64, rows: Rows, row: int, leaders: TopK) -> None:
    words = _get_words(rows, row)
    both = either = repeat(0)
    for at in range(0, len(words), 8):
        ours, theirs = load_rest(query, at), load_rest(words, at)
        both = both + popcount(ours & theirs)
        either = either + popcount(ours ^ theirs ^ (ours & theirs))
    leaders.tally.scored += 1
    topk.offer_float(leaders, word_sum(both) / max(word_sum(either), 1), rows, row)


@inlined
def _add(sums: Words, first: Words, second: Words) -> tuple[Words, Words]:
    """Add three bits in each place, and return the carry and the sum."""
    return (sums & first) ^ ((sums ^ first) & second), sums ^ first ^ second


@inlined
def _carry(planes: I64, first: int, end: int, carry: Words) -> Words:
    for plane in range(8 * first, 8 * end, 8):
        before = load(planes, plane)
        store(planes, plane, before ^ carry)
        carry = before & carry
    return carry


@inlined
def _find_reaching(planes: I64, slices: I64, bits: I32, needed: int) -> Words:
    """Return a bit for each row of a group that has at least `needed` of the bits.

    The counters start so far below a power of two that they overflow exactly then.
    """
    depth = 3
    while 1 << depth < len(bits):
        depth += 1
    start = (1 << depth) - needed
    for plane in range(depth):
        store(planes, 8 * plane, -(start >> plane & 1))
    ones, twos, reached = load(planes, 0), load(planes, 8), repeat(0)
    for at in range(0, len(bits) - 3, 4):
        first, ones = _add(ones, load(slices, bits[at]), load(slices, bits[at + 1]))
        second, ones = _add(ones, load(slices, bits[at + 2]), load(slices, bits[at + 3]))
        fours, twos = _add(twos, first, second)
        reached = reached ^ _carry(planes, 2, depth, fours)
    store(planes, 0, ones)
    store(planes, 8, twos)
    for bit in bits[len(bits) & ~3 :]:
        reached = reached ^ _carry(planes, 0, depth, load(slices, bit))
    return reached


@inlined
def _count_needed(segment: SlicedSegment, group: int, count: int, leaders: TopK) -> int:
    """Return how many of the query's bits a row of the group must have, or -1 if none can have enough."""
    threshold = min(max(topk.read_threshold(leaders), 0.0), 2.0)
    needed = math.ceil(threshold * (count + max(segment.counts[2 * group], 0)) / (1 + threshold) - 1e-9)
    return needed if needed <= min(count, segment.counts[2 * group + 1]) else -1


@inlined
def _get_slices(segment: SlicedSegment, group: int) -> I64:
    tile = group // TILE_GROUPS
    start = tile % segment.slab_tiles * 8 * segment.rows.width * _TILE_WORDS
    return segment.slabs[tile // segment.slab_tiles].words[start + 8 * (group % TILE_GROUPS) :]


@step
def _search_group(
    setup: TanimotoContext, segment: SlicedSegment, query: I64, bits: I32, group: int, leaders: TopK
) -> None:
    needed = _count_needed(segment, group, len(bits), leaders)
    if needed < 0:
        return
    leaders.tally.buckets += len(bits)
    leaders.tally.postings += GROUP_ROWS
    planes, rows = setup.planes, segment.rows
    store(planes, 0, _find_reaching(planes, _get_slices(segment, group), bits, needed) if needed else repeat(-1))
    for at in range(8):
        word = planes[at]
        while word:
            place = GROUP_ROWS * group + 64 * at + lowest_bit(word)
            word = higher_bits(word)
            row = segment.places[place] if place < rows.count else rows.count
            if row < rows.count and topk.allowed(rows, row):
                _score(query, rows, row, leaders)


@step
def _search_slices(setup: TanimotoContext, segment: SlicedSegment, query: I64, bits: I32, leaders: TopK) -> None:
    """Start with the rows that have as many bits as the query, where the best are likely to be."""
    groups, start = len(segment.counts) // 2, 0
    while start < groups - 1 and segment.counts[2 * start + 1] < len(bits):
        start += 1
    for turn in range(groups):
        group = start + turn if start + turn < groups else groups - 1 - turn
        ahead = min(group + 2, groups - 1) if group >= start else max(group - 2, 0)
        if _count_needed(segment, ahead, len(bits), leaders) > 0:
            slices = _get_slices(segment, ahead)
            for bit in bits:
                prefetch(slices, bit)
        _search_group(setup, segment, query, bits, group, leaders)


@inlined
def _list_bits(query: I64, bits: I32) -> I32:
    """Return where the slice of each of the query's bits starts in a tile."""
    count = 0
    for at, word in enumerate(query):
        while word:
            bits[count] = (64 * at + lowest_bit(word)) * _TILE_WORDS
            count += 1
            word = higher_bits(word)
    return bits[:count]


@kernel
def search(
    setup: TanimotoContext,
    segments: Span[SlicedSegment],
    rows: Span[Rows],
    k: int,
    threshold: int,
    found: I64,
    queries: I64,
) -> None:
    words = len(setup.bits) // 64
    for number in range(len(queries) // words):
        query, output = queries[number * words : (number + 1) * words], found[number * (HEADER + 2 * k) :]
        bits = _list_bits(query, setup.bits)
        topk.start(output, k, threshold)
        leaders = topk.within(output, k, rows)
        leaders.tally.floor = IMPOSSIBLE
        for segment in segments:
            if segment.rows.allowed_count == 0:
                continue
            leaders.tally.routes |= SLICES if len(segment.slabs) else SCAN
            if len(segment.slabs):
                _search_slices(setup, segment, query, bits, leaders)
                continue
            for at in range(len(segment.chosen) if len(segment.chosen) else segment.rows.count):
                row = segment.chosen[at] if len(segment.chosen) else at
                if topk.allowed(segment.rows, row):
                    _score(query, segment.rows, row, leaders)
        topk.finish_floats(leaders)


_SLAB_BYTES = 1 << 25
_COUNTED_ROWS = 1 << 16
_LISTED_SHARE = 64  # a filter that keeps under one row in this many has them all scored


class TanimotoEngine:
    largest_segment = 1 << 33

    def __init__(self, length: int, *, indexed: bool) -> None:
        self.words = -(-length // 64)
        self._indexed = indexed
        self._tile_bytes = 8 * self.words * TILE_ROWS
        self._slab_tiles = max(_SLAB_BYTES // self._tile_bytes, 1)

    def pack(self, codes: Array) -> Array:
        """Pad packed bits to whole words."""
        table = np.zeros((len(codes), self.words), np.int64)
        table.view(np.uint8)[:, : codes.shape[1]] = codes
        return table

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        if len(records) < TILE_ROWS or not self._indexed:
            return None, ()
        table = records.data.view(np.uint64).reshape(-1, self.words)
        pieces = (table[first : first + _COUNTED_ROWS] for first in range(0, len(table), _COUNTED_ROWS))
        counts = np.concatenate([np.bitwise_count(piece).sum(1, dtype=np.int32) for piece in pieces])
        places = np.argsort(counts, kind="stable").astype("<u4")
        firsts = np.arange(0, len(places), GROUP_ROWS)
        ranges = counts[places[np.stack([firsts, np.minimum(firsts + GROUP_ROWS, len(places)) - 1], 1)]]
        return {"counts": ranges.astype("<i4").tobytes()}, self._slice(records, places)

    def _slice(self, records: Ragged, places: Array) -> Parts:
        yield "slices.rows", places
        step = self._slab_tiles * TILE_ROWS
        for number, first in enumerate(range(0, len(places), step)):
            some = places[first : first + step]
            slab = np.zeros(SLAB_LEAD + -(-len(some) // TILE_ROWS) * self._tile_bytes, np.uint8)
            fill_slices(to_rows(records), some, slab[SLAB_LEAD:].view(np.int64))
            yield f"slices.{number:04d}", slab

    def load(self, source: SegmentData) -> SlicedSegment:
        rows = source.to_rows()
        if not source.shape:
            return SlicedSegment(rows=rows)
        tiles, places = -(-rows.count // TILE_ROWS), source.postings("slices.rows").view("<u4")
        slabs = [source.postings(f"slices.{number:04d}")[SLAB_LEAD:] for number in range(-(-tiles // self._slab_tiles))]
        if len(places) != rows.count or sum(map(len, slabs)) != tiles * self._tile_bytes:
            raise CorruptionError("the index of a segment is damaged; `compact --rebuild` repairs it")
        return SlicedSegment(
            rows=rows,
            slabs=[SliceSlab(words=slab.view(np.int64)) for slab in slabs],
            slab_tiles=self._slab_tiles,
            places=places,
            counts=np.frombuffer(source.shape["counts"], "<i4"),
        )

    def select(self, segment: SlicedSegment, allowed: Array | None, measure: int) -> SlicedSegment:
        rows = restrict(segment.rows, allowed)
        if allowed is not None and rows.allowed_count * _LISTED_SHARE < segment.rows.count:
            return SlicedSegment(rows=rows, chosen=list_allowed(rows))
        return segment.replace(rows=rows)

    @forks.cached_property
    def _contexts(self) -> Contexts:
        size = 64 * self.words
        return Contexts(lambda: TanimotoContext(bits=np.empty(size, np.int32), planes=aligned(8 * PLANES, np.int64)))

    def searcher(self, variants: Sequence[Sequence[SlicedSegment]], options: Options) -> Searcher:
        segments = [one.replace(slabs=[]) if options.route == SCAN else one for one in variants[0]]
        return Searcher(search, self._contexts, [segments], SlicedSegment, scores=FLOATING_POINT)

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        return {"slices": 64 * self.words}, np.empty(0)

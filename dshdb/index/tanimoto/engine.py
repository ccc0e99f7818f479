"""The Tanimoto index: building a segment's slices, and making segments ready for the kernel. Searches are exact."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import CorruptionError
from dshdb.index.engine import (
    FLOATING_POINT,
    SCAN,
    SLAB_LEAD,
    Options,
    Parts,
    Searcher,
    SegmentData,
    Shape,
    apply_mask,
    to_rows,
)
from dshdb.index.tanimoto import kernels
from dshdb.index.tanimoto.state import GROUP_ROWS, PLANES, TILE_ROWS, SlicedSegment, SliceSlab, TanimotoContext
from dshdb.jit.structs import aligned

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
            kernels.fill_slices(to_rows(records), some, slab[SLAB_LEAD:].view(np.int64))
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

    def select(self, segment: SlicedSegment, mask: Array | None, measure: int) -> SlicedSegment:
        rows = apply_mask(segment.rows, mask)
        if mask is not None and rows.allowed_count * _LISTED_SHARE < len(mask):
            return SlicedSegment(rows=rows, chosen=np.flatnonzero(mask).astype(np.int32))
        return dataclasses.replace(segment, rows=rows)

    def searcher(self, variants: Sequence[Sequence[SlicedSegment]], options: Options) -> Searcher:
        def setup() -> TanimotoContext:
            return TanimotoContext(bits=np.empty(64 * self.words, np.int32), planes=aligned(8 * PLANES, np.int64))

        segments = [dataclasses.replace(one, slabs=[]) if options.route == SCAN else one for one in variants[0]]
        return Searcher(kernels.search, setup, [segments], SlicedSegment, scores=FLOATING_POINT)

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        return {"slices": 64 * self.words}, np.empty(0)

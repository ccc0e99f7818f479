"""The float index: building a segment's cells, and making segments ready for the kernel."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index.engine import (
    FLOATING_POINT,
    SCAN,
    Options,
    Parts,
    Rows,
    Searcher,
    SegmentData,
    Shape,
    apply_mask,
    to_rows,
)
from dshdb.index.floats import calibration, search, train
from dshdb.index.floats.calibration import Neighbours
from dshdb.index.floats.state import (
    BLOCK,
    CANDIDATES,
    COSINE,
    DOT,
    EUCLIDEAN,
    SPARSEST,
    TILE,
    Centroids,
    FloatContext,
    FloatSegment,
    Space,
    Sweep,
)
from dshdb.jit.structs import aligned

METRICS = {"cosine": COSINE, "dot": DOT, "euclidean": EUCLIDEAN}
_FEWEST_INDEXED = 256  # rows; fewer are scored as fast as a query is prepared for their codes
_LISTED_SHARE = (
    128  # a filter that keeps under one row in this many has them all scored, at what their codes would cost
)
_ESTIMATE_SHARE = 0.4  # of the misses that `recall` allows: the chance that the k-th row's estimate rules it out
_PROBING_RECALL = 0.999


def draw_signs(length: int) -> bytes:
    """Return the bits of a new database's rotation."""
    return np.random.default_rng(length).bytes(-(-length // 32) * 4)


class OpenFloats(NamedTuple):
    segment: FloatSegment
    shape: Shape | None

    @property
    def rows(self) -> Rows:
        return self.segment.rows


class FloatEngine:
    largest_segment = 1 << 33

    def __init__(self, metric: str, length: int, precision: str, signs: bytes) -> None:
        self.dtype = np.dtype(precision)
        flips = np.unpackbits(np.frombuffer(signs, np.uint8))
        factors = aligned(len(flips), np.float32)
        factors[:] = (1 - 2.0 * flips) * math.sqrt(0.5)
        self._space = Space(
            metric=METRICS[metric],
            length=length,
            stored=-(-length // 16) * 16,
            rotated=len(flips),
            halves=precision == "float16",
            signs=factors,
            stages=2 * (len(flips) - 1).bit_length(),
        )

    def pack(self, vectors: Array) -> Ragged:
        """Make records of validated vectors."""
        table = np.zeros((len(vectors), self._space.stored), self.dtype)
        table[:, : self._space.length] = vectors
        return Ragged.of_table(table)

    def unpack(self, records: Ragged) -> Array:
        """Return a view of the vectors, in their stored precision."""
        return records.data.view(self.dtype).reshape(-1, self._space.stored)[:, : self._space.length]

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        space, rows, everything = self._space, to_rows(records), np.arange(len(records))
        if shape is not None:
            cells, _ = train.assign(space, rows, shape, everything)
            return shape, train.encode(space, rows, shape, cells).to_parts()
        if len(records) < _FEWEST_INDEXED:
            return None, ()
        held_out = calibration.PROBES if len(records) >= calibration.FEWEST_ROWS else 0
        probes, others = np.split(np.random.default_rng(len(records)).permutation(len(records)), [held_out])
        shape = train.train_centroids(space, rows, others)
        partition = train.assign(space, rows, shape, everything)
        shape |= train.describe_lengths(space, shape, partition)
        codes = train.encode(space, rows, shape, partition.cells)
        if held_out:
            numbered = to_rows(records, Ragged.of_table(everything[:, None]))
            loaded = OpenFloats(train.open_codes(space, numbered, shape, codes), shape)
            vectors = self.unpack(records)[probes].astype(np.float32)
            search = functools.partial(self._find_neighbours, loaded, partition.cells)
            shape |= calibration.calibrate(len(records), probes, self._scale(vectors, 1.0, (COSINE,)), search)
        return shape, codes.to_parts()

    def _scale(self, vectors: Array, length: float, metrics: tuple[int, ...]) -> Array:
        """Bring vectors to a length, if the database has one of these metrics."""
        if self._space.metric not in metrics:
            return vectors.astype(np.float32)
        lengths = np.sqrt(np.square(vectors).sum(axis=1, keepdims=True))
        return np.where(lengths > 0, vectors * (length / np.maximum(lengths, 1e-30)), length).astype(np.float32)

    def _find_neighbours(
        self, loaded: OpenFloats, cells: Array, queries: Array, k: int, mask: Array | None
    ) -> Neighbours:
        space, segment = self._space, loaded.segment
        queries = self._scale(queries, segment.usual, (COSINE, DOT))
        searcher = self.searcher([[self.select(loaded, mask, 0)]], Options(_PROBING_RECALL))
        scores, rows = searcher.find_nearest(queries, k)
        lifted = segment.usual**2 + segment.greatest - 2 * scores
        distances = -scores if space.metric == EUCLIDEAN else np.sqrt(np.maximum(lifted, 0))
        keys = train.measure_cells(space, segment, queries)
        return Neighbours(rows, distances, np.take_along_axis(keys, cells[rows], 1) - keys.min(1, keepdims=True))

    def load(self, source: SegmentData) -> OpenFloats:
        if source.shape:
            return OpenFloats(train.load(self._space, source, source.shape), source.shape)
        return OpenFloats(FloatSegment(rows=source.to_rows(), centroids=Centroids()), None)

    def select(self, loaded: OpenFloats, mask: Array | None, measure: int) -> OpenFloats:
        if mask is None:
            return loaded
        segment = dataclasses.replace(loaded.segment, rows=apply_mask(loaded.rows, mask))
        if segment.rows.allowed_count < _FEWEST_INDEXED + len(mask) // _LISTED_SHARE:
            return loaded._replace(segment=dataclasses.replace(segment, chosen=np.flatnonzero(mask).astype(np.int32)))
        if loaded.shape:
            bits = np.packbits(np.append(mask, False).take(np.asarray(segment.places), mode="clip"), bitorder="little")
            counts = np.append(0, np.cumsum(np.bitwise_count(bits.view(np.uint16)), dtype=np.int32))
            sizes = np.diff(counts[np.asarray(segment.starts)]).astype(np.int32)
            segment = dataclasses.replace(segment, allowed=bits.view(np.int16), allowed_sizes=sizes)
        return loaded._replace(segment=segment)

    def _route(self, loaded: OpenFloats, options: Options) -> FloatSegment:
        segment, shape = loaded
        if not shape or options.recall == 1 or options.route == SCAN or len(segment.chosen):
            return segment
        kept = max(segment.rows.allowed_count, 1) / segment.rows.count
        reaches = calibration.choose_reaches(shape, options.recall, kept * max(kept, SPARSEST))
        return dataclasses.replace(segment, reaches=reaches)

    def searcher(self, variants: Sequence[Sequence[OpenFloats]], options: Options) -> Searcher:
        space, segments = self._space, [self._route(loaded, options) for loaded in variants[0]]
        cells = max((segment.centroids.count for segment in segments if len(segment.reaches)), default=0)
        room = CANDIDATES + BLOCK if cells else 0

        def setup() -> FloatContext:
            sweep = Sweep(
                tables=aligned(4 * space.rotated, np.uint8),
                ring=np.empty(cells + 1, np.int32),
                estimates=np.empty(room, np.float32),
                bounds=np.empty(room, np.float32),
                candidates=np.empty(room, np.int32),
                batch=np.empty(room, np.int32),
                lanes=np.empty(2 * BLOCK, np.float32),
            )
            return FloatContext(
                space=space,
                spreads=-NormalDist().inv_cdf(max(_ESTIMATE_SHARE * (1 - options.recall), 1e-12)),
                patterns=_PATTERNS,
                queries=aligned(TILE * space.stored, np.float32),
                squares=np.empty(TILE),
                encoded=train.new_encoded(space, cells),
                sweep=sweep,
            )

        return Searcher(search.search, setup, [segments], FloatSegment, scores=FLOATING_POINT)

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        segment, _ = self.load(source)
        return {"cells": segment.centroids.count}, np.asarray(segment.sizes)


_PATTERNS = (1 - 2 * (np.arange(16) >> np.arange(4)[:, None] & 1)).astype(np.float32)

"""The float index: building a segment's cells, and making segments ready for the kernel."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index import bitsets
from dshdb.index.engine import (
    FLOATING_POINT,
    SCAN,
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
from dshdb.index.floats import calibration, search, train
from dshdb.index.floats.calibration import Neighbours
from dshdb.index.floats.state import (
    BATCH,
    BLOCK,
    COSINE,
    DOT,
    EUCLIDEAN,
    SPARSEST,
    TILE,
    WAITING_BLOCKS,
    Centroids,
    FloatContext,
    FloatSegment,
    Space,
    Sweep,
    WaitingCodes,
)
from dshdb.index.floats.train import Partition
from dshdb.jit.structs import aligned

METRICS = {"cosine": COSINE, "dot": DOT, "euclidean": EUCLIDEAN}
_FEWEST_INDEXED = 256  # rows; fewer are scored as fast as a query is prepared for their codes
# A filter that keeps under one row in this many has them all scored, at what their codes would cost.
_LISTED_SHARE = 128
_ESTIMATE_SHARE = 0.4  # of the misses that `recall` allows: the chance that the k-th row's estimate rules it out
_KEPT_STEP = 1.1  # the share of rows that a filter keeps is rounded down to a power of this
_KNOWN_REACHES = 256
_PROBING_RECALL = 0.999


def draw_signs(length: int) -> bytes:
    """Return the bits of a new database's rotation."""
    return np.random.default_rng(length).bytes(-(-length // 32) * 4)


class OpenFloats(NamedTuple):
    segment: FloatSegment
    shape: Shape | None
    reaches: dict[tuple[float, int], Array]  # those worked out so far, by the recall and the share of rows kept

    @property
    def rows(self) -> Rows:
        return self.segment.rows


def _new_contexts(space: Space, cells: int, rows: int, recall: float) -> Contexts:
    def make() -> FloatContext:
        sweep = Sweep(
            tables=aligned(4 * space.rotated, np.uint8),
            ring=np.empty(cells + 1, np.int32),
            seen=np.empty(rows // 64 + 9, np.int64),
            batch=np.empty(BATCH, np.int32),
            candidates=WaitingCodes(
                estimates=aligned(BLOCK * WAITING_BLOCKS, np.float32),
                bounds=aligned(BLOCK * WAITING_BLOCKS, np.float32),
                blocks=np.empty(WAITING_BLOCKS, np.int32),
            ),
        )
        return FloatContext(
            space=space,
            spreads=-NormalDist().inv_cdf(max(_ESTIMATE_SHARE * (1 - recall), 1e-12)),
            patterns=_PATTERNS,
            queries=aligned(TILE * space.stored, np.float32),
            squares=np.empty(TILE),
            alike=np.zeros(TILE, np.int32),
            encoded=train.new_encoded(space, cells),
            sweep=sweep,
        )

    return Contexts(make)


class FloatEngine:
    largest_segment = 1 << 33

    def __init__(self, metric: str, length: int, precision: str, signs: bytes, *, twice: bool) -> None:
        self._twice = twice  # whether a large segment has each row's code in a second cell too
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
        self._contexts = lru_cache(4)(partial(_new_contexts, self._space))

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
            partition = train.assign(space, rows, shape, everything, twice="copies" in shape)
            return shape, train.encode(space, rows, shape, partition).to_parts()
        if len(records) < _FEWEST_INDEXED:
            return None, ()
        is_large = len(records) >= calibration.FEWEST_ROWS
        shuffled = np.random.default_rng(len(records)).permutation(len(records))
        held_out, trained = np.split(shuffled, [len(records) // calibration.HELD_OUT_SHARE * is_large])
        shape = train.train_centroids(space, rows, trained)
        partition = train.assign(space, rows, shape, everything, twice=is_large and self._twice)
        shape |= train.describe_lengths(space, shape, partition)
        if is_large:
            shape |= self._calibrate(records, shape, partition, held_out)
        codes = train.encode(space, rows, shape, partition)
        if len(partition.seconds):
            shape["copies"] = int(codes.sizes.sum()) - len(records)
        return shape, codes.to_parts()

    def _calibrate(self, records: Ragged, shape: Shape, partition: Partition, held_out: Array) -> Shape:
        """The probes read every cell, so they get codes without the second copies."""
        rows = SegmentData.in_memory(records).to_rows()
        codes = train.encode(self._space, rows, shape, partition._replace(seconds=partition.seconds[:0]))
        loaded = OpenFloats(train.open_codes(self._space, rows, shape, codes), shape, {})
        probes = calibration.draw_probes(held_out, partition.residuals, partial(self._read_queries, records))
        return calibration.calibrate(len(records), probes, partial(self._find_neighbours, loaded, partition))

    def _read_queries(self, records: Ragged, rows: Array) -> Array:
        return self._scale(self.unpack(records)[rows], 1.0, (COSINE,))

    def _scale(self, vectors: Array, length: float, metrics: tuple[int, ...]) -> Array:
        """Bring vectors to a length, if the database has one of these metrics."""
        if self._space.metric not in metrics:
            return vectors.astype(np.float32)
        lengths = np.sqrt(np.square(vectors).sum(axis=1, keepdims=True))
        return np.where(lengths > 0, vectors * (length / np.maximum(lengths, 1e-30)), length).astype(np.float32)

    def _find_neighbours(
        self, loaded: OpenFloats, partition: Partition, queries: Array, k: int, mask: Array | None
    ) -> Neighbours:
        space, segment = self._space, loaded.segment
        queries = self._scale(queries, segment.usual, (COSINE, DOT))
        searcher = self.searcher(
            [[self.select(loaded, None if mask is None else bitsets.from_mask(mask), 0)]], Options(_PROBING_RECALL)
        )
        scores, rows = searcher.find_nearest(queries, k)
        lifted = segment.usual**2 + segment.greatest - 2 * scores
        distances = -scores if space.metric == EUCLIDEAN else np.sqrt(np.maximum(lifted, 0))
        keys = train.measure_cells(space, segment, queries)
        own = [np.take_along_axis(keys, cells[rows], 1) for cells in (partition.cells, partition.seconds) if len(cells)]
        return Neighbours(rows, distances, np.min(own, 0) - keys.min(1, keepdims=True))

    def load(self, source: SegmentData) -> OpenFloats:
        if source.shape:
            return OpenFloats(train.load(self._space, source, source.shape), source.shape, {})
        return OpenFloats(_UNINDEXED.replace(rows=source.to_rows()), None, {})

    def select(self, loaded: OpenFloats, allowed: Array | None, measure: int) -> OpenFloats:
        if allowed is None:
            return loaded
        segment, shape, reaches = loaded
        rows = restrict(segment.rows, allowed)
        if rows.allowed_count < _FEWEST_INDEXED + segment.rows.count // _LISTED_SHARE:
            return OpenFloats(segment.replace(rows=rows, chosen=list_allowed(rows)), None, reaches)
        lanes = np.zeros(len(segment.places) // BLOCK, np.int32)
        return OpenFloats(segment.replace(rows=rows, allowed=lanes), shape, reaches)

    def _route(self, loaded: OpenFloats, options: Options) -> FloatSegment:
        segment, shape, known = loaded
        if not shape or options.recall == 1 or options.route == SCAN:
            return segment
        steps = math.ceil(-math.log(max(segment.rows.allowed_count, 1) / segment.rows.count, _KEPT_STEP) - 0.05)
        if (reaches := known.get((options.recall, steps))) is None:
            if len(known) > _KNOWN_REACHES:
                known.clear()
            kept = _KEPT_STEP**-steps
            reaches = calibration.choose_reaches(shape, options.recall, kept * max(kept, SPARSEST))
            known[options.recall, steps] = reaches
        return segment.replace(reaches=reaches)

    def searcher(self, variants: Sequence[Sequence[OpenFloats]], options: Options) -> Searcher:
        segments = [self._route(loaded, options) for loaded in variants[0]]
        cells = max([0, *(segment.centroids.count for segment in segments)])
        rows = max([0, *(segment.rows.count for segment in segments if segment.centroids.count)])
        contexts = self._contexts(cells, rows, options.recall)
        return Searcher(search.search, contexts, [segments], FloatSegment, scores=FLOATING_POINT)

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        segment = self.load(source).segment
        return {"cells": segment.centroids.count}, np.asarray(segment.sizes)


_PATTERNS = (1 - 2 * (np.arange(16) >> np.arange(4)[:, None] & 1)).astype(np.float32)
_UNINDEXED = FloatSegment(rows=to_rows(Ragged.of([])), centroids=Centroids())

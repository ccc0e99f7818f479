"""The dense index: packing vectors, choosing and building a segment's route, and making segments ready for the
kernels."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index.dense import indexer, layout, planner, search, tables
from dshdb.index.dense.ivf import early_stop, train
from dshdb.index.dense.layout import (
    Cells,
    Centres,
    DenseContext,
    DenseParams,
    DenseSegment,
    Hashing,
    Packer,
    Packing,
    Walk,
)
from dshdb.index.engine import (
    CELLS,
    FOREST,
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
from dshdb.jit.structs import pad
from dshdb.theory.noise import Metric

_FEWEST_INDEXED = 1024  # rows; no forest beats a scan of fewer
_SAMPLE_ROWS = 192  # rows that are sampled to measure how much a segment clusters
_SAMPLE_SYMBOLS = 1 << 23
_TURNED_BYTES = 3 << 20  # a scan of more waits for memory, and gains little from a transposed copy
_LISTED_SHARE = 16  # a filter that keeps under one row in this many is followed as a list, with prefetch


class DenseSettings(NamedTuple):
    """The settings that are fixed when a dense database is created. The field names are keys on disk."""

    shuffle: bytes
    sides: bytes
    index_bytes: int
    cells: bool = False  # whether its segments may use IVF
    packed: bool = False
    second_cells: bool = False  # whether a row may lie in two

    @staticmethod
    def new(joint: Array, length: int, index_bytes: int | None, packed: bool = False) -> "DenseSettings":
        width = layout.width_for(len(joint), length)
        return DenseSettings(
            shuffle=np.random.default_rng(length)
            .permutation(length // 8 if packed else length)
            .astype("<i4")
            .tobytes(),
            sides=planner.classes_of(joint, 2).tobytes(),
            index_bytes=planner.default_budget(width) if index_bytes is None else index_bytes,
            cells=joint.shape == (2, 2),
            packed=packed,
            second_cells=joint.shape == (2, 2),
        )


class OpenSegment(NamedTuple):
    segment: DenseSegment
    shape: Shape | None

    @property
    def rows(self) -> Rows:
        return self.segment.rows


class DenseEngine:
    largest_segment = 1 << 33

    def __init__(self, metric: Metric, settings: DenseSettings) -> None:
        self.packing = Packing(np.frombuffer(settings.shuffle, "<i4"), len(metric.joint), settings.packed)
        self._joint = metric.joint
        self._budget = settings.index_bytes
        self._length = self.packing.length
        self._with_cells = settings.cells and metric.skew <= train.MOST_SKEW and self._budget >= self.packing.width + 4
        self._twice = settings.second_cells and self._budget >= 2 * (self.packing.width + 4)
        sides = np.frombuffer(settings.sides, np.uint8)
        self._packer = Packer(
            length=self._length,
            words=self.packing.words,
            planes=self.packing.planes,
            shuffle=self.packing.shuffle,
            sides=pad(sides),
            by_bytes=settings.packed,
        )
        self._noise = functools.lru_cache(8)(functools.partial(tables.NoiseTables, metric, sides, self._length))
        self._weights = functools.cache(functools.partial(tables.build_weights, metric, self._packer))
        self._plans: dict[tuple[int, float], planner.ForestPlan | None] = {}

    def pack(self, vectors: Array) -> Ragged:
        """Pack validated symbols, or packed bits, into records."""
        records = Ragged.of_table(np.zeros((len(vectors), self.packing.width), np.uint8))
        indexer.pack(self._packer, vectors, to_rows(records), np.zeros(64 * self.packing.words, np.uint8))
        return records

    def plan(self, rows: int, crowded: float = 1.0) -> planner.ForestPlan | None:
        """Return the best bands for a segment of this size, or None if a scan is about as fast."""
        if rows < _FEWEST_INDEXED:
            return None
        spare = max(rows.bit_length() - 4, 0)
        rows = rows >> spare << spare  # segments that are alike share a plan
        crowded = round(crowded * 20) / 20
        if (key := (rows, crowded)) not in self._plans:
            random_pass = self._noise(0.0).random_pass
            plan = planner.best_plan(self._joint, self._length, rows, self._budget, random_pass, crowded)
            self._plans[key] = plan if plan and planner.worthwhile(plan, self._joint, self._length, rows) else None
        return self._plans[key]

    def _forest_pays(self, plan: planner.ForestPlan, rows: int) -> bool:
        """Without a match floor, only a query with a near copy can use a forest, so it must save such a query more."""
        has_floor = self._noise(0.0).noise.has_floor
        return has_floor or rows * planner.cell_cost(self._length) > plan.cost + planner.LEAST_SAVING

    def _crowding(self, records: Ragged) -> float:
        chosen = np.linspace(0, len(records) - 1, min(_SAMPLE_ROWS, _SAMPLE_SYMBOLS // self._length)).astype(np.int64)
        sample = self.packing.symbols_of(records.data.reshape(-1, records.width)[chosen])
        return planner.measure_crowding(sample, self._joint)

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        table = records.data.reshape(-1, records.width)
        cells = None
        if shape is None and len(records) >= _FEWEST_INDEXED:
            plan = self.plan(len(records), self._crowding(records))
            if self._with_cells and (
                choice := early_stop.try_ivf(table, _nearest, has_forest=plan is not None, twice=self._twice)
            ):
                shape, cells = choice
            elif plan and self._forest_pays(plan, len(records)):
                shape = indexer.drawn(plan, self._length, len(records))
        if shape is None:
            return None, ()
        if not _has_cells(shape):
            return shape, indexer.to_parts(self._packer, records, shape)
        weights = early_stop.read_centroids(shape, records.width)
        if cells is None:
            cells = train.assign_cells(weights, table, twice="copies" in shape)
        return shape, train.to_parts(weights, table, cells)

    def load(self, source: SegmentData) -> OpenSegment:
        segment = DenseSegment(rows=source.to_rows(), hashing=_NO_HASHING, walk=_NO_WALK, cells=_NO_CELLS)
        if self.packing.planes == 1 and len(source.records.data) <= _TURNED_BYTES and self._weights().flip:
            segment = segment.replace(turned=layout.turn(source.records))
        if (shape := source.shape) and _has_cells(shape):
            weights = early_stop.read_centroids(shape, source.records.width)
            cells = train.load_cells(source, weights, shape["familiar"], shape.get("copies", 0))
            segment = segment.replace(cells=cells)
        elif shape:
            segment = segment.replace(
                hashing=indexer.hashing_of(shape),
                bands=indexer.load_bands(source, shape),
                forest_cost=shape["cost"],
            )
        return OpenSegment(segment, shape)

    def select(self, loaded: OpenSegment, allowed: Array | None, measure: int) -> OpenSegment:
        if allowed is None:
            return loaded
        segment = loaded.segment.replace(rows=restrict(loaded.rows, allowed))
        if segment.rows.allowed_count * _LISTED_SHARE < segment.rows.count:
            segment = segment.replace(chosen=list_allowed(segment.rows))
        return loaded._replace(segment=segment)

    def _routed(self, loaded: OpenSegment, options: Options, choices: DenseParams) -> DenseSegment:
        """Return the segment with the probe order or stopping radii that its route needs for these options."""
        segment, shape = loaded
        rows = segment.rows
        if len(segment.bands):
            return segment.replace(walk=self._noise(options.epsilon).walk(segment.hashing))
        if not (shape and rows.allowed_count and options.miss):
            return segment
        scan = rows.allowed_count * (choices.score_cost if len(segment.chosen) else choices.batch_cost)
        affordable = (scan / choices.cell_cost - segment.cells.centres.count) / rows.count
        kept = rows.allowed_count / rows.count
        reach = early_stop.choose_radii(shape, options.recall, kept, math.inf if options.route else affordable)
        return segment.replace(reach=reach * (1 + options.epsilon))

    def searcher(self, variants: Sequence[Sequence[OpenSegment]], options: Options) -> Searcher:
        choices = DenseParams(
            route=options.route,
            allowed_miss=options.miss,
            scan_cost=planner.scan_cost(self._joint, self._length),
            score_cost=planner.score_cost(self._joint, self._length),
            batch_cost=planner.batch_cost(self._joint, self._length),
            cell_cost=planner.cell_cost(self._length),
        )
        segments = [self._routed(loaded, options, choices) for loaded in variants[0]]
        weights = self._weights()

        def setup() -> DenseContext:
            return DenseContext(
                packer=self._packer,
                weights=weights,
                noise=self._noise(options.epsilon).noise,
                choices=choices,
                tile=tables.new_tile(self._packer, weights),
                probe=tables.new_probe(self._packer, segments),
                shortlist=tables.new_shortlist(self._packer, segments),
                columns=tables.new_columns(self._packer, weights),
            )

        routes = 0
        for segment in segments if options.miss and options.route != SCAN else ():
            routes |= FOREST if len(segment.bands) else CELLS if len(segment.reach) else 0
        return Searcher(search.select_kernel(routes, bool(weights.unit)), Contexts(setup), [segments], DenseSegment)

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        segment, _ = self.load(source)
        if count := segment.cells.centres.count:
            return {"cells": count}, np.diff(np.asarray(segment.cells.starts, np.int64))
        lengths = [np.diff(np.asarray(band.starts, np.int64)) for band in segment.bands[:4]]
        facts: dict[str, object] = {
            "bands": len(segment.bands),
            "depth": segment.hashing.depth,
            "classes": segment.hashing.class_count,
            "buckets": len(lengths[0]),
        }
        return facts, np.concatenate(lengths)


_NO_HASHING = Hashing()
_NO_WALK = Walk()
_NO_CELLS = Cells(centres=Centres())


def _has_cells(shape: Shape) -> bool:
    return "centres" in shape


@functools.lru_cache(4)
def _of_records(width: int) -> DenseEngine:
    """Return a Hamming engine that takes records of this width as queries."""
    return DenseEngine(
        Metric.hamming(), DenseSettings(np.arange(width, dtype="<i4").tobytes(), b"\0\1", 0, packed=True)
    )


def _nearest(table: Array, queries: Array, k: int) -> tuple[Array, Array]:
    engine = _of_records(table.shape[1])
    loaded = engine.load(SegmentData.in_memory(Ragged.of_table(table)))
    scores, rows = engine.searcher([[loaded]], Options()).find_nearest(queries, k)
    return -scores, rows

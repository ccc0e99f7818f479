"""The dense index: packing vectors, building a segment's bands, and making segments ready for the kernels."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import forks, progress
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import CorruptionError
from dshdb.index.dense import layout, planner, tables
from dshdb.index.dense.layout import Packing
from dshdb.index.dense.state import Band, Choices, Hashing, Packer, Segment, Setup, Walk
from dshdb.index.engine import Options, Parts, Searcher, Shape, Source, masked, rows_of
from dshdb.index.machine.structs import padded
from dshdb.theory import alphabets

_FEWEST_INDEXED = 1024  # rows; no forest beats a scan of fewer
_BUILD_BYTES = 1 << 28  # for the keys and signatures of the bands that one pass over the vectors serves
_SAMPLE_ROWS = 192  # that show how much a segment's rows cluster
_SAMPLE_SYMBOLS = 1 << 23
_LISTED_SHARE = 16  # a filter that keeps under one row in this many is followed as a list, with prefetch


class DenseSettings(NamedTuple):
    """What a dense database fixes when it is made. The names are those that it stores."""

    shuffle: bytes
    sides: bytes
    index_bytes: int

    @staticmethod
    def new(joint: Array, length: int, index_bytes: int | None) -> "DenseSettings":
        width = layout.width_for(len(joint), length)
        return DenseSettings(
            shuffle=np.random.default_rng(length).permutation(length).astype("<i4").tobytes(),
            sides=alphabets.classes_of(joint, 2).tobytes(),
            index_bytes=planner.default_budget(width) if index_bytes is None else index_bytes,
        )


class DenseEngine:
    largest_segment = 1 << 33

    def __init__(self, joint: Array, tilts: Array | None, settings: DenseSettings) -> None:
        self.packing = Packing(np.frombuffer(settings.shuffle, "<i4"), len(joint))
        self._joint = joint
        self._budget = settings.index_bytes
        self._length = len(self.packing.shuffle)
        sides = np.frombuffer(settings.sides, np.uint8)
        self._packer = Packer(
            length=self._length,
            words=self.packing.words,
            planes=self.packing.planes,
            shuffle=self.packing.shuffle,
            sides=padded(sides),
        )
        self._noise = functools.lru_cache(8)(functools.partial(tables.NoiseTables, joint, sides, self._length, tilts))
        self._weights = functools.cache(functools.partial(tables.weights_for, joint, self._packer))
        self._plans: dict[tuple[int, float], planner.Plan | None] = {}

    def pack(self, vectors: Array) -> Ragged:
        """Records of checked symbols."""
        with forks.held_off():
            from dshdb.index.dense import building

        records = Ragged.of_table(np.empty((len(vectors), self.packing.width), np.uint8))
        building.pack(self._packer, vectors, rows_of(records), np.zeros(64 * self.packing.words, np.uint8))
        return records

    def plan(self, rows: int, crowded: float = 1.0) -> planner.Plan | None:
        """The best bands for a segment of this size; None if a scan is about as fast."""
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

    def _crowding(self, records: Ragged) -> float:
        chosen = np.linspace(0, len(records) - 1, min(_SAMPLE_ROWS, _SAMPLE_SYMBOLS // self._length)).astype(np.int64)
        sample = self.packing.unpack(records.data.reshape(-1, records.width)[chosen])
        return planner.crowding(sample, self._joint)

    def _draw(self, plan: planner.Plan, rows: int) -> Shape:
        """Choose each band's positions.

        They are drawn with replacement, which makes bands independent for any one pair, however short the vectors.
        """
        random = np.random.default_rng(rows)
        whole_words = max(1, self._length // 64)
        words = np.resize(random.permutation(whole_words), plan.bands)
        apart = 64 if whole_words >= 4 else 0  # a signature tells more if it shares no position with its bucket
        positions = random.integers(self._length - apart, size=(plan.bands, plan.depth))
        positions[positions >= 64 * words[:, None]] += apart
        if plan.hashed:
            multipliers = random.integers(plan.buckets, size=plan.depth)
        else:
            multipliers = (int(plan.classes.max()) + 1) ** np.arange(plan.depth)[::-1]
        return {
            "depth": plan.depth,
            "buckets": plan.buckets,
            "hashed": plan.hashed,
            "kappa": plan.kappa,
            "cost": plan.cost,
            "classes": plan.classes.tobytes(),
            "positions": positions.astype("<i4").tobytes(),
            "multipliers": multipliers.astype("<i8").tobytes(),
            "words": words.astype("<i4").tobytes(),
        }

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        if shape is None and len(records) >= _FEWEST_INDEXED:
            plan = self.plan(len(records), self._crowding(records))
            shape = self._draw(plan, len(records)) if plan else None
        return shape, self._bands(records, shape) if shape else ()

    def _bands(self, records: Ragged, shape: Shape) -> Iterator[tuple[str, Array]]:
        with forks.held_off():
            from dshdb.index.dense import building

        rows = rows_of(records)
        hashing = _hashing_of(shape)
        count = len(hashing.signature_words)
        group = min(max(_BUILD_BYTES // (12 * rows.count), 3), count)
        keys = np.empty((group, rows.count), np.int32)
        signatures = np.empty((group, rows.count), np.int64)
        for first in range(0, count, group):
            end = min(first + group, count)
            building.extract(self._packer, rows, hashing, first, end, keys, signatures)
            for band in range(first, end):
                content = np.zeros(layout.band_size(rows.count, shape["buckets"]), np.uint8)
                building.fill(keys[band - first], signatures[band - first], _band_in(content, rows.count))
                yield f"{band:04d}", content
                progress.report("building bands", band + 1, count)

    def load(self, source: Source) -> Segment:
        rows = rows_of(source.records, source.ids)
        if (shape := source.shape) is None:
            return Segment(rows=rows, hashing=_NO_HASHING, walk=_NO_WALK)
        hashing = _hashing_of(shape)
        contents = [source.postings(f"{band:04d}") for band in range(len(hashing.signature_words))]
        if any(len(content) != layout.band_size(rows.count, shape["buckets"]) for content in contents):
            raise CorruptionError("a band has the wrong size; `compact --rebuild` repairs it")
        bands = [_band_in(content, rows.count) for content in contents]
        return Segment(rows=rows, hashing=hashing, walk=_NO_WALK, bands=bands, forest_cost=shape["cost"])

    def select(self, segment: Segment, mask: Array | None, measure: int) -> Segment:
        if mask is None:
            return segment
        rows = masked(segment.rows, mask)
        if rows.allowed_count * _LISTED_SHARE < len(mask):
            return dataclasses.replace(segment, rows=rows, chosen=np.flatnonzero(mask).astype(np.int32))
        return dataclasses.replace(segment, rows=rows)

    def searcher(self, variants: Sequence[Sequence[Segment]], options: Options) -> Searcher:
        with forks.held_off():
            from dshdb.index.dense import search

        noise = self._noise(options.epsilon)
        segments = [
            dataclasses.replace(segment, walk=noise.walk(segment.hashing)) if len(segment.bands) else segment
            for segment in variants[0]
        ]
        choices = Choices(
            route=options.route,
            allowed_miss=options.miss,
            scan_cost=planner.scan_cost(self._joint, self._length),
            score_cost=planner.score_cost(self._joint, self._length),
        )

        def setup() -> Setup:
            return Setup(
                packer=self._packer,
                weights=self._weights(),
                noise=noise.noise,
                choices=choices,
                tile=tables.new_tile(self._packer, self._joint.shape[1]),
                probe=tables.new_probe(self._packer, segments),
                columns=tables.new_columns(self._packer),
            )

        return Searcher(search.search, setup, [segments], Segment)

    def describe(self, source: Source) -> tuple[dict[str, object], Array]:
        segment = self.load(source)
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


def _hashing_of(shape: Shape) -> Hashing:
    return Hashing(
        depth=shape["depth"],
        key_mask=shape["buckets"] - 1 if shape["hashed"] else -1,
        class_count=max(shape["classes"]) + 1,
        classes=padded(np.frombuffer(shape["classes"], np.uint8)),
        positions=np.frombuffer(shape["positions"], "<i4"),
        multipliers=np.frombuffer(shape["multipliers"], "<i8"),
        signature_words=np.frombuffer(shape["words"], "<i4"),
        kappa=shape["kappa"],
    )


def _band_in(content: Array, rows: int) -> Band:
    return Band(
        signatures=content[: 8 * (rows + 8)].view("<i8"),
        rows=content[8 * rows : 12 * rows].view("<u4"),
        starts=content[12 * rows : -64].view("<u4"),
    )

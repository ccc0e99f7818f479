"""The dense index: from a model and a segment's rows to the tables that the kernels read."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dshdb import forks, progress
from dshdb.arrays import Array, Ragged, ignoring_underflow
from dshdb.errors import CorruptionError
from dshdb.index.dense import layout, planner, signature
from dshdb.index.dense.layout import NEVER, SEGMENT, SETUP, Packing
from dshdb.index.engine import IMPOSSIBLE, Options, Searcher, Shape, Source, bits_of
from dshdb.index.structs import Struct, address, aligned, frozen, padded
from dshdb.theory import alphabets, capped, noise
from dshdb.theory.model import Model
from dshdb.theory.noise import LEVELS
from dshdb.theory.weights import Weights

_FEWEST_INDEXED = 1024  # rows; no forest beats a scan of fewer
_BUILD_BYTES = 1 << 28  # for the keys and signatures of the bands that one pass over the vectors serves
_SAMPLE_ROWS, _SAMPLE_SYMBOLS = 192, 1 << 23
_TILE_BYTES = 1 << 18
_LISTED_SHARE = 16  # a filter that keeps under one row in this many is followed as a list, with prefetch


def new_settings(model: Model, length: int, index_bytes: int | None) -> dict[str, Any]:
    width = layout.width_for(len(model.joint), length)
    return {
        "shuffle": np.random.default_rng(length).permutation(length).astype("<i4").tobytes(),
        "sides": alphabets.classes_of(model.joint, 2).tobytes(),
        "index_bytes": planner.default_budget(width) if index_bytes is None else index_bytes,
    }


class DenseEngine:
    largest_segment = 1 << 33

    def __init__(self, model: Model, settings: dict[str, Any]) -> None:
        self._model, self._joint, self._budget = model, model.joint, settings["index_bytes"]
        self.packing = Packing(np.frombuffer(settings["shuffle"], "<i4"), len(self._joint))
        self._sides = np.frombuffer(settings["sides"], np.uint8)
        self._length = len(self.packing.shuffle)
        self._vectors = Struct(
            SETUP, length=self._length, words=self.packing.words, planes=self.packing.planes,
            symbols=self._joint.shape[1], shuffle=self.packing.shuffle, sides=padded(self._sides),
        )  # fmt: skip
        self._noise = functools.lru_cache(8)(functools.partial(_noise_tables, model, self._sides, self._length))
        self._plans: dict[tuple[int, float], planner.Plan | None] = {}

    def pack(self, vectors: Array) -> Ragged:
        """Records of checked symbols."""
        with forks.held_off():
            from dshdb.index.dense import building

        records = np.empty((len(vectors), self.packing.width), np.uint8)
        building.pack(self._vectors.array, frozen(vectors), records, np.zeros(64 * self.packing.words, np.uint8))
        return Ragged.of_table(records)

    def plan(self, rows: int, crowded: float = 1.0) -> planner.Plan | None:
        """The best bands for a segment of this size; None if a scan is about as fast."""
        if rows < _FEWEST_INDEXED:
            return None
        spare = max(rows.bit_length() - 4, 0)
        key = rows, crowded = rows >> spare << spare, round(crowded * 20) / 20  # segments that are alike share a plan
        if key not in self._plans:
            random_pass = self._noise(0.0)[1].random_pass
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
        random, whole_words = np.random.default_rng(rows), max(1, self._length // 64)
        words = np.resize(random.permutation(whole_words), plan.bands)
        apart = 64 * (whole_words >= 4)  # a signature tells more if it shares no position with its bucket
        positions = random.integers(self._length - apart, size=(plan.bands, plan.depth))
        positions += apart * (positions >= 64 * words[:, None])
        if plan.hashed:
            multipliers = random.integers(plan.buckets, size=plan.depth)
        else:
            multipliers = (int(plan.classes.max()) + 1) ** np.arange(plan.depth)[::-1]
        return {
            "depth": plan.depth, "buckets": plan.buckets, "hashed": plan.hashed, "kappa": plan.kappa, "cost": plan.cost,
            "classes": plan.classes.tobytes(), "positions": positions.astype("<i4").tobytes(),
            "multipliers": multipliers.astype("<i8").tobytes(), "words": words.astype("<i4").tobytes(),
        }  # fmt: skip

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Iterable[tuple[str, Array]]]:
        if (
            shape is None
            and len(records) >= _FEWEST_INDEXED
            and (plan := self.plan(len(records), self._crowding(records)))
        ):
            shape = self._draw(plan, len(records))
        return shape, self._bands(records, shape) if shape else ()

    def _bands(self, records: Ragged, shape: Shape) -> Iterator[tuple[str, Array]]:
        with forks.held_off():
            from dshdb.index.dense import building

        rows, fields = len(records), _shape_fields(shape)
        segment = Struct(SEGMENT, records=records.data, width=records.width, rows=rows, **fields)
        count = fields["band_count"]
        group = min(max(_BUILD_BYTES // (12 * rows), 3), count)
        keys, signatures = np.empty((group, rows), np.int32), np.empty((group, rows), np.int64)
        for first in range(0, count, group):
            some = min(group, count - first)
            building.extract(self._vectors.array, segment.array, first, keys[:some], signatures[:some])
            for at in range(some):
                band = np.zeros(layout.band_size(rows, shape["buckets"]), np.uint8)
                building.fill(keys[at], signatures[at], shape["buckets"], band)
                yield f"{first + at:04d}", band
                progress.report("building bands", first + at + 1, count)

    def load(self, source: Source) -> Struct:
        if (shape := source.shape) is None:
            return Struct(SEGMENT, **source.fields())
        fields = _shape_fields(shape)
        bands = [source.postings(f"{band:04d}") for band in range(fields["band_count"])]
        if any(len(band) != layout.band_size(len(source.records), shape["buckets"]) for band in bands):
            raise CorruptionError("a band has the wrong size; `compact --rebuild` repairs it")
        addresses = np.array([address(band) for band in bands], np.int64)
        segment = Struct(SEGMENT, **source.fields(), **fields, bands=addresses, forest_cost=shape["cost"])
        segment.context = shape, bands
        return segment

    def select(self, segment: Struct, mask: Array | None, measure: int) -> Struct:
        if mask is None:
            return segment
        count = int(np.count_nonzero(mask))
        chosen = np.flatnonzero(mask).astype(np.int32) if count * _LISTED_SHARE < len(mask) else None
        return segment.replace(allowed=bits_of(mask), allowed_count=count, chosen=chosen)

    def searcher(self, targets: Sequence[Sequence[Struct]], options: Options) -> Searcher:
        with forks.held_off():
            from dshdb.index.dense import search

        ladder, test, walks = self._noise(options.epsilon)

        def with_walk(segment: Struct) -> Struct:
            if segment.context is None:
                return segment
            key = segment.context[0]["classes"], segment.context[0]["kappa"]
            if key not in walks:
                walks[key] = _walk_tables(self._joint, ladder, np.frombuffer(key[0], np.uint8), key[1])
            return segment.replace(**walks[key])

        segments = [with_walk(segment) for segment in targets[0]]
        # Rounding must not lift a level above a row that has exactly its score.
        expected = ladder.expected.T - 1e-5 * np.abs(ladder.expected.T)
        tables = self._vectors.replace(
            **self._weight_tables, expected=np.ascontiguousarray(expected, np.float32),
            prior=ladder.prior.astype(np.float32), preferred=test.preferred, strong=test.strong,
            strong_shift=test.shift, limits=test.limits, route=options.route,
            allowed_miss=options.miss, scan_cost=planner.scan_cost(self._joint, self._length),
            score_cost=planner.score_cost(self._joint, self._length),
        )  # fmt: skip
        return Searcher(search.search, functools.partial(_with_scratch, tables, segments), segments, SEGMENT)

    @forks.cached_property
    def _weight_tables(self) -> dict[str, Any]:
        weights = Weights.of(self._joint)
        if self.packing.planes:
            # A veto outranks any weight. A low one lets a scan pass over most vetoed rows without counting vetoes.
            fixed = np.where(weights.veto, weights.fixed.min() - (8 << 32), weights.fixed)
            tables = {"weights": _plane_terms(fixed), "vetoes": _plane_terms(weights.veto)}
        else:
            tables = {"weights": padded(np.where(weights.veto, IMPOSSIBLE, weights.fixed).T)}
        return tables | {"constant": weights.constant(self._length), "has_vetoes": int(weights.veto.any())}

    def describe(self, source: Source) -> tuple[dict[str, Any], Array]:
        segment, rows = self.load(source), len(source.records)
        shape, bands = segment.context
        starts = (band[12 * rows : -64].view("<u4").astype(np.int64) for band in bands[:4])
        words = {"bands": len(bands), "depth": shape["depth"], "classes": max(shape["classes"]) + 1}
        return words | {"buckets": shape["buckets"]}, np.concatenate([np.diff(some) for some in starts])


def _noise_tables(
    model: Model, sides: Array, length: int, epsilon: float
) -> tuple[noise.Ladder, signature.Signature, dict[object, dict[str, Array]]]:
    """The last is a place to keep `_walk_tables`."""
    ladder = noise.ladder(model.joint, length, model._tilts, epsilon)
    return ladder, signature.design(model.joint, sides, ladder, length), {}


def _plane_terms(table: Array) -> Array:
    """[query symbol]: the terms of a polynomial in the stored symbol's two bits: 1, low, high, low × high."""
    w = np.zeros((4, table.shape[1]), np.int64)
    w[: len(table)] = table
    terms = np.stack([w[0], w[1] - w[0], w[2] - w[0], w[3] - w[2] - w[1] + w[0]], 1)
    terms[:, 2:] *= len(table) > 2
    return terms


def _shape_fields(shape: Shape) -> dict[str, Any]:
    return {
        "band_count": len(shape["words"]) // 4, "depth": shape["depth"], "buckets": shape["buckets"],
        "key_mask": shape["buckets"] - 1 if shape["hashed"] else -1, "class_count": max(shape["classes"]) + 1,
        "classes": padded(np.frombuffer(shape["classes"], np.uint8)),
        "positions": np.frombuffer(shape["positions"], "<i4"), "signature_words": np.frombuffer(shape["words"], "<i4"),
        "multipliers": np.frombuffer(shape["multipliers"], "<i8"),
    }  # fmt: skip


@ignoring_underflow
def _walk_tables(joint: Array, ladder: noise.Ladder, classes: Array, kappa: float) -> dict[str, Array]:
    """For each query symbol, its classes by falling priority, with their chances at each noise level."""
    priority = capped.priorities(alphabets.merged(joint, classes), kappa).T * layout.PRIORITY_UNIT
    priority[np.isinf(priority).all(1), 0] = 0  # a query symbol that never occurs
    order = np.argsort(-priority, 1, kind="stable")
    ranked = np.maximum(np.rint(np.take_along_axis(priority, order, 1)), -NEVER).astype(np.int64)
    chance = np.take_along_axis(alphabets.merged(ladder.channel, classes).T, order[..., None], 1)
    stay = np.maximum(chance[:, 0], 1e-12)
    penalty = np.roll(ranked[:, :1] - ranked, -1, 1)
    penalty[:, -1] = NEVER
    tables = {
        "best": order[:, 0], "priority": ranked[:, 0], "other": np.roll(order - order[:, :1], -1, 1),
        "penalty": penalty, "stay": stay.astype(np.float32),
        "ratio": np.roll(chance / stay[:, None], -1, 1).astype(np.float32),
    }  # fmt: skip
    return {name: np.ascontiguousarray(table) for name, table in tables.items()}


def _with_scratch(tables: Struct, segments: Sequence[Struct]) -> Struct:
    words, symbols = tables.fields["words"], tables.fields["symbols"]
    bands, depth, rows = (
        max((segment.fields.get(name, 0) for segment in segments), default=0)
        for name in ("band_count", "depth", "rows")
    )
    slot_size = (
        -(-(layout.SLOT_HEADER + 8 * words * (8 + symbols)) // 64) * 64 + 64
    )  # masks are read 64 bytes at a time
    tile = min(max(_TILE_BYTES // slot_size, 1), 64)  # a scan has a bit of an int64 for each query
    group_size = 8 * (words * (tables.fields["planes"] * 3 // 2) + 9)  # with room for a last, partial square
    integers = {
        "slots": tile * slot_size // 8, "signatures": 2 * words, "taken": bands, "untaken": bands, "base": bands,
        "open": depth, "stack": 3 * layout.STACK, "ranges": 3 * layout.RANGES, "survivors": layout.SURVIVORS,
        "seen": rows // 64 + 1, "seen_rows": layout.SEEN_ROWS // 2, "survivor_tests": layout.SURVIVORS, "costs": 8,
        "columns": 8 * group_size, "row_scores": 128,
    }  # fmt: skip
    vectors = {"levels": 1, "miss": 1, "covered": bands, "stack_mass": layout.STACK}
    return tables.replace(
        tile=tile, slot_size=slot_size, group_size=group_size,
        **{name: aligned(count, np.int64) for name, count in integers.items()},
        **{name: aligned(LEVELS * count, np.float32) for name, count in vectors.items()},
    )  # fmt: skip

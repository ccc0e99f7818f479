"""From a model to the tables that the dense kernels read, and the scratch space that they need."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.index.dense import layout, planner, signature
from dshdb.index.dense.ivf import train
from dshdb.index.dense.layout import (
    BOUNDED_SYMBOLS,
    NEVER,
    PRIORITY_UNIT,
    BitColumns,
    DenseSegment,
    Hashing,
    Packer,
    Probe,
    Tile,
    Walk,
)
from dshdb.index.engine import IMPOSSIBLE
from dshdb.jit.structs import aligned, pad
from dshdb.theory import tree
from dshdb.theory.noise import LEVELS, Metric
from dshdb.theory.weights import Weights

_TILE_BYTES = 1 << 18  # of the queries that share a scan, which should stay in the second-level cache
_TILE_QUERIES = 64  # a scan has a bit of an int64 for each
_EVEN_SKEW = 1.02
_MOST_LOSS = 63  # four add up within a byte


def _plane_terms(table: Array) -> Array:
    """Return, for each query symbol, a polynomial's terms in the stored symbol's bits: 1, low, high, low × high."""
    whole = np.zeros((4, table.shape[1]), np.int64)
    whole[: len(table)] = table
    neither, low, high, both = whole
    terms = np.stack([neither, low - neither, high - neither, both - high - low + neither], 1)
    if len(table) <= 2:
        terms[:, 2:] = 0
    return terms


def _with_losses(plain: layout.DenseWeights, weights: Weights) -> layout.DenseWeights:
    fixed = np.where(weights.veto, weights.fixed.min(), weights.fixed).T
    best = fixed.max(1)
    unit = int((best[:, None] - fixed).max()) // _MOST_LOSS + 1
    losses = np.zeros((len(fixed), BOUNDED_SYMBOLS), np.uint8)
    losses[:, : fixed.shape[1]] = np.where(weights.veto.T, _MOST_LOSS, (best[:, None] - fixed) // unit)
    return dataclasses.replace(plain, best=best, losses=losses, unit=unit)


def build_weights(metric: Metric, packer: Packer) -> layout.DenseWeights:
    weights = metric.weights
    stored, symbols = weights.fixed.shape
    constant = weights.constant(packer.length)
    if not packer.planes:
        table = pad(np.where(weights.veto, IMPOSSIBLE, weights.fixed).T)
        plain = layout.DenseWeights(symbols=symbols, constant=constant, weights=table)
        return _with_losses(plain, weights) if stored <= BOUNDED_SYMBOLS else plain
    # A veto outranks any weight. A low one lets a scan pass over most vetoed rows without counting vetoes.
    fixed = np.where(weights.veto, weights.fixed.min() - (8 << 32), weights.fixed)
    return layout.DenseWeights(
        symbols=symbols,
        constant=constant,
        weights=_plane_terms(fixed),
        vetoes=_plane_terms(weights.veto),
        has_vetoes=bool(weights.veto.any()),
        flip=int((np.diag(fixed) - np.diag(fixed[::-1])).min()) if metric.skew < _EVEN_SKEW else 0,
    )


class NoiseTables:
    """The tables that depend on the noise levels, and so on a search's epsilon."""

    @ignoring_underflow
    def __init__(self, metric: Metric, sides: Array, length: int, epsilon: float) -> None:
        self._joint = joint = metric.joint
        self._ladder = metric.ladder(length, epsilon)
        self._walks: dict[tuple[bytes, float], Walk] = {}
        test = signature.design(joint, sides, self._ladder, length)
        self.random_pass = test.random_pass
        # Rounding must not lift a level above a row that has exactly its score.
        expected = self._ladder.expected.T - 1e-5 * np.abs(self._ladder.expected.T)
        self.noise = layout.Noise(
            expected=np.ascontiguousarray(expected, np.float32),
            prior=self._ladder.prior.astype(np.float32),
            preferred=test.preferred,
            strong=test.strong,
            strong_shift=test.shift,
            limits=test.limits,
            has_floor=metric.has_floor,
        )

    def walk(self, hashing: Hashing) -> Walk:
        classes = np.asarray(hashing.classes)[: len(self._joint)]
        if (key := (classes.tobytes(), hashing.kappa)) not in self._walks:
            self._walks[key] = self._new_walk(classes, hashing.kappa)
        return self._walks[key]

    @ignoring_underflow
    def _new_walk(self, classes: Array, kappa: float) -> Walk:
        priority = tree.priorities(planner.merge_symbols(self._joint, classes), kappa).T * PRIORITY_UNIT
        priority[np.isinf(priority).all(1), 0] = 0  # a query symbol that never occurs
        order = np.argsort(-priority, 1, kind="stable")
        ranked = np.maximum(np.rint(np.take_along_axis(priority, order, 1)), -NEVER).astype(np.int64)
        chance = np.take_along_axis(planner.merge_symbols(self._ladder.channel, classes).T, order[..., None], 1)
        stay = np.maximum(chance[:, 0], 1e-12)
        penalty = np.roll(ranked[:, :1] - ranked, -1, 1)
        penalty[:, -1] = NEVER
        return Walk(
            best=np.ascontiguousarray(order[:, 0]),
            priority=np.ascontiguousarray(ranked[:, 0]),
            stay=np.ascontiguousarray(stay, np.float32),
            other=np.ascontiguousarray(np.roll(order - order[:, :1], -1, 1)),
            penalty=np.ascontiguousarray(penalty),
            ratio=np.ascontiguousarray(np.roll(chance / stay[:, None], -1, 1), np.float32),
        )


def new_tile(packer: Packer, weights: layout.DenseWeights) -> Tile:
    mask_size = -(-packer.words * weights.symbols // 8) * 8 + 8
    table_size = 64 * packer.words * BOUNDED_SYMBOLS if weights.unit else 0
    count = min(max(_TILE_BYTES // (64 * packer.words + 8 * mask_size + table_size // 2 + 64), 1), _TILE_QUERIES)
    return Tile(
        slots=np.zeros(count, layout.Slot.dtype),
        symbols=aligned(count * 64 * packer.words, np.uint8),
        masks=aligned(count * mask_size, np.int64),
        mask_size=mask_size,
        tables=aligned(count * table_size, np.uint8),
    )


def new_probe(packer: Packer, segments: Sequence[DenseSegment]) -> Probe:
    bands = max((len(segment.bands) for segment in segments), default=0)
    depth = max((segment.hashing.depth for segment in segments), default=0)
    rows = max((segment.rows.count for segment in segments), default=0)
    return Probe(
        signatures=np.empty(2 * packer.words, np.int64),
        levels=aligned(LEVELS, np.float32),
        miss=aligned(LEVELS, np.float32),
        covered=aligned(LEVELS * bands, np.float32),
        base=np.empty(bands, np.int64),
        taken=np.empty(bands, np.int64),
        untaken=np.empty(bands, np.int64),
        open=np.empty(depth, np.int64),
        stack=np.empty(layout.STACK, layout.Node.dtype),
        stack_mass=aligned(LEVELS * layout.STACK, np.float32),
        queue=np.empty(layout.QUEUE, layout.Queued.dtype),
        survivors=np.empty(layout.SURVIVORS, layout.Survivor.dtype),
        costs=aligned(8, np.int64),
        candidates=np.empty(layout.SURVIVORS, np.int32),
        seen=np.zeros(rows // 8 + 1, np.uint8),
        seen_rows=np.empty(layout.SEEN_ROWS, np.int32),
    )


def new_shortlist(packer: Packer, segments: Sequence[DenseSegment]) -> layout.Shortlist:
    cells = max((segment.cells.centres.count for segment in segments), default=0)
    length = packer.length if cells else 0
    return layout.Shortlist(
        ruler=train.new_ruler(packer.words if cells else 0, cells),
        near=np.empty(cells, np.int32),
        ordered=np.empty(cells, np.int32),
        rings=np.empty(layout.RINGS + 16, np.int32),
        counts=np.zeros(train.MOST_SKEW * length + 32, np.int32),
        found=np.empty(layout.SHORTLIST, np.int64),
        losses=aligned(8, np.int64),
        candidates=np.empty(layout.SHORTLIST, np.int32),
        seen=np.empty(max((segment.rows.count for segment in segments if cells), default=0) // 64 + 9, np.int64),
    )


def new_columns(packer: Packer, weights: layout.DenseWeights) -> BitColumns:
    """Allocate the columns of a scan, with room for a last, partial square."""
    group_size = 8 * (packer.words * (8 if weights.unit else packer.planes * 3 // 2) + 9)
    return BitColumns(words=aligned(8 * group_size, np.int64), group_size=group_size, scores=aligned(128, np.int64))

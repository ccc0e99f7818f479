"""The cost model that picks a dense segment's classes, depth and bands."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.index.dense.layout import BOUNDED_SYMBOLS, planes_for, width_for
from dshdb.index.dense.signature import PASS
from dshdb.index.engine import Options
from dshdb.theory import tree


@forks.guarded
def merge_symbols(joint: Array, classes: Array) -> Array:
    """Sum the stored side of a table, which is its last axis but one, within each class."""
    return np.asarray((np.arange(int(classes.max()) + 1)[:, None] == classes) @ joint)


def _information(rows: Array, marginal: Array) -> Array:
    """Return what each row of joint probabilities adds to the mutual information."""
    expected = rows.sum(-1, keepdims=True) * marginal
    ratio = np.divide(rows, expected, out=np.ones_like(rows), where=(rows > 0) & (expected > 0))
    return np.asarray((rows * np.log(ratio)).sum(-1))


@forks.guarded
def _halve(joint: Array, members: Array) -> tuple[float, Array]:
    """Return the information gained by splitting a class in two, and the symbols that leave it.

    Symbols are ordered along the first axis of a correspondence analysis, and the best cut in that order wins.
    """
    rows = joint[members] + 1e-30
    weight = rows.sum(1, keepdims=True)
    centre = rows.sum(0) / rows.sum()
    profiles = (rows / weight - centre) / np.sqrt(centre)
    axis = np.linalg.svd(profiles * np.sqrt(weight), full_matrices=False)[2][0]
    order = members[np.argsort(profiles @ axis, kind="stable")]
    heads = np.cumsum(joint[order], 0)[:-1]
    whole = joint[order].sum(0)
    marginal = joint.sum(0)
    gains = _information(heads, marginal) + _information(np.maximum(whole - heads, 0), marginal)
    cut = int(gains.argmax())
    return float(gains[cut] - _information(whole, marginal)), order[cut + 1 :]


def classes_of(joint: Array, count: int) -> Array:
    """Assign the stored symbols to `count` classes that keep as much information as greedy splits can."""
    if count >= len(joint):
        return np.arange(len(joint), dtype=np.uint8)
    classes = np.zeros(len(joint), np.uint8)
    splits = {0: _halve(joint, np.arange(len(joint)))}
    for new in range(1, count):
        old = max(splits, key=lambda name: splits[name][0])
        classes[splits.pop(old)[1]] = new
        for name in (old, new):
            if new + 1 < count and len(members := np.flatnonzero(classes == name)) > 1:
                splits[name] = _halve(joint, members)
    return classes


# Nanoseconds, from timings of the kernels on a Zen 5 core. Only their ratios matter.
BAND_COST = 40.0
LEVEL_COST = 3.0
BUCKET_COST = 55.0
POSTING_COST = 0.8
SURVIVOR_COST = 4.0
LEAST_SAVING = 20_000.0  # twice what a call from Python costs

_DEEPEST = 256  # only models with one very common stored symbol want more than about 25 levels
_MOST_BANDS = 1024
_SMALLEST_GAIN = 2.0  # how much faster than a scan the bands must be to earn their disk
_DESIGN_RECALL = 0.99
_TYPICAL_DEPTH = 14


def scan_cost(joint: Array, length: int) -> float:
    """Return the cost of scanning one cached row: more than in a full batch, and less than for a query alone."""
    planes = planes_for(len(joint))
    if not planes:
        return 2 + 0.4 * length
    return 1.5 + (length / 1000 if joint.shape == (2, 2) else joint.shape[1] * (2 + length / 400))


def batch_cost(joint: Array, length: int) -> float:
    """Return the cost of scanning one row for one query of a full batch."""
    if len(joint) > BOUNDED_SYMBOLS or (planes_for(len(joint)) and joint.shape != (2, 2)):
        return scan_cost(joint, length)
    return 0.25 + length / 800 if joint.shape == (2, 2) else 1 + length / 80


def cell_cost(length: int) -> float:
    """Return the cost of reading one row of an IVF cell, which is less likely to be cached than in a batch's scan."""
    return 0.35 + length / 550


def score_cost(joint: Array, length: int) -> float:
    """Return the cost of fetching and scoring one row, among many whose fetches overlap."""
    return 8 + width_for(len(joint), length) / 12 + scan_cost(joint, length)


def default_budget(width: int) -> int:
    """Return the bytes of postings per row. With them, a folder of long binary vectors is 3.4 times the vectors."""
    return min(max(int(2.3 * width), 256), 1024)


class ForestPlan(NamedTuple):
    cost: float  # of one query at the design recall, in nanoseconds
    classes: Array
    kappa: float
    depth: int
    buckets: int
    bands: int
    alpha: float  # this and the next are per band, at the design recall
    beta: float
    postings: float  # per query

    @property
    def hashed(self) -> bool:
        """Whether there are more sequences than buckets, so that some share one."""
        return bool((int(self.classes.max()) + 1) ** self.depth > self.buckets)


@ignoring_underflow
@forks.guarded
def measure_crowding(sample: Array, joint: Array) -> float:
    """Estimate by what factor, per level of the tree, two rows share a bucket more often than the model expects.

    Real vectors cluster, and then need a deeper tree. `sample` holds a few hundred of them.
    """
    sides = classes_of(joint, 2)
    signs = np.where(sides[sample], np.float32(1), np.float32(-1))
    agreement = (1 + (signs @ signs.T)[np.triu_indices(len(sample), 1)].astype(np.float64) / sample.shape[1]) / 2
    expected = (merge_symbols(joint, sides).sum(1) ** 2).sum()
    return max(float(np.mean(agreement**_TYPICAL_DEPTH) ** (1 / _TYPICAL_DEPTH) / expected), 1.0)


def _plans(
    joint: Array, classes: Array, rows: int, budget: int, survivor_cost: float, crowded: float
) -> Iterator[ForestPlan]:
    table = merge_symbols(joint, classes)
    stored = table.sum(1)[table.sum(1) > 0]
    entropy = max(float(-(stored * np.log2(stored)).sum()), 1e-3)
    deepest = min(_DEEPEST, math.ceil((math.log2(rows) + 6) / entropy))
    needed = -math.log(Options(_DESIGN_RECALL).miss) * 1.1  # the levels are rounded down
    for kappa in (1.0,) if np.ptp(stored) < 0.01 else (0.0, 0.5, 1.0):
        for profile in tree.profiles(table, kappa, deepest, PASS):
            sequences = len(table) ** profile.depth
            buckets = sequences if sequences <= max(rows // 2, 4) else 1 << max(rows.bit_length() - 3, 1)
            most = min(int(budget / (12 + 4 * buckets / rows)), _MOST_BANDS)
            if most * profile.nats[-1] < needed:
                continue
            nats = max(float(profile.nats[0]), needed / most)
            alpha, beta, gamma = (
                float(np.interp(nats, profile.nats, figure)) for figure in (profile.alpha, profile.beta, profile.gamma)
            )
            probed = max(1.0, needed / nats)
            share = min(beta * crowded**profile.depth, 1) + (gamma / buckets if sequences > buckets else 0)
            cost = probed * (BAND_COST + LEVEL_COST * profile.depth + gamma * BUCKET_COST)
            cost += probed * rows * share * (POSTING_COST + survivor_cost)
            bands = min(most, math.ceil(3 * probed) + 4)  # spare ones serve noisier pairs and higher recall
            yield ForestPlan(cost, classes, kappa, profile.depth, buckets, bands, alpha, beta, probed * rows * share)


@ignoring_underflow
def best_plan(
    joint: Array, length: int, rows: int, budget: int, random_pass: float, crowded: float
) -> ForestPlan | None:
    """Return the cheapest bands within `budget` bytes a row, or None if it allows none."""
    counts = [count for count in (2, 4, 8, 16) if count < len(joint)] + [len(joint)]
    survivor_cost = random_pass * score_cost(joint, length)
    choices = (classes_of(joint, count) for count in counts)
    plans = (plan for classes in choices for plan in _plans(joint, classes, rows, budget, survivor_cost, crowded))
    return min(plans, key=lambda plan: plan.cost, default=None)


def worthwhile(plan: ForestPlan, joint: Array, length: int, rows: int) -> bool:
    return _SMALLEST_GAIN * plan.cost < rows * scan_cost(joint, length)

"""The cost model that picks a dense segment's classes, depth and bands."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dshdb.arrays import Array
from dshdb.index.dense.layout import planes_for, width_for
from dshdb.index.dense.signature import PASS
from dshdb.index.engine import Options
from dshdb.theory import capped, merging

# Nanoseconds, fitted to timings of the kernels on a Zen 5 core. Only their ratios matter.
BAND_COST = 25.0
LEVEL_COST = 1.5
BUCKET_COST = 45.0
POSTING_COST = 0.25

_DEEPEST = 256  # only models with one very common stored symbol want more than about 25 levels
_MOST_BANDS = 1024
_SMALLEST_GAIN = 2.0  # how much faster than a scan the bands must be to earn their disk
_DESIGN_RECALL = 0.99


def scan_cost(joint: Array, length: int) -> float:
    """Of scoring one row that is in the cache."""
    planes = planes_for(len(joint))
    if not planes:
        return 2 + 0.4 * length
    return 1.5 + (length / 1500 if joint.shape == (2, 2) else joint.shape[1] * (1 + planes * length / 1500))


def score_cost(joint: Array, length: int) -> float:
    """Of fetching and scoring one row."""
    return 25 + width_for(len(joint), length) / 16 + scan_cost(joint, length)


def default_budget(width: int) -> int:
    """Bytes of postings for each row: with them, a folder of long binary vectors is 3.4 times the vectors."""
    return min(max(int(2.3 * width), 256), 1024)


class Plan(NamedTuple):
    cost: float  # of one query at the design recall, in nanoseconds
    classes: Array
    kappa: float
    depth: int
    buckets: int
    bands: int
    probed_bands: float
    alpha: float  # the next three are per band, at the design recall
    beta: float
    gamma: float
    postings: float  # per query

    @property
    def hashed(self) -> bool:
        """Whether there are more sequences than buckets, so that some share one."""
        return bool((int(self.classes.max()) + 1) ** self.depth > self.buckets)


def _plans(joint: Array, classes: Array, rows: int, budget: int, survivor_cost: float) -> Iterator[Plan]:
    table = merging.merged(joint, classes)
    stored = table.sum(1)[table.sum(1) > 0]
    entropy = max(float(-stored @ np.log2(stored)), 1e-3)
    deepest = min(_DEEPEST, math.ceil((math.log2(rows) + 6) / entropy))
    needed = -math.log(Options(_DESIGN_RECALL).miss) * 1.1  # the levels are rounded down
    for kappa in (1.0,) if np.ptp(stored) < 0.01 else (0.0, 0.5, 1.0):
        for profile in capped.profiles(table, kappa, deepest):
            sequences = len(table) ** profile.depth
            buckets = sequences if sequences <= max(rows // 2, 4) else 1 << max(rows.bit_length() - 3, 1)
            most = min(int(budget / (12 + 4 * buckets / rows)), _MOST_BANDS)
            if most < 1:
                continue
            first = float(profile.alpha[0])
            alpha = max(first, -math.expm1(-needed / most) / PASS)
            alpha = min(alpha, 1.0)
            beta, gamma = (float(np.interp(alpha, profile.alpha, y)) for y in (profile.beta, profile.gamma))
            probed = max(1.0, needed / -math.log1p(-PASS * alpha))
            if probed > 1.01 * most:
                continue
            postings = probed * rows * (beta + (gamma / buckets if sequences > buckets else 0))
            cost = probed * (BAND_COST + LEVEL_COST * profile.depth + gamma * BUCKET_COST)
            cost += postings * (POSTING_COST + survivor_cost)
            bands = min(most, math.ceil(3 * probed) + 4)  # spare ones serve noisier pairs and higher recall
            yield Plan(cost, classes, kappa, profile.depth, buckets, bands, probed, alpha, beta, gamma, postings)


def best_plan(joint: Array, length: int, rows: int, budget: int, random_pass: float) -> Plan | None:
    """The cheapest bands within `budget` bytes a row; None if it allows none."""
    counts = [count for count in (2, 4, 8, 16) if count < len(joint)] + [len(joint)]
    survivor_cost = random_pass * score_cost(joint, length)
    plans = (
        plan for count in counts for plan in _plans(joint, merging.classes_of(joint, count), rows, budget, survivor_cost)
    )
    return min(plans, key=lambda plan: plan.cost, default=None)


def worthwhile(plan: Plan, joint: Array, length: int, rows: int) -> bool:
    return _SMALLEST_GAIN * plan.cost < rows * scan_cost(joint, length)

"""The tree that an index searches: the paper's, with every bucket at one capped depth.

A node's priority is ln Φ / (Ψ^B · (Ψ^A)^κ). With κ = 1 that is the paper's test for accepting a bucket, and with
κ = 0 its test for pruning on the query side; in between it weighs the rows in a bucket against the cost of
finding the bucket. A leaf is a bucket if its priority reaches a threshold, and a node is pruned as soon as no
leaf below it can. Lowering the threshold only adds buckets, so one set of bands serves every recall.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.theory.weights import conditional

# Only the planner's estimates depend on these.
_QUERIES = 192  # sampled prefixes of queries
_STEP, _STEPS = 0.25, 48  # of priority


class Profile(NamedTuple):
    """The trees of one depth, for thresholds from high to low: the paper's α, β and γ^B, averaged over queries.

    γ^A is always 1, because buckets with one stored-side sequence share a posting list. `nats` is the mean of
    −ln(the chance that a band misses a true pair), which exceeds α when some bands suit a query better than others.
    """

    depth: int
    alpha: Array
    beta: Array
    gamma: Array
    nats: Array


def priorities(joint: Array, kappa: float) -> Array:
    """Return what a stored symbol (row) under a query symbol (column) adds to a priority; -inf if impossible."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(joint > 0, np.log(conditional(joint)) - kappa * np.log(joint.sum(1))[:, None], -np.inf)


def profiles(joint: Array, kappa: float, deepest: int, kept: float) -> Iterator[Profile]:
    """Yield profiles from depth 1 up, given that the share `kept` of the true pairs in a bucket are found there.

    Priorities add, so for one query their distribution is a convolution over its symbols.
    """
    priority = priorities(joint, kappa)
    occurs = joint.sum(0) > 0
    best = np.where(occurs, priority.max(0), 0)
    bins = np.rint(np.minimum((best - priority) / _STEP, _STEPS)).astype(np.int64)
    steps = np.zeros((3, joint.shape[1], _STEPS + 1))  # [α, β or γ; query symbol; priority given up]
    weights: list[Array] = [conditional(joint), joint.sum(1)[:, None], np.ones(1)]
    for step, weight in zip(steps, weights, strict=True):
        np.add.at(step, (np.arange(joint.shape[1]), bins), weight)
    shifts = np.flatnonzero(steps[2, occurs, :_STEPS].any(0))
    random = np.random.default_rng(0)
    sums = np.zeros((3, _QUERIES, _STEPS))
    top = np.zeros(_QUERIES)
    sums[..., 0] = 1
    for depth in range(1, deepest + 1):
        draws = (random.permutation(_QUERIES) + random.random()) / _QUERIES
        symbols = np.searchsorted(np.cumsum(joint.sum(0))[:-1], draws, "right")
        before = sums
        sums = np.zeros_like(sums)
        top = top + best[symbols]
        for shift in shifts:
            sums[..., shift:] += before[..., : _STEPS - shift] * steps[:, symbols, shift, None]
        if depth <= 32 or depth % (1 << depth.bit_length() - 4) == 0:
            reach = np.arange(2 * _STEPS) - np.rint((top.max() - top) / _STEP).astype(np.int64)[:, None]
            taken = np.cumsum(sums, 2)[:, np.arange(_QUERIES)[:, None], np.clip(reach, 0, _STEPS - 1)] * (reach >= 0)
            alpha, beta, gamma = taken.mean(1)
            yield Profile(depth, alpha, beta, gamma, -np.log1p(-kept * taken[0]).mean(0))

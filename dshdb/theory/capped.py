"""The tree that an index searches: the paper's, with every bucket at one capped depth.

A node's priority is ln Φ / (Ψ^B · (Ψ^A)^κ). With κ = 1 that is the paper's test for accepting a bucket, and with
κ = 0 its test for pruning on the query side; in between it weighs the rows in a bucket against the cost of
finding the bucket. A leaf is a bucket if its priority reaches a threshold, and a node is pruned as soon as no
leaf below it can. Lowering the threshold only adds buckets, so one set of bands serves every recall.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dshdb.arrays import Array
from dshdb.theory.weights import conditional

_BINS = 24  # steps of priority within one level; only the planner's estimates depend on it


class Profile(NamedTuple):
    """The paper's α, β and γ^B of the trees of one depth, for thresholds from high to low. γ^A is always 1,
    because buckets with one stored-side sequence share a posting list."""

    depth: int
    alpha: Array
    beta: Array
    gamma: Array


def priorities(joint: Array, kappa: float) -> Array:
    """What a stored symbol (row) under a query symbol (column) adds to a node's priority; -inf if impossible."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(joint > 0, np.log(conditional(joint)) - kappa * np.log(joint.sum(1))[:, None], -np.inf)


def profiles(joint: Array, kappa: float, deepest: int) -> Iterator[Profile]:
    """The profile of each depth from 1 up: priorities add, so their distribution is a repeated convolution."""
    a, b = np.nonzero(joint)
    below = priorities(joint, kappa)[a, b]
    below = np.minimum(below.max() - below, 12)
    bins = np.rint(below * (_BINS / max(below.max(), 1e-9))).astype(np.int64)
    stored, query = joint.sum(1)[a], joint.sum(0)[b]
    steps = [np.bincount(bins, weight) for weight in (joint[a, b], stored * query, query)]
    sums = [np.ones(1)] * 3
    for depth in range(1, deepest + 1):
        sums = [np.convolve(total, step) for total, step in zip(sums, steps, strict=True)]
        yield Profile(depth, *(np.cumsum(total) for total in sums))

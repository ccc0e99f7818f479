"""The paper's decision tree (Algorithm 3), measured without listing its nodes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dshdb.base import forks, limits
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.base.errors import InputError
from dshdb.theory.model import Model, require
from dshdb.theory.weights import conditional

_EXACT_NODES = 2_000_000  # classes of equal nodes that we visit before turning to sampling: about a second
_PATHS = 20_000  # sampled paths: α comes out within a few percent
_TUNING_EFFORT = 0.1


class Rule(NamedTuple):
    """The logarithms of the three thresholds: on Φ/Ψ to accept, and on Φ/Ψ^A and Φ/Ψ^B to branch."""

    accept: float
    stored: float
    query: float
    depth: int

    def decide(self, nodes: Array) -> tuple[Array, Array]:
        """Return which nodes are buckets and which branch. A node is a row (ln Φ, ln Ψ^A, ln Ψ^B)."""
        phi, a, b = nodes.T
        accepted = phi - a - b >= self.accept
        return accepted, ~accepted & (phi - a >= self.stored) & (phi - b >= self.query)


@dataclass(frozen=True)
class Tree:
    """What one band does: it calls the share `alpha` of true pairs and `beta` of random pairs positive, and puts a
    stored vector into `gamma_a` buckets and a query into `gamma_b`.

    The figures are exact if `exact` is true, and else estimated from sampled paths.
    """

    bucket_count: int
    node_count: int
    depth: int
    alpha: float
    beta: float
    gamma_a: float
    gamma_b: float
    c: tuple[float, float, float]
    exact: bool
    _rule: Rule

    @staticmethod
    def build(
        model: Model,
        n: int,
        queries: int | None = None,
        c: tuple[float, float, float] | None = None,
        *,
        max_depth: int | None = None,
    ) -> "Tree":
        """Build the tree for `n` stored vectors and `queries` queries (default: as many).

        `c` holds the paper's C1, C2 and C3. Without it they are tuned to the least cost by the paper's formula.
        Nodes that are undecided at `max_depth` are pruned.
        """
        rows = limits.check_int("n", n, 2, 1 << 62)
        asked = rows if queries is None else limits.check_int("queries", queries, 1, 1 << 62)
        depth = limits.check_int(
            "max_depth", limits.TREE_DEPTH if max_depth is None else max_depth, 1, limits.TREE_DEPTH
        )
        delta = math.log(asked) / math.log(rows)
        lam = require(model).exponents(delta).lam
        base = np.array([1 + delta - lam, 1 - lam, delta - lam]) * math.log(rows)

        def grow(constants: Array, effort: float) -> Tree:
            accept, stored, query = (base + np.log(constants)).tolist()
            return _measure(model.joint, Rule(accept, stored, query, depth), constants, effort)

        if c is not None:
            if len(c) != 3:
                raise InputError(f"c must hold the three constants C1, C2 and C3, not {c!r}")
            return grow(np.array([limits.check_float("c", value, 1e-300, 1e300) for value in c]), 1)
        best = np.array([0.5, 0.25, 0.25])
        least = grow(best, _TUNING_EFFORT)._cost(rows, asked)
        for step in ((0.5, 1, 1), (2, 1, 1), (1, 0.5, 0.5), (1, 2, 2), (1, 0.5, 1), (1, 1, 0.5), (2, 1, 1)):
            for _ in range(12):
                cost = grow(best * step, _TUNING_EFFORT)._cost(rows, asked)
                if cost > 0.98 * least:
                    break
                best = best * step
                least = cost
        return grow(best, 1)

    def bands(self, recall: float = 0.99) -> int:
        """Return the paper's ⌈ln(1 / (1 − recall)) / α⌉, which assumes that all pairs are equally noisy."""
        if not 0 < limits.check_float("recall", recall, 0, 1) < 1:
            raise InputError(f"recall must be above 0 and below 1 for a number of bands to reach it, not {recall}")
        if self.alpha == 0:
            raise InputError("the tree has no bucket: lower C1, C2 or C3, or raise max_depth")
        return math.ceil(-math.log1p(-recall) / self.alpha)

    def _cost(self, n: int, queries: int) -> float:
        """Return the paper's count of operations at 99% recall, with all its constants set to 1."""
        if self.alpha == 0:
            return math.inf
        band = n * (1 + self.gamma_a) + queries * (1 + self.gamma_b) + n * queries * self.beta
        return self.node_count + self.bands() * band


def edges_of(joint: Array) -> Array:
    """Return a row (ln p, ln pA, ln pB) for each possible pair of symbols, in the order of `np.nonzero(joint)`."""
    a, b = np.nonzero(joint)
    return np.stack([np.log(side) for side in (joint[a, b], joint.sum(1)[a], joint.sum(0)[b])], 1)


@forks.guarded
def _pool(nodes: Array, mass: Array) -> tuple[Array, Array]:
    """Merge nodes with equal probabilities, whose subtrees are equal. One stands for all, with their sum of Φ."""
    keys = np.rint(nodes * 1e9).astype(np.int64) @ np.array([1, 0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F])
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return nodes[first], np.bincount(inverse, mass, len(first))


@ignoring_underflow
@forks.guarded
def _measure(joint: Array, rule: Rule, c: Array, effort: float) -> Tree:
    """Walk the tree level by level: in full while that is cheap, then along paths drawn from P."""
    edges, chances = _pool(edges_of(joint), joint[joint > 0])
    bounds = np.cumsum(chances)[:-1]
    random = np.random.default_rng(0)
    paths = int(_PATHS * effort)
    allowance = _EXACT_NODES * effort
    nodes = np.zeros((1, 3))
    mass = np.ones(1)
    alpha = beta = gamma_a = gamma_b = buckets = 0.0
    visited = 1.0
    deepest = 0
    exact = True
    for depth in range(1, rule.depth + 1):
        allowance -= len(nodes) * len(edges)
        if allowance >= 0:
            nodes, mass = _pool((nodes[:, None] + edges).reshape(-1, 3), np.outer(mass, chances).ravel())
        else:
            if exact or len(nodes) < paths // 2:
                nodes = nodes[random.choice(len(nodes), paths, p=mass / mass.sum())]
                mass = np.full(paths, mass.sum() / paths)
            exact = False
            nodes = nodes + edges[np.searchsorted(bounds, random.random(len(nodes)))]
        accepted, branching = rule.decide(nodes)
        count = mass * np.exp(np.minimum(-nodes[:, 0], 600))
        visited += count.sum()
        if accepted.any():
            stored, query = np.exp(nodes[accepted, 1:]).T
            deepest = depth
            buckets += count[accepted].sum()
            alpha += mass[accepted].sum()
            beta += count[accepted] @ (stored * query)
            gamma_a += count[accepted] @ stored
            gamma_b += count[accepted] @ query
        nodes, mass = nodes[branching], mass[branching]
        if mass.sum() <= (0 if exact else 1e-4 * alpha) + 1e-200:
            break
    figures = float(alpha), float(beta), float(gamma_a), float(gamma_b)
    return Tree(round(buckets), round(visited), deepest, *figures, tuple(c.tolist()), exact, rule)


# The tree that an index searches: the paper's, with every bucket at one capped depth.
# A node's priority is ln Φ / (Ψ^B · (Ψ^A)^κ). With κ = 1 that is the paper's test for accepting a bucket, and with κ
# = 0 its test for pruning on the query side; in between it weighs the rows in a bucket against the cost of finding
# the bucket. A leaf is a bucket if its priority reaches a threshold, and a node is pruned as soon as no leaf below it
# can. Lowering the threshold only adds buckets, so one set of bands serves every recall.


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

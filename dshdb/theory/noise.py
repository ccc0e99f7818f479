"""Noise levels: what a pair looks like, given its score.

Pairs that score above or below the model's average are described by the tilted channel
r_θ(a | b) ∝ p(a | b) · exp(θ · weight(a, b)). θ = 0 is the model itself and θ = −1 an unrelated row. Among all
pairs with one score, those with the symbol-pair counts of the matching θ are by far the most common.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.theory.weights import Weights, conditional, to_fixed

# The share of true pairs below each level. The first is the match floor; steps of about half a standard deviation
# cost 3% more probing than a continuous scale would.
_SHARES = np.array([0.001, 0.006, 0.025, 0.07, 0.15, 0.27, 0.42, 0.58, 0.73, 0.86, 0.95, 0.995])
_BEYOND = np.array([0.15, 0.4, 1.0, 3.0])  # further levels, for near duplicates: added to the last θ
LEVELS = len(_SHARES) + len(_BEYOND)
_GRID = np.sinh(np.linspace(-5.3, 6.3, 117)) / 50  # θ from −2 to 5.4, finest around 0


class Ladder(NamedTuple):
    """Noise levels from the noisiest up. Level 0 is the match floor."""

    channel: Array  # [level, a, b]: r_θ(a | b)
    expected: Array  # [level, b]: the mean weight of a position whose query symbol is b
    prior: Array  # [level]: the share of true pairs from this level up to the next


def _tilt(joint: Array, weights: Array, theta: float) -> Array:
    exponent = np.where(joint > 0, theta * weights, -1e300)
    return conditional(conditional(joint) * np.exp(exponent - exponent.max(0)))


@forks.guarded
def _along_grid(joint: Array) -> tuple[Array, Array]:
    """Return, for each θ of the grid, the mean weight by query symbol and the divergence per position."""
    weights = Weights.of(joint).real
    given = conditional(joint)
    marginal = joint.sum(0)
    means = []
    divergences = []
    for theta in _GRID:
        channel = _tilt(joint, weights, theta)
        means.append((channel * weights).sum(0))
        ratio = np.divide(channel, given, out=np.ones_like(given), where=channel > 0)
        divergences.append((channel * np.log(ratio)).sum(0) @ marginal)
    return np.array(means), np.maximum(divergences, 0)


def _invert(values: Array, along_grid: Array) -> Array:
    """Return the θ at which a rising function takes these values. Where it is flat, θ makes no difference."""
    return np.asarray(np.interp(values, np.maximum.accumulate(along_grid) + 1e-9 * _GRID, _GRID))


@ignoring_underflow
@forks.guarded
def observed_tilts(joint: Array, stored: Array, query: Array) -> Array:
    """Return the θ of each pair: the one at which its query expects the score that it has."""
    weights = Weights.of(joint).real
    (means, _) = _along_grid(joint)
    return np.array(
        [
            _invert(weights[x, y].sum(), means @ np.bincount(y, minlength=joint.shape[1]))
            for x, y in zip(stored, query, strict=True)
        ]
    )


def doubted(joint: Array, epsilon: float) -> Array:
    """Return the matrix within a factor 1 + ε of `joint`, cell by cell, whose pairs score lowest for their queries."""
    weights = Weights.of(joint).real
    surprise = weights - (conditional(joint) * weights).sum(0)
    order = np.argsort(surprise, axis=None)
    low = joint.ravel()[order] / (1 + epsilon)
    room = joint.ravel()[order] * (1 + epsilon) - low
    worst = np.empty(joint.size)
    worst[order] = low + np.clip(1 - low.sum() - (np.cumsum(room) - room), 0, room)
    return worst.reshape(joint.shape)


@ignoring_underflow
@forks.guarded
def ladder(joint: Array, length: int, observed: Array | None = None, epsilon: float = 0.0) -> Ladder:
    """Return the noise levels for vectors of this length. `observed` holds the θ of real pairs, which differ more than
    independent positions would."""
    weights = Weights.of(joint).real
    means, divergences = _along_grid(joint)
    # The signed root of twice the divergence is close to standard normal, for skewed weights too.
    roots = np.sign(_GRID) * np.sqrt(2 * length * divergences)
    thetas = _invert(np.array([NormalDist().inv_cdf(share) for share in _SHARES]), roots)
    if observed is not None:
        seen = np.quantile(observed, _SHARES)
        thetas = np.sort(np.where(_SHARES < 0.1, np.minimum(thetas, seen), seen))
    if epsilon:
        worst = doubted(joint, epsilon)
        thetas = thetas + min(0.0, float(_invert((worst * weights).sum(), means @ worst.sum(0))))
    channel = np.array([_tilt(joint, weights, theta) for theta in (*thetas, *(thetas[-1] + _BEYOND))])
    prior = np.zeros(LEVELS)
    prior[: len(_SHARES)] = np.diff(_SHARES, append=1) / (1 - _SHARES[0])
    return Ladder(channel, (channel * weights).sum(1), prior)


_PLANNED_FLIPS = 0.12  # the share of bits that a forest without a model is laid out for
# The shares of bits that differ at its noise levels. Beyond the first, signatures stop telling rows apart.
_FLIPS = np.array([250, 230, 210, 190, 170, 150, 130, 110, 95, 80, 65, 50, 35, 22, 11, 3]) / 1000


class Metric(NamedTuple):
    joint: Array  # the distribution for which a forest is planned
    weights: Weights
    ladder: Callable[[int, float], Ladder]  # for a length and an epsilon
    has_floor: bool  # whether recall is promised only for rows that score like true matches

    @staticmethod
    def of_model(joint: Array, tilts: Array | None) -> "Metric":
        return Metric(joint, Weights.of(joint), lambda length, doubt: ladder(joint, length, tilts, doubt), True)

    @staticmethod
    def hamming() -> "Metric":
        """Return the metric whose score is minus the Hamming distance."""
        differs = 1 - np.eye(2)
        channel = np.where(differs, _FLIPS[:, None, None], 1 - _FLIPS[:, None, None])
        ladder = Ladder(channel, -np.stack([_FLIPS, _FLIPS], 1), np.zeros(LEVELS))
        joint = np.where(differs, _PLANNED_FLIPS, 1 - _PLANNED_FLIPS) / 2
        weights = Weights(to_fixed(-differs), np.zeros((2, 2), np.int64), 0.0)
        return Metric(joint, weights, lambda length, doubt: ladder, False)

    @property
    def skew(self) -> float:
        """For bits: how many times as much one kind of mismatch costs as the other. Infinite for any other metric."""
        fixed = self.weights.fixed
        if fixed.shape != (2, 2) or self.weights.veto.any():
            return np.inf
        light, heavy = sorted((fixed[0, 0] - fixed[1, 0], fixed[1, 1] - fixed[0, 1]))
        return float(heavy / light) if light > 0 else np.inf

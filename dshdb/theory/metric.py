"""What ranks dense rows: a model's likelihood, or plain Hamming distance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.theory import noise
from dshdb.theory.noise import Ladder
from dshdb.theory.weights import Weights, to_fixed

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
        return Metric(joint, Weights.of(joint), lambda length, doubt: noise.ladder(joint, length, tilts, doubt), True)

    @staticmethod
    def hamming() -> "Metric":
        """Return the metric whose score is minus the Hamming distance."""
        differs = 1 - np.eye(2)
        channel = np.where(differs, _FLIPS[:, None, None], 1 - _FLIPS[:, None, None])
        ladder = Ladder(channel, -np.stack([_FLIPS, _FLIPS], 1), np.zeros(noise.LEVELS))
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

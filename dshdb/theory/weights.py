"""Log-likelihood ratios in fixed point, so that a score does not depend on the order of addition."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array

SCALE = float(1 << 32)


class Weights(NamedTuple):
    """ln p(a, b) / (p(a) p(b)) for each stored symbol a and query symbol b, times SCALE.

    `fixed` is relative to `base`, the weight of the pair (0, 0), whose rounding error would otherwise add up over
    the background of a long vector. An impossible pair has 0 and a veto, which is counted apart from the sum.
    """

    fixed: Array
    veto: Array
    base: float

    @staticmethod
    def of(joint: Array) -> "Weights":
        veto = joint == 0
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(joint) - (np.log(joint.sum(1))[:, None] + np.log(joint.sum(0)))
        base = 0.0 if veto[0, 0] else float(ratios[0, 0])
        return Weights(to_fixed(np.where(veto, 0, ratios - base)), veto.astype(np.int64), base)

    def constant(self, length: int) -> int:
        """Return what a score has besides the sum of `fixed`."""
        return round(length * self.base * SCALE)

    @property
    def real(self) -> Array:
        return self.fixed / SCALE + self.base


def to_fixed(values: Array) -> Array:
    fixed: Array = np.rint(values * SCALE).astype(np.int64)
    return fixed


def conditional(joint: Array) -> Array:
    """Return p(a | b), with a column of zeros for a query symbol that never occurs."""
    marginal = joint.sum(0)
    result: Array = joint / np.where(marginal > 0, marginal, 1)
    return result

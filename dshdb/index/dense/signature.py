"""The signature, a 64-bit sketch of its row that each posting carries, and the test that a true pair passes.

Each stored symbol counts as one bit, its side. A query symbol prefers a side, strongly or weakly, and a posting
passes if its mismatches cost no more than a limit. A weak mismatch costs 1, and a strong one 1 + 2^shift.
"""

import math
from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.theory.noise import Ladder

PASS = 0.98  # the least share of true pairs that pass; the recall estimate counts on no more


class Signature(NamedTuple):
    preferred: Array  # [query symbol]: a side
    strong: Array  # [query symbol]
    shift: int
    limits: Array  # [level, number of strong positions]
    random_pass: float  # at a typical level


def _binomials(chance: Array, bits: int) -> Array:
    """Return [level, n, k]: the chance of k mismatches among n positions."""
    table = np.zeros((len(chance), bits + 1, bits + 1))
    table[:, 0, 0] = 1
    for n in range(bits):
        table[:, n + 1] = table[:, n] * (1 - chance[:, None])
        table[:, n + 1, 1:] += table[:, n, :-1] * chance[:, None]
    return table


class _Costs:
    """The distribution of the cost, for each level and each number of strong positions."""

    def __init__(self, weak: Array, strong: Array, ratio: int, bits: int) -> None:
        self._strong = _binomials(strong, bits)
        at_most = np.cumsum(_binomials(weak, bits), 2)[:, ::-1]
        self._weak = np.concatenate([np.zeros_like(at_most[..., :1]), at_most], 2)
        self._paid = ratio * np.arange(bits + 1)

    def within(self, limits: Array) -> Array:
        left = np.clip(limits[..., None] - self._paid + 1, 0, len(self._paid))
        return np.asarray((self._strong * np.take_along_axis(self._weak, left, 2)).sum(2))


@ignoring_underflow
@forks.guarded
def design(joint: Array, sides: Array, ladder: Ladder, length: int) -> Signature:
    bits = min(64, length)
    marginal = joint.sum(0)
    on_one = np.clip(ladder.channel[:, sides == 1].sum(1), 0, 1)  # [level, query symbol]
    base = float(np.clip(joint[sides == 1].sum(), 1e-9, 1 - 1e-9))
    true = np.clip(joint[sides == 1].sum(0) / np.maximum(marginal, 1e-300), 1e-9, 1 - 1e-9)
    evidence = np.log(true / (1 - true)) - math.log(base / (1 - base))
    preferred = evidence > 0
    size = np.abs(evidence)
    strong = size > 1.25 * (size @ marginal)

    def mean(values: Array, group: Array) -> Array:
        return np.asarray(values @ (marginal * group) / max(marginal[group].sum(), 1e-300))

    shift = round(math.log2(np.clip(mean(size, strong) / max(float(mean(size, ~strong)), 1e-9) - 1, 1, 64)))
    ratio = 1 + (1 << shift) if strong.any() else 1

    def costs(on_one: Array) -> _Costs:
        wrong = np.where(preferred, 1 - on_one, on_one)
        return _Costs(mean(wrong, ~strong), mean(wrong, strong), ratio, bits)

    of_true = costs(on_one)
    limits = np.full((len(on_one), bits + 1), -1)
    for bit in reversed(range((ratio * bits).bit_length())):  # the largest limit that too few pass, bit by bit
        limits += (of_true.within(limits + (1 << bit)) < PASS) << bit
    limits += 1
    of_random = costs(np.full((1, len(marginal)), base)).within(limits[3:4])[0]
    random_pass = float(of_random @ _binomials(np.array([marginal[strong].sum()]), bits)[0, bits])
    padded = np.pad(limits, ((0, 0), (0, 64 - bits)), "edge").astype(np.int64)
    return Signature(preferred.astype(np.uint8), strong.astype(np.uint8), shift, padded, random_pass)

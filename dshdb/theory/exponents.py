"""The exponent λ* of ForestDSH (Definition 4 of the paper), and those of the methods that it is compared with."""

import math
from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow

# For Hamming matrices the optimum is reached only as the multipliers grow without bound. Stopping them near a
# million costs λ* less than 1e-5.
_SMALLEST_T = 1e-6
_TOLERANCE = 1e-9


class Exponents(NamedTuple):
    """Answering N^δ queries over N rows costs N^lam. `mu`, `nu` and `eta` are the multipliers that attain it."""

    lam: float
    mu: float
    nu: float
    eta: float


@ignoring_underflow
@forks.guarded
def solve(joint: Array, delta: float) -> Exponents:
    """Maximise (max(1, δ) + μ + νδ) / (1 + μ + ν − η) subject to Σ p^(1+μ+ν−η) pA^−μ pB^−ν = 1, min(μ, ν) ≥ η ≥ 0.

    With t = 1 / (1 + μ + ν − η) and z = t·(μ − η, ν − η, η), the objective is linear in z, z lies in a simplex,
    and t·ln Σ … ≤ 0 is a convex constraint (the perspective of a log-sum-exp). The ellipsoid method solves that.
    """
    rows, columns = np.nonzero(joint)
    p = np.log(joint[rows, columns])
    pa = np.log(joint.sum(1)[rows])
    pb = np.log(joint.sum(0)[columns])
    slopes = np.stack([p - pa, p - pb, p - pa - pb])
    least = max(1.0, delta)
    gain = np.array([1.0, delta, 1.0 + delta]) - least

    def violated(z: Array) -> Array | None:
        """Return the gradient of a constraint that z breaks, or None."""
        t = 1 - z.sum()
        if z.min() < 0:
            return np.asarray(-np.eye(3)[int(z.argmin())])
        if t < _SMALLEST_T:
            return np.ones(3)
        tilt = z @ slopes / t
        top = (p + tilt).max()
        terms = np.exp(p + tilt - top)
        log_sum = top + math.log(terms.sum())
        if log_sum <= 0:
            return None
        terms /= terms.sum()
        return np.asarray(slopes @ terms + tilt @ terms - log_sum)

    best = np.zeros(3)
    centre = np.full(3, 0.25)
    axes = np.eye(3)
    for _ in range(5000):
        cut = violated(centre)
        if cut is None:
            best = max(best, centre, key=lambda z: float(gain @ z))
            cut = -gain
        direction = axes.T @ cut
        size = np.linalg.norm(direction)
        if gain @ (centre - best) + np.linalg.norm(axes.T @ gain) < _TOLERANCE or size == 0:
            break
        direction /= size
        centre = centre - axes @ direction / 4
        axes = math.sqrt(9 / 8) * (axes - (1 - math.sqrt(0.5)) * np.outer(axes @ direction, direction))
    a, b, eta = (best / (1 - best.sum())).tolist()
    return Exponents(least + float(gain @ best), a + eta, b + eta, eta)


def _exponent(true: float, random: float) -> float:
    """Return ρ of a hash on which true and random pairs collide with these probabilities."""
    return abs(math.log(min(true, 1.0)) / math.log(random)) if 0 < random < min(true, 1) else 1.0


def lsh_hamming(joint: Array) -> float:
    """Return the query exponent of bit sampling. Binary symbols may be swapped on one side."""
    random = np.outer(joint.sum(1), joint.sum(0))
    views = [(joint, random), (joint[::-1], random[::-1])][: 2 if joint.shape == (2, 2) else 1]
    return min(_exponent(float(np.trace(p)), float(np.trace(q))) for p, q in views)


def minhash(joint: Array) -> float:
    """Return the query exponent of MinHash over (position, symbol) sets, with the best choice of background symbols."""
    random = np.outer(joint.sum(1), joint.sum(0))
    if joint.shape == (2, 2):
        return min(
            _exponent(joint[a, b] / (1 - joint[1 - a, 1 - b]), random[a, b] / (1 - random[1 - a, 1 - b]))
            for a in (0, 1)
            for b in (0, 1)
        )

    def collision(p: Array, background: int) -> float:
        return float((np.trace(p) - p[background, background]) / (1 - p[background, background]))

    return min(_exponent(collision(joint, s), collision(random, s)) for s in range(min(joint.shape)))

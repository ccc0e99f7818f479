"""Dubiner's bucketing for the Hamming case: a bucket is a ball around a random centre."""

import math

import numpy as np
from scipy.stats import binom

from dshdb.base.arrays import Array
from dshdb.jit.lanes import bit_count
from tools.paper.compiling import kernel
from tools.paper.joining import Band, Buckets, Task, words_of

_CENTRES = 512  # to a band


def chances(p: float, length: int, n: int) -> tuple[int, float, float]:
    """The radius at which a ball holds about 1 / n of all vectors, and the chances that it holds one vector and
    that it holds both of a true pair. The paper samples these; tails that small must be computed."""
    distances = np.arange(length + 1)
    radius = int(np.abs(binom.logcdf(distances, length, 0.5) + math.log(n)).argmin())
    near = distances[: radius + 1, None]
    undone = distances[None, : radius + 1]
    # The query undoes some of the stored vector's differences from the centre, and adds others.
    follows = (binom.pmf(undone, near, 1 - p) * binom.cdf(radius - near + undone, length - near, 1 - p)).sum(1)
    return radius, float(binom.cdf(radius, length, 0.5)), float(binom.pmf(near[:, 0], length, 0.5) @ follows)


def exponent(p: float, length: int, n: int) -> float:
    """Algorithm 6 of the paper. It counts the pairs in buckets, and not the work of finding a vector's buckets."""
    _, one, both = chances(p, length, n)
    return math.log(both) / math.log(one)


@kernel
def within(words: Array, centres: Array, radius: int) -> Buckets:
    keys = np.empty(len(words) * len(centres), np.int64)
    rows = np.empty(len(words) * len(centres), np.int64)
    count = 0
    for row in range(len(words)):
        for centre in range(len(centres)):
            distance = 0
            for word in range(words.shape[1]):
                distance += bit_count(words[row, word] ^ centres[centre, word])
            if distance <= radius:
                keys[count] = centre
                rows[count] = row
                count += 1
    return keys[:count], rows[:count]


def band_for(task: Task, p: float, fill: int) -> Band:
    """Balls that hold about `fill` stored vectors."""
    length = task.x.shape[1]
    sides = (words_of(task.x), words_of(task.y))
    radius = chances(p, length, len(task.x) // fill)[0]

    def band(number: int) -> tuple[Buckets, Buckets]:
        centres = words_of(np.random.default_rng(number).integers(2, size=(_CENTRES, length), dtype=np.uint8))
        return within(sides[0], centres, radius), within(sides[1], centres, radius)

    return band

"""What the cells of floats and of bits share: choosing a row's cells, and reading a table of calibrated reaches."""

import math

import numpy as np

from dshdb.base.arrays import Array
from dshdb.jit.kernels import inlined
from dshdb.jit.lanes import equal, least, load, lowest_bit, repeat, single, smaller, store
from dshdb.jit.structs import F32

_SOAR_WEIGHT = 1.5
_FAR = 1e38
# Reaches are measured among all rows and among ever thinner subsamples, which stand for filters and for a larger k.
THINNING, LEVELS = 8, 4
MANY = 10  # the largest k that is measured


def interpolate_miss(table: Array, misses: Array, miss: float) -> Array:
    """The last axis is by `misses`. Past the smallest of those, assume an exponential tail, with room to spare."""
    steps = -np.log(misses)
    place = float(np.interp(-math.log(miss), steps, np.arange(len(steps))))
    low = min(int(place), len(steps) - 2)
    slope = (table[..., -1] - table[..., -4]) / (steps[-1] - steps[-4])
    beyond = max(-math.log(miss) - steps[-1], 0)
    return np.asarray(table[..., low] + (place - low) * (table[..., low + 1] - table[..., low]) + 1.5 * slope * beyond)


def find_levels(k: Array, kept: float) -> Array:
    """Return the fractional level that stands for each k under a filter that has `kept` a share of the rows."""
    return np.asarray(np.log(np.maximum(k / MANY, 1) / kept) / math.log(THINNING))


def interpolate_k(few: Array, many: Array, k: Array) -> Array:
    return np.asarray(few + (many - few) * np.clip(np.log(k) / math.log(MANY), 0, 1))


@inlined
def find_nearest(distances: F32) -> int:
    lowest = repeat(single(_FAR))
    for at in range(0, len(distances), 16):
        lowest = smaller(load(distances, at), lowest)
    nearest = least(lowest)
    for at in range(0, len(distances), 16):
        if equal(load(distances, at), nearest):
            return at + lowest_bit(equal(load(distances, at), nearest))
    return 0


@inlined
def choose_second(distances: F32, between: F32, first: int) -> int:
    """SOAR (Sun et al., 2023): a cell that is near, and whose residual r' has little in common with the first one's r.
    That is the least |r'|² + 1.5 (r'·r)² / |r|²."""
    own = max(distances[first], 1e-30)
    for at in range(0, len(distances), 16):
        along = (load(distances, at) + own - load(between, at)) * (0.5 / math.sqrt(own))
        store(distances, at, load(distances, at) + along * along * _SOAR_WEIGHT)
    distances[first] = _FAR
    return find_nearest(distances)

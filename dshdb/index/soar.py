"""Choosing a row's cells from its squared distances to the centroids, for floats and for bits."""

import math

from dshdb.jit.kernels import inlined
from dshdb.jit.lanes import equal, least, load, lowest_bit, repeat, single, smaller, store
from dshdb.jit.structs import F32

_SOAR_WEIGHT = 1.5
_FAR = 1e38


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

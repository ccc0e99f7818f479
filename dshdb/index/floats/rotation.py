"""A fixed pseudo-random rotation, in time d log d and for any length that is a multiple of 32.

Each stage flips fixed signs, replaces the two halves by their sum and their difference, and interleaves those. That is
a stage of the Walsh-Hadamard transform in Pease's form. Twice log2(d) stages spread any vector evenly over the
dimensions, which is all that the error bound of the codes needs.
"""

import math

from dshdb.index.floats import scoring
from dshdb.index.floats.state import COSINE, Space
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import load, repeat, single, store, total, zip_high, zip_low
from dshdb.jit.structs import F32, U8


@inlined
def _mix(signs: F32, source: F32, target: F32) -> None:
    half = len(signs) >> 1
    for at in range(0, half, 16):
        low = load(source, at) * load(signs, at)
        high = load(source, half + at) * load(signs, half + at)
        store(target, 2 * at, zip_low(low + high, low - high))
        store(target, 2 * at + 16, zip_high(low + high, low - high))


@step
def rotate(space: Space, vector: F32, spare: F32) -> None:
    """Rotate a vector in place, after filling it with zeros from the length of a record on."""
    for at in range(space.stored, space.rotated, 16):
        store(vector, at, 0)
    for _ in range(0, space.stages, 2):
        _mix(space.signs, vector, spare)
        _mix(space.signs, spare, vector)


@step
def rotate_record(space: Space, record: U8, vector: F32, spare: F32) -> float:
    """Rotate a row as the index sees it, which for the cosine is at unit length. Return its squared length.

    No product here is fused with a sum, so that every processor builds the same index.
    """
    squares = repeat(single(0))
    for at in range(0, space.stored, 16):
        values = scoring.read(space, record, at)
        store(vector, at, values)
        squares = squares + values * values
    square = float(total(squares))
    if space.metric == COSINE:
        for at in range(0, space.stored, 16):
            store(vector, at, load(vector, at) * (1 / math.sqrt(square)))
        square = 1.0
    rotate(space, vector, spare)
    return square

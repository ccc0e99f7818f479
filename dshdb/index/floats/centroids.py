"""Distances to all the centroids, from products of bytes, and the passes of k-means over the rows."""

import math

from dshdb.index import ivf
from dshdb.index.engine import Rows
from dshdb.index.floats import scoring
from dshdb.index.floats.state import COSINE, TOGETHER, Centroids, Encoded, Space
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import (
    Ints,
    add_byte_products,
    as_i32,
    larger,
    largest,
    load,
    load_repeated,
    repeat,
    single,
    store,
    store_bytes,
    to_floats,
    total,
    zip_high,
    zip_low,
)
from dshdb.jit.structs import F32, F64, I32, U8, Struct, absent

# A fixed pseudo-random rotation, in time d log d and for any length that is a multiple of 32.
# Each stage flips fixed signs, replaces the two halves by their sum and their difference, and interleaves those. That
# is a stage of the Walsh-Hadamard transform in Pease's form. Twice log2(d) stages spread any vector evenly over the
# dimensions, which is all that the error bound of the codes needs.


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


_STEPS = 63  # on either side of 0. With seven bits, no pair of products overflows the 16 bits that AVX2 sums them in.


@inlined
def get_centred(space: Space, encoded: Encoded, number: int) -> F32:
    return encoded.centred[number * space.rotated : (number + 1) * space.rotated]


@inlined
def get_rounded(space: Space, encoded: Encoded, number: int) -> U8:
    return encoded.rounded[number * space.rotated : (number + 1) * space.rotated]


@inlined
def get_distances(centroids: Centroids, encoded: Encoded, number: int) -> F32:
    return encoded.distances[number * len(centroids.scales) : (number + 1) * len(centroids.scales)]


@step
def centre(space: Space, centroids: Centroids, encoded: Encoded, number: int) -> None:
    """Take the mean from a rotated vector, and round it to bytes."""
    vector = get_centred(space, encoded, number)
    top = squares = zeros = repeat(single(0))
    for at in range(0, space.rotated, 16):
        values = load(vector, at) - load(centroids.mean, at)
        store(vector, at, values)
        top = larger(top, larger(values, zeros - values))
        squares = squares + values * values
    size = max(largest(top), 1e-30) / _STEPS
    encoded.steps[number] = size
    encoded.squares[number] = total(squares)
    for at in range(0, space.rotated, 16):
        store_bytes(get_rounded(space, encoded, number), at, load(vector, at) * (1 / size) + (_STEPS + 1.5))


@inlined
def _put(centroids: Centroids, encoded: Encoded, number: int, first: int, products: Ints) -> None:
    scaled = to_floats(products) * load(centroids.scales, first) * (2 * encoded.steps[number])
    distances = load(centroids.squares, first) - scaled + encoded.squares[number]
    store(encoded.distances, number * len(centroids.scales) + first, distances)


@step
def _measure_one(space: Space, centroids: Centroids, encoded: Encoded, number: int) -> None:
    size, vector = 16 * space.rotated, as_i32(get_rounded(space, encoded, number))
    for first in range(0, len(centroids.scales), 64):
        values = centroids.values[first * space.rotated :]
        a, b = load(centroids.biases, first), load(centroids.biases, first + 16)
        c, d = load(centroids.biases, first + 32), load(centroids.biases, first + 48)
        for at in range(space.rotated >> 2):
            four = load_repeated(vector, at)
            a = add_byte_products(a, four, load(values, 64 * at))
            b = add_byte_products(b, four, load(values, 64 * at + size))
            c = add_byte_products(c, four, load(values, 64 * at + 2 * size))
            d = add_byte_products(d, four, load(values, 64 * at + 3 * size))
        for part, products in enumerate((a, b, c, d)):
            _put(centroids, encoded, number, first + 16 * part, products)


@step
def _measure_four(space: Space, centroids: Centroids, encoded: Encoded, number: int) -> None:
    size, quads = 16 * space.rotated, space.rotated >> 2
    vectors = as_i32(encoded.rounded)[number * quads :]
    for first in range(0, len(centroids.scales), 32):
        values = centroids.values[first * space.rotated :]
        a = b = c = d = load(centroids.biases, first)
        e = f = g = h = load(centroids.biases, first + 16)
        for at in range(quads):
            low, high = load(values, 64 * at), load(values, 64 * at + size)
            four = load_repeated(vectors, at)
            a, e = add_byte_products(a, four, low), add_byte_products(e, four, high)
            four = load_repeated(vectors, at + quads)
            b, f = add_byte_products(b, four, low), add_byte_products(f, four, high)
            four = load_repeated(vectors, at + 2 * quads)
            c, g = add_byte_products(c, four, low), add_byte_products(g, four, high)
            four = load_repeated(vectors, at + 3 * quads)
            d, h = add_byte_products(d, four, low), add_byte_products(h, four, high)
        for part, products in enumerate((a, b, c, d, e, f, g, h)):
            _put(centroids, encoded, number + (part & 3), first + 16 * (part >> 2), products)


@step
def measure(space: Space, centroids: Centroids, encoded: Encoded, count: int) -> None:
    """Fill in the distances of the first `count` vectors, which have been centred."""
    for number in range(0, count, TOGETHER):
        if number + 1 == count:
            _measure_one(space, centroids, encoded, number)
        else:
            _measure_four(space, centroids, encoded, number)


@kernel
def rotate_rows(space: Space, rows: Rows, chosen: I32, spare: F32, vectors: F32) -> None:
    for at, row in enumerate(chosen):
        rotate_record(space, scoring.get_record(rows, row), vectors[at * space.rotated :], spare)


class NearestCells(Struct):
    """For each of the chosen rows."""

    cells: I32
    squares: F64  # its squared length
    residuals: F32  # its squared distance from its centroid
    seconds: I32 = absent()  # its second cell, which needs `between`
    between: F32 = absent()  # [cell, padded cell]: the centroids' squared distances
    sums: F32 = absent()  # [cell, dimension]: each row is added to its cell's


@kernel
def assign(space: Space, rows: Rows, centroids: Centroids, encoded: Encoded, chosen: I32, found: NearestCells) -> None:
    for first in range(0, len(chosen), TOGETHER):
        count = min(TOGETHER, len(chosen) - first)
        for at in range(first, first + count):
            scoring.fetch(rows, chosen[min(at + TOGETHER, len(chosen) - 1)])
            vector = get_centred(space, encoded, at - first)
            found.squares[at] = rotate_record(space, scoring.get_record(rows, chosen[at]), vector, encoded.spare)
            centre(space, centroids, encoded, at - first)
        _measure_four(space, centroids, encoded, 0)
        for number in range(count):
            distances = get_distances(centroids, encoded, number)
            cell = min(ivf.find_nearest(distances), centroids.count - 1)
            found.cells[first + number] = cell
            found.residuals[first + number] = distances[cell]
            for at in range(0, space.rotated if len(found.sums) else 0, 16):
                place = cell * space.rotated + at
                store(found.sums, place, load(found.sums, place) + load(get_centred(space, encoded, number), at))
            if len(found.seconds):
                second = ivf.choose_second(distances, found.between[cell * len(distances) :], cell)
                found.seconds[first + number] = min(second, centroids.count - 1)


@kernel
def measure_all(
    space: Space, centroids: Centroids, encoded: Encoded, vectors: F32, are_rotated: bool, distances: F32
) -> None:
    count = len(centroids.scales)
    for number in range(len(vectors) // space.rotated):
        for at in range(0, space.rotated, 16):
            store(encoded.centred, at, load(vectors, number * space.rotated + at))
        if not are_rotated:
            rotate(space, encoded.centred, encoded.spare)
        centre(space, centroids, encoded, 0)
        _measure_one(space, centroids, encoded, 0)
        for at in range(0, count, 16):
            store(distances, number * count + at, load(encoded.distances, at))

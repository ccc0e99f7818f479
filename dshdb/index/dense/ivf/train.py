"""Building a segment's IVF index: the centroids, k-means, and whether the rows suit cells at all."""

from collections.abc import Iterator

import numpy as np

from dshdb.base import forks, progress
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import CorruptionError
from dshdb.index import ivf
from dshdb.index.dense.indexer import record_of
from dshdb.index.dense.layout import BLOCK, RUN, STEPS, Cells, Centres, Ruler, Slab
from dshdb.index.engine import SLAB_LEAD, Rows, SegmentData, to_rows
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import (
    Shorts,
    as_i64,
    as_shorts,
    bit_count,
    equal,
    higher_bits,
    load,
    lowest_bit,
    repeat,
    smaller,
    smallest,
    store,
)
from dshdb.jit.structs import F32, I32, I64, U8, aligned

# The coarse quantiser: the distances from a code to all centroids.
# A centroid has a weight from 0 to 14 for each bit: the share of its rows that have it set. A distance is the squared
# Euclidean one, times 7. It is known for some pivots, and a code's follows from the nearest pivot's and the weights
# of the bits in which the two differ.


Sums = tuple[Shorts, Shorts, Shorts, Shorts]  # for each quarter of a block's centroids


@inlined
def _nearest_pivot(pivots: I64, code: I64) -> int:
    best = 1 << 62
    for pivot in range(len(pivots) // len(code)):
        distance = 0
        for word in range(len(code)):
            distance += bit_count(pivots[pivot * len(code) + word] ^ code[word])
        best = min(best, distance << 32 | pivot)
    return best & 0xFFFFFFFF


@inlined
def _list_bits(code: I64, other: I64, places: I32) -> tuple[I32, int]:
    """Return the offsets of the weights of the bits that `code` has and `other` lacks, and how many bits those are. The
    offsets are padded to whole runs with that of a row of zeros."""
    count = 0
    for word in range(len(code)):
        bits = code[word] & ~other[word]
        while bits:
            places[count] = (64 * word + lowest_bit(bits)) * BLOCK
            count += 1
            bits = higher_bits(bits)
    store(places, count, 64 * len(code) * BLOCK)
    return places[: (count + RUN - 1) & -RUN], count


@inlined
def _sums(weights: U8, places: I32) -> Sums:
    """Sum the weights at these offsets. Bytes are added up for a run, and then split into the even and odd ones."""
    first_both = first_odd = second_both = second_odd = as_shorts(repeat(0))
    for run in range(0, len(places), RUN):
        first, second = load(weights, places[run]), load(weights, places[run] + 64)
        for at in range(1, RUN):
            first = first + load(weights, places[run + at])
            second = second + load(weights, places[run + at] + 64)
        first_both = first_both + as_shorts(first)
        first_odd = first_odd + (as_shorts(first) >> 8)
        second_both = second_both + as_shorts(second)
        second_odd = second_odd + (as_shorts(second) >> 8)
    return first_both - (first_odd << 8), first_odd, second_both - (second_odd << 8), second_odd


@step
def measure(centres: Centres, code: I64, ruler: Ruler) -> int:
    """Fill in the ruler's distances, and return the nearest centroid."""
    number = _nearest_pivot(centres.pivots, code)
    pivot = centres.pivots[number * len(code) :][: len(code)]
    bases = centres.bases[number * centres.count :]
    gained, gained_count = _list_bits(code, pivot, ruler.places)
    lost, lost_count = _list_bits(pivot, code, ruler.places[len(gained) :])
    shift = STEPS // 2 * (gained_count - lost_count)
    distances = ruler.distances
    least = as_shorts(repeat(0)) + 0x7FFF
    for block in range(0, centres.count, BLOCK):
        weights = centres.weights[block * (64 * len(code) + 1) :]
        for quarter, sums in enumerate(_sums(weights, gained)):
            store(distances, block + 32 * quarter, load(bases, block + 32 * quarter) - sums + shift)
        for quarter, sums in enumerate(_sums(weights, lost)):
            whole = load(distances, block + 32 * quarter) + sums
            store(distances, block + 32 * quarter, whole)
            least = smaller(least, whole)
    nearest = smallest(least)
    first = 0
    while not equal(load(distances, first), nearest):
        first += 32
    return first + lowest_bit(equal(load(distances, first), nearest))


@kernel
def assign(centres: Centres, rows: Rows, ruler: Ruler, cells: I32, ones: I32) -> None:
    """Give each row its nearest cell. Unless `ones` is empty, count there how often each cell has each bit set."""
    for row in range(rows.count):
        code = as_i64(record_of(rows, row))
        cell = measure(centres, code, ruler)
        cells[row] = cell
        for word in range(len(code) if len(ones) else 0):
            bits = code[word]
            while bits:
                ones[64 * (cell * len(code) + word) + lowest_bit(bits)] += 1
                bits = higher_bits(bits)


@kernel
def assign_twice(centres: Centres, rows: Rows, ruler: Ruler, between: F32, firsts: I32, seconds: I32) -> None:
    """Also give each row a second cell. `between` has the distances [centroid, centroid], and the rest is scratch."""
    costs = between[centres.count * centres.count :]
    for row in range(rows.count):
        first = firsts[row] = measure(centres, as_i64(record_of(rows, row)), ruler)
        for cell in range(centres.count):
            costs[cell] = ruler.distances[cell]
        seconds[row] = ivf.choose_second(costs, between[first * centres.count :], first)


LONGEST = 4096  # bits in a code, so that distances fit into 15 bits
MOST_SKEW = 8

_ROWS_TO_A_CELL = 180  # measuring the centroids and reading the cells then cost about the same
_CELLS_TO_A_ROOT = 22.0  # times the cube root of the rows, so that filling the cells takes nearly linear time
_SAMPLE_TO_A_CELL = 48
_ROUNDS = 6
_CELLS_TO_A_PIVOT = 16
_MOST_PIVOTS = 96
_SLAB_BYTES = 1 << 26
_ROWS_AT_A_TIME = 1 << 16
_WRONG_SIZE = "a part of the cells has the wrong size; `compact --rebuild` repairs it"


def unpack_bits(table: Array) -> Array:
    return np.unpackbits(table, axis=1, bitorder="little")


@forks.guarded
def distances_to(weights: Array, table: Array) -> Array:
    """Return distances [record, centroid] as the kernels measure them. Float32 is exact for numbers of this size."""
    bits = unpack_bits(table).astype(np.float32)
    real = weights.astype(np.float32)
    norms = np.rint(np.einsum("ij,ij->i", real, real) / np.float64(2 * STEPS))
    return np.asarray(STEPS // 2 * bits.sum(1, keepdims=True) - bits @ real.T + norms.astype(np.float32))


def _pivots(weights: Array) -> Array:
    stride = max(_CELLS_TO_A_PIVOT, -(-len(weights) // _MOST_PIVOTS))
    return np.packbits(weights[::stride] > STEPS // 2, axis=1, bitorder="little")


def _bases(weights: Array) -> Array:
    return distances_to(weights, _pivots(weights)).astype("<i2").reshape(-1)


def _centres(weights: Array, bases: Array) -> Centres:
    """Lay out centroids for the kernels. Of each 64, the first 32 take the even bytes. An extra position has zeros."""
    count, length = weights.shape
    table = aligned(count * (length + 1), np.uint8)
    by_block = weights.reshape(-1, BLOCK // 64, 2, 32, length).transpose(0, 4, 1, 3, 2)
    table.reshape(-1, length + 1, BLOCK // 64, 32, 2)[:, :length] = by_block
    return Centres(count=count, weights=table, pivots=_pivots(weights).view("<i8").reshape(-1), bases=bases)


def new_ruler(words: int, cells: int) -> Ruler:
    return Ruler(places=np.empty(64 * words + 3 * RUN, np.int32), distances=aligned(cells, np.int16))


def _assign(centres: Centres, table: Array, ones: Array) -> Array:
    cells = np.empty(len(table), np.int32)
    assign(centres, to_rows(Ragged.of_table(table)), new_ruler(table.shape[1] // 8, centres.count), cells, ones)
    return cells


def assign_cells(weights: Array, table: Array, *, twice: bool = False) -> Array:
    """Return the cells [first or second, record]. The first has the nearest centroid."""
    centres, cells = _centres(weights, _bases(weights)), np.empty((1 + twice, len(table)), np.int32)
    between = _measure_between(weights) if twice else None
    for first in range(0, len(table), _ROWS_AT_A_TIME):
        some, found = table[first : first + _ROWS_AT_A_TIME], cells[:, first : first + _ROWS_AT_A_TIME]
        if between is not None:
            ruler = new_ruler(table.shape[1] // 8, centres.count)
            assign_twice(centres, to_rows(Ragged.of_table(some)), ruler, between, found[0], found[1])
        else:
            found[0] = _assign(centres, some, np.empty(0, np.int32))
        progress.report("filling cells", first + len(some), len(table))
    return cells


@forks.guarded
def _measure_between(weights: Array) -> Array:
    """Return the distances [centroid, centroid], and a spare row. The products are exact on every machine."""
    real = weights.astype(np.float32)
    products = real @ real.T
    distances = (products.diagonal() + products.diagonal()[:, None] - 2 * products) / np.float32(2 * STEPS)
    return np.pad(distances, ((0, 1), (0, 0)))


def train_centroids(table: Array, rows: Array) -> Array:
    """Return centroids [centroid, position] for a table of records, trained on the first of the shuffled `rows`."""
    wanted = min(len(table) / _ROWS_TO_A_CELL, _CELLS_TO_A_ROOT * len(table) ** (1 / 3))
    count = max(round(wanted / BLOCK), 1) * BLOCK
    sample = table[rows[: count * _SAMPLE_TO_A_CELL]]
    random = np.random.default_rng(0)
    usual = unpack_bits(sample[:1024]).mean(0, np.float32)
    means = np.zeros((count, len(usual)), np.float32)
    sizes = np.zeros(count)
    for done in range(_ROUNDS):
        # A centroid that is one row attracts no other, so seeds lie halfway to the mean.
        seeded = np.flatnonzero(sizes < 2)
        means[seeded] = (unpack_bits(sample[random.integers(len(sample), size=len(seeded))]) + usual) / 2
        weights = np.rint(means * STEPS).astype(np.uint8)
        ones = np.zeros(means.shape, np.int32)
        sizes = np.bincount(_assign(_centres(weights, _bases(weights)), sample, ones), minlength=count)
        np.divide(ones, sizes[:, None], out=means, where=sizes[:, None] > 0, casting="unsafe")
        progress.report("learning cells", done + 1, _ROUNDS)
    return np.asarray(np.rint(means * STEPS), np.uint8)


def _slab_shift(width: int) -> int:
    return (_SLAB_BYTES // (8 * width)).bit_length() - 1


def to_parts(weights: Array, table: Array, cells: Array) -> Iterator[tuple[str, Array]]:
    order = np.argsort(cells.ravel().astype(np.uint16), kind="stable") % len(table)
    yield "cells.bases", _bases(weights)
    yield "cells.starts", offsets_of(np.bincount(cells.ravel(), minlength=len(weights))).astype("<u4")
    yield "cells.rows", order.astype("<u4")
    step = 8 << _slab_shift(table.shape[1])
    for number, first in enumerate(range(0, len(order), step)):
        rows = order[first : first + step]
        groups = (
            table.take(np.pad(rows, (0, -len(rows) % 8), "edge"), 0).view("<i8").reshape(-1, 8, table.shape[1] // 8)
        )
        yield f"cells.{number:04d}", np.append(np.zeros(SLAB_LEAD // 8, "<i8"), groups.transpose(0, 2, 1))


def load_cells(source: SegmentData, weights: Array, familiar: int, copies: int) -> Cells:
    def part(name: str, size: int, dtype: str) -> Array:
        if len(content := source.postings(f"cells.{name}")) != size * np.dtype(dtype).itemsize:
            raise CorruptionError(_WRONG_SIZE)
        return content.view(dtype)

    count, width = len(source.records) + copies, source.records.width
    groups = -(-count // 8)
    step = 1 << _slab_shift(width)
    slabs = [
        Slab(words=part(f"{number:04d}", SLAB_LEAD // 8 + min(step, groups - first) * width, "<i8")[SLAB_LEAD // 8 :])
        for number, first in enumerate(range(0, groups, step))
    ]
    return Cells(
        centres=_centres(weights, part("bases", len(_pivots(weights)) * len(weights), "<i2")),
        starts=part("starts", len(weights) + 1, "<u4"),
        rows=part("rows", count, "<u4"),
        slabs=slabs,
        slab_shift=_slab_shift(width),
        familiar=familiar,
    )

"""The coarse quantiser: the distances from a code to all centroids.

A centroid has a weight from 0 to 14 for each bit: the share of its rows that have it set. A distance is the squared
Euclidean one, times 7. It is known for some pivots, and a code's follows from the nearest pivot's and the weights of
the bits in which the two differ.
"""

from dshdb.index.dense.indexer import record_of
from dshdb.index.dense.state import BLOCK, RUN, STEPS, Centres, Ruler
from dshdb.index.engine import Rows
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
from dshdb.jit.structs import I32, I64, U8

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

"""Sets of a segment's rows, as a bit for each in words of 64, lowest bit first."""

import numpy as np

from dshdb.base.arrays import Array
from dshdb.jit.kernels import kernel
from dshdb.jit.lanes import bit_count, higher_bits, lowest_bit
from dshdb.jit.structs import I32, I64


def new_empty(rows: int) -> Array:
    return np.zeros((rows + 63) >> 6, np.int64)


def from_mask(mask: Array) -> Array:
    bits, packed = new_empty(len(mask)), np.packbits(mask, bitorder="little")
    bits.view(np.uint8)[: len(packed)] = packed
    return bits


def invert_bitmap(deleted: Array | None, rows: int) -> Array:
    """Return the rows whose bits are not set in some bytes."""
    bits = new_empty(rows)
    if deleted is not None:
        bits.view(np.uint8)[: len(deleted)] = deleted
    np.invert(bits, out=bits)
    if rows & 63:
        bits[-1] &= (1 << (rows & 63)) - 1
    return bits


def to_mask(bits: Array, rows: int) -> Array:
    return np.unpackbits(bits.view(np.uint8), count=rows, bitorder="little").view(bool)


@kernel
def include(bits: I64, rows: I32) -> None:
    for row in rows:
        bits[row >> 6] |= 1 << (row & 63)


@kernel
def toggle(bits: I64, rows: I32) -> None:
    for row in rows:
        bits[row >> 6] ^= 1 << (row & 63)


@kernel
def count(bits: I64) -> int:
    total = 0
    for word in bits:
        total += bit_count(word)
    return total


@kernel
def _list_rows(bits: I64, rows: I32) -> None:
    done = 0
    for at in range(len(bits)):
        word = bits[at]
        while word:
            rows[done] = at << 6 | lowest_bit(word)
            done += 1
            word = higher_bits(word)


def list_rows(bits: Array, known_count: int) -> Array:
    rows = np.empty(known_count, np.int32)
    _list_rows(bits, rows)
    return rows

"""Counting the bits of eight rows one word at a time, for processors on which that beats a vector."""

from dshdb.jit.kernels import inlined
from dshdb.jit.lanes import bit_count, prefetch
from dshdb.jit.structs import I64

Eight = tuple[int, int, int, int, int, int, int, int]


@inlined
def count_differences(group: I64, code: I64, start: int, ahead: int) -> Eight:
    """Return `start` plus the Hamming distance from a code, for each of eight rows that are interleaved by word."""
    a = b = c = d = e = f = g = h = start
    for word in range(len(code)):
        bits, rows = code[word], group[8 * word :]
        prefetch(rows, ahead)
        a += bit_count(rows[0] ^ bits)
        b += bit_count(rows[1] ^ bits)
        c += bit_count(rows[2] ^ bits)
        d += bit_count(rows[3] ^ bits)
        e += bit_count(rows[4] ^ bits)
        f += bit_count(rows[5] ^ bits)
        g += bit_count(rows[6] ^ bits)
        h += bit_count(rows[7] ^ bits)
    return a, b, c, d, e, f, g, h


@inlined
def any_negative(numbers: Eight) -> bool:
    a, b, c, d, e, f, g, h = numbers
    return (a | b | c | d | e | f | g | h) < 0


@inlined
def mark_negative(numbers: Eight) -> int:
    """Return a bit for each number that is negative."""
    marks = 0
    for lane, number in enumerate(numbers):
        marks |= (number < 0) << lane
    return marks

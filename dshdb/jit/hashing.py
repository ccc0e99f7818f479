"""Hashing and comparing bytes in kernels."""

from dshdb.jit.kernels import inlined
from dshdb.jit.lanes import as_i64
from dshdb.jit.structs import U8

ODD = 0x9E3779B97F4A7C15 - (1 << 64)  # the golden ratio's bits, as a signed number


@inlined
def read_number(data: U8, at: int, size: int) -> int:
    number = 0
    for byte in data[at : at + size]:
        number = number << 8 | byte
    return number


@inlined
def mix(state: int, word: int) -> int:
    state = (state ^ word) * ODD
    return state ^ state >> 32 & 0xFFFFFFFF


@inlined
def hash_bytes(data: U8, seed: int) -> int:
    """The digest is made of this, so it must never change."""
    words = as_i64(data[: len(data) & -8])
    state, done = mix(seed, len(data)), len(words) & -4
    if done:
        a = b = c = d = state
        for at in range(0, done, 4):
            a, b, c, d = mix(a, words[at]), mix(b, words[at + 1]), mix(c, words[at + 2]), mix(d, words[at + 3])
        state = mix(mix(mix(mix(state, a), b), c), d)
    for word in words[done:]:
        state = mix(state, word)
    return mix(mix(state, read_number(data, len(data) & -8, len(data) & 7)), 1)


@inlined
def are_equal(one: U8, other: U8) -> bool:
    if len(one) != len(other):
        return False
    difference = 0
    for at in range(len(one)):
        difference |= one[at] ^ other[at]
    return difference == 0

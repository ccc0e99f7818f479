"""Exact scores of dense rows.

With bit planes, a score is a constant of the query plus, for each query symbol, a weight times the popcount of its
positions within each of the low plane, the high plane and both.
"""

from dshdb.index import leaders
from dshdb.index.dense.building import shuffle_into, used_bits
from dshdb.index.dense.layout import SLOT_HEADER, SLOT_SCORE, SLOT_VETOES
from dshdb.index.engine import BAR, IMPOSSIBLE
from dshdb.index.jit import inlined, step
from dshdb.index.machine import (
    Pointer,
    equal,
    i32,
    i64,
    load,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    total,
    u8,
)
from dshdb.index.structs import Record

_FIELD = (1 << 21) - 1  # three counts share an int64, so that one sum over the lanes gives them all


@inlined
def mask_of(setup: Record, slot: int, symbol: int) -> Pointer:
    return i64(slot + SLOT_HEADER + 8 * setup.words * (8 + symbol))


@step
def prepare(setup: Record, slot: int, query: int) -> bool:
    """Fill a slot from a query. False if a symbol is outside the alphabet."""
    shuffle_into(slot + SLOT_HEADER, query, setup)
    score, vetoes, counted = setup.constant, 0, 0
    for symbol in range(setup.symbols):
        mask, count = mask_of(setup, slot, symbol), 0
        for word in range(setup.words):
            mask[word] = equal(load(u8(slot + SLOT_HEADER), 64 * word), symbol) & used_bits(setup.length, word)
            count += popcount(mask[word])
        counted += count
        if setup.planes:
            score += count * i64(setup.weights)[4 * symbol]
            vetoes += count * i64(setup.vetoes)[4 * symbol]
    i64(slot)[SLOT_SCORE], i64(slot)[SLOT_VETOES] = score, vetoes
    return bool(counted == setup.length)


@inlined
def _binary(setup: Record, slot: int, record: int) -> int:
    """Two symbols on both sides: the ones of the row, and those that the query shares."""
    row, ones, words = i64(record), mask_of(setup, slot, 1), setup.words
    every, shared = repeat(0), repeat(0)
    for word in range(0, words - 7, 8):
        bits = load(row, word)
        every, shared = every + popcount(bits), shared + popcount(bits & load(ones, word))
    counts = total(every + (shared << 21))
    for word in range(words & -8, words):
        counts += popcount(row[word]) + (popcount(row[word] & ones[word]) << 21)
    on_one = counts >> 21
    on_zero = (counts & _FIELD) - on_one
    weights, vetoes = i64(setup.weights), i64(setup.vetoes)
    if setup.has_vetoes and i64(slot)[SLOT_VETOES] + on_zero * vetoes[1] + on_one * vetoes[5]:
        return IMPOSSIBLE
    return int(i64(slot)[SLOT_SCORE] + on_zero * weights[1] + on_one * weights[5])


@inlined
def _planes(setup: Record, slot: int, record: int) -> int:
    words, weights, vetoes = setup.words, i64(setup.weights), i64(setup.vetoes)
    low, high = i64(record), i64(record + 8 * words * (setup.planes - 1))
    score, vetoed = i64(slot)[SLOT_SCORE], i64(slot)[SLOT_VETOES]
    for symbol in range(setup.symbols):
        mask, lows, highs, boths = mask_of(setup, slot, symbol), repeat(0), repeat(0), repeat(0)
        for word in range(0, words - 7, 8):
            a, b = load(low, word) & load(mask, word), load(high, word) & load(mask, word)
            lows, highs, boths = lows + popcount(a), highs + popcount(b), boths + popcount(a & b)
        counts = total(lows + (highs << 21) + (boths << 42))
        for word in range(words & -8, words):
            c, d = low[word] & mask[word], high[word] & mask[word]
            counts += popcount(c) + (popcount(d) << 21) + (popcount(c & d) << 42)
        for term in range(1, 4):
            score += (counts & _FIELD) * weights[4 * symbol + term]
            vetoed += (counts & _FIELD) * vetoes[4 * symbol + term]
            counts >>= 21
    return IMPOSSIBLE if vetoed else int(score)


@inlined
def _bytes(setup: Record, slot: int, record: int) -> int:
    row, query, weights, score = u8(record), u8(slot + SLOT_HEADER), i64(setup.weights), i64(slot)[SLOT_SCORE]
    for position in range(setup.length):
        weight = weights[256 * query[position] + row[position]]
        if weight == IMPOSSIBLE:
            return IMPOSSIBLE
        score += weight
    return int(score)


@inlined
def fetch(segment: Record, row: int) -> None:
    record = segment.records + row * segment.width
    for line in range(record & -64, record + min(segment.width, 1024), 64):
        prefetch(line)


@inlined
def consider(setup: Record, segments: Record, number: int, slot: int, out: Pointer, row: int) -> None:
    record = segments[number].records + row * segments[number].width
    if setup.planes == 1 and setup.symbols == 2:
        score = _binary(setup, slot, record)
    else:
        score = _planes(setup, slot, record) if setup.planes else _bytes(setup, slot, record)
    if score >= out[BAR]:
        leaders.offer(out, segments, score, number << 32 | row)


@step
def consider_rows(setup: Record, segments: Record, number: int, slot: int, out: Pointer, rows: int, count: int) -> None:
    """Score the rows in an int32 list, fetching ahead."""
    for at in range(-8, count):
        if at + 8 < count:
            fetch(segments[number], i32(rows)[at + 8])
        if at >= 0:
            consider(setup, segments, number, slot, out, i32(rows)[at])


@step
def scan(setup: Record, segments: Record, number: int, slot: int, out: Pointer, first: int, end: int) -> None:
    """Score the allowed rows from `first`, a multiple of 64, up to `end`."""
    segment = segments[number]
    for start in range(first, end, 64):
        rows = used_bits(end, start >> 6) & (i64(segment.allowed)[start >> 6] if segment.allowed else -1)
        while rows:
            consider(setup, segments, number, slot, out, start + lowest_bit(rows))
            rows &= rows - 1

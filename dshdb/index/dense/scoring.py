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
    load_before,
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
    """With two symbols on both sides, a score follows from the row's ones and those that the query shares."""
    query, words, lanes = mask_of(setup, slot, 1), setup.words, repeat(0)
    for word in range(0, words, 8):
        bits = load_before(i64(record), word, words)
        lanes = lanes + popcount(bits) + (popcount(bits & load(query, word)) << 21)
    counts, weights, vetoes = total(lanes), i64(setup.weights), i64(setup.vetoes)
    ones, shared = counts & _FIELD, counts >> 21
    if setup.has_vetoes and i64(slot)[SLOT_VETOES] + (ones - shared) * vetoes[1] + shared * vetoes[5]:
        return IMPOSSIBLE
    return int(i64(slot)[SLOT_SCORE] + (ones - shared) * weights[1] + shared * weights[5])


@inlined
def _planes(setup: Record, slot: int, record: int) -> int:
    words, weights, vetoes = setup.words, i64(setup.weights), i64(setup.vetoes)
    low, high = i64(record), i64(record + 8 * words * (setup.planes - 1))
    score, vetoed = i64(slot)[SLOT_SCORE], i64(slot)[SLOT_VETOES]
    for symbol in range(setup.symbols):
        mask, lanes = mask_of(setup, slot, symbol), repeat(0)
        for word in range(0, words, 8):
            a, b = load_before(low, word, words) & load(mask, word), load_before(high, word, words) & load(mask, word)
            lanes = lanes + popcount(a) + (popcount(b) << 21) + (popcount(a & b) << 42)
        counts = total(lanes)
        for term in range(1, 4):
            score += (counts & _FIELD) * weights[4 * symbol + term]
            if setup.has_vetoes:
                vetoed += (counts & _FIELD) * vetoes[4 * symbol + term]
            counts >>= 21
    return IMPOSSIBLE if vetoed else int(score)


@inlined
def _bytes(setup: Record, slot: int, record: int) -> int:
    row, query, weights, score = u8(record), u8(slot + SLOT_HEADER), i64(setup.weights), i64(slot)[SLOT_SCORE]
    least = 0
    for position in range(setup.length):
        weight = weights[256 * query[position] + row[position]]
        score, least = score + weight, min(least, weight)
    return IMPOSSIBLE if least == IMPOSSIBLE else int(score)


@inlined
def _fetch(segment: Record, row: int) -> None:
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
            _fetch(segments[number], i32(rows)[at + 8])
        if at >= 0:
            consider(setup, segments, number, slot, out, i32(rows)[at])

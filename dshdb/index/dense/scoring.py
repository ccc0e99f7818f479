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
def _is_binary(setup: Record) -> bool:
    return bool(setup.planes == 1 and setup.symbols == 2)


@inlined
def _binary(setup: Record, slot: int, ones: int, shared: int) -> int:
    """With two symbols on both sides, a score follows from the row's ones and those that the query shares."""
    weights, vetoes = i64(setup.weights), i64(setup.vetoes)
    if setup.has_vetoes and i64(slot)[SLOT_VETOES] + (ones - shared) * vetoes[1] + shared * vetoes[5]:
        return IMPOSSIBLE
    return int(i64(slot)[SLOT_SCORE] + (ones - shared) * weights[1] + shared * weights[5])


@inlined
def _one_binary(setup: Record, slot: int, record: int) -> int:
    query, words, lanes = mask_of(setup, slot, 1), setup.words, repeat(0)
    for word in range(0, words, 8):
        bits = load_before(i64(record), word, words)
        lanes = lanes + popcount(bits) + (popcount(bits & load(query, word)) << 21)
    counts = total(lanes)
    return _binary(setup, slot, counts & _FIELD, counts >> 21)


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
    if _is_binary(setup):
        score = _one_binary(setup, slot, record)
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
def count_ones(setup: Record, segment: Record, first: int, end: int) -> None:
    """Count each row's ones once, for all the queries that will scan it."""
    words = setup.words
    for row in range(first, end if _is_binary(setup) else first):
        record, lanes = segment.records + 8 * words * row, repeat(0)
        for word in range(0, words, 8):
            prefetch(record + 8 * word + 4096)
            lanes = lanes + popcount(load_before(i64(record), word, words))
        i64(setup.row_ones)[row - first] = total(lanes)


@inlined
def _shared_by_four(rows: Pointer, query: Pointer, words: int) -> tuple[int, int, int, int]:
    """Four rows share the query's loads. Whole vectors are read, so more rows must follow them."""
    a, b, c, d = repeat(0), repeat(0), repeat(0), repeat(0)
    for word in range(0, words, 8):
        bits = load_before(query, word, words)
        a, b = a + popcount(load(rows, word) & bits), b + popcount(load(rows, words + word) & bits)
        c, d = c + popcount(load(rows, 2 * words + word) & bits), d + popcount(load(rows, 3 * words + word) & bits)
    low, high = total(a + (b << 21)), total(c + (d << 21))
    return low & _FIELD, low >> 21, high & _FIELD, high >> 21


@step
def _scan_binary(
    setup: Record, segments: Record, number: int, slot: int, out: Pointer, first: int, ones: Pointer
) -> None:
    """Score 64 rows. Vetoes can only lower a score, so they wait until a row would be a hit."""
    query, words, records = mask_of(setup, slot, 1), setup.words, segments[number].records
    each, gain = i64(setup.weights)[1], i64(setup.weights)[5] - i64(setup.weights)[1]
    base, bar = i64(slot)[SLOT_SCORE], out[BAR]
    for at in range(0, 64, 4):
        shared = _shared_by_four(i64(records + 8 * words * (first + at)), query, words)
        best = max(ones[at] * each + shared[0] * gain, ones[at + 1] * each + shared[1] * gain)
        if base + max(best, ones[at + 2] * each + shared[2] * gain, ones[at + 3] * each + shared[3] * gain) >= bar:
            for row in range(at, at + 4):
                score = _binary(setup, slot, ones[row], shared[row - at])
                if score >= out[BAR] and leaders.allowed(segments[number], first + row):
                    leaders.offer(out, segments, score, number << 32 | first + row)
            bar = out[BAR]


@step
def scan(setup: Record, segments: Record, number: int, slot: int, out: Pointer, first: int, end: int) -> None:
    """Score the allowed rows from `first`, a multiple of 64, up to `end`."""
    segment = segments[number]
    for start in range(first, end, 64):
        rows = used_bits(end, start >> 6) & (i64(segment.allowed)[start >> 6] if segment.allowed else -1)
        if _is_binary(setup) and start + 64 + 8 <= segment.rows and popcount(rows) > 24:
            _scan_binary(setup, segments, number, slot, out, start, i64(setup.row_ones + 8 * (start - first)))
            continue
        while rows:
            consider(setup, segments, number, slot, out, start + lowest_bit(rows))
            rows &= rows - 1

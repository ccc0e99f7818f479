"""Exact scores of sparse rows. Each entry matches at most one other."""

import math

from dshdb.index import leaders
from dshdb.index.engine import BAR, IMPOSSIBLE, SCORED
from dshdb.index.jit import inlined, step
from dshdb.index.machine import Pointer, f32, higher_bits, i32, i64, lowest_bit, prefetch, u8, u32, wide
from dshdb.index.sparse import windows
from dshdb.index.sparse.building import record_of, symbols_of
from dshdb.index.sparse.layout import (
    ANCHOR,
    BY_ENTROPY,
    BY_PRODUCT,
    BY_TABLE,
    CANDIDATES,
    DIRECT,
    ENTROPY,
    GUIDE,
    MATCHED,
    OFFSET,
    PRODUCT,
)
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

# A pair is (query entry, stored entry, weight), three int64 in `setup.pairs`.


@inlined
def _weight(setup: Record, entry: Record, record: int, count: int, at: int, channel: int, measure: int) -> int:
    if measure == BY_TABLE:
        weight = i64(setup.pair)[256 * entry.symbol + u8(symbols_of(record, count, setup.values))[at]]
        weight += entry.direct if channel == DIRECT else entry.offset
        return int(max(weight, 0) if setup.optional else weight)
    if measure == BY_PRODUCT:
        return int(entry.unit * f32(record)[2 + 2 * count + at] * SCALE + 0.5)
    a, b = entry.share, float(f32(record)[2 + count + at]) + 1e-300
    return int((a * math.log2(1 + b / a) + b * math.log2(1 + a / b)) * (SCALE / 2) + 0.5)


@inlined
def _pair_up(
    setup: Record, entries: Record, record: int, count: int, shift: int, channel: int, measure: int, found: int
) -> int:
    """Append the pairs whose stored position is within reach of the query's plus `shift`."""
    positions, pairs, ends, guide = u32(record + 8), i64(setup.pairs), i64(setup.windows), i32(setup.guide)
    free, first, guide_shift = 0, found, setup.guide_shift
    for at in range(count):
        position = wide(positions[at]) - shift
        number = wide(guide[min(max(position, 0) >> guide_shift, GUIDE - 1)])
        while number < free or ends[2 * number + 1] < position:
            number += 1
        matched = ends[2 * number] <= position
        pairs[3 * found], pairs[3 * found + 1] = number, at
        found, free = found + matched, number + matched
    for pair in range(3 * first, 3 * found, 3):
        pairs[pair + 2] = _weight(setup, entries[pairs[pair]], record, count, pairs[pair + 1], channel, measure)
    return found


@step
def _one_to_one(setup: Record, found: int, by_weight: bool) -> int:
    """Keep the pairs whose entries no earlier one has taken: heavier ones come first, or else direct ones."""
    pairs, kept = i64(setup.pairs), 0
    for last in range(1, found if by_weight else 0):
        while last and pairs[3 * last + 2] > pairs[3 * last - 1]:
            for at in range(3 * last, 3 * last + 3):
                pairs[at], pairs[at - 3] = pairs[at - 3], pairs[at]
            last -= 1
    used = u8(setup.used)  # two flags for each place: on the query's side and on the row's
    for at in range(0, 3 * found, 3):
        number, place = pairs[at], pairs[at + 1] & 0xFFFF
        if not (used[number] & 1 or used[place] & 2):
            used[number] |= 1
            used[place] |= 2
            pairs[3 * kept], pairs[3 * kept + 1], pairs[3 * kept + 2] = number, place, pairs[at + 2]
            kept += 1
    for at in range(0, 3 * kept, 3):
        used[pairs[at]] = used[pairs[at + 1]] = 0
    return kept


@inlined
def near(record: int, head: Record, reach: int) -> bool:
    anchor = wide(u32(record)[1])
    return bool(anchor != 0 and head.anchor != 0 and abs(anchor - head.anchor) <= reach)


@step
def score(setup: Record, head: Record, entries: Record, record: int, count: int, measure: int) -> tuple[int, int]:
    """The score, and how many pairs it has."""
    if setup.values and not count:  # with no values there is nothing to compare
        return IMPOSSIBLE, 0
    found, anchor, pairs = 0, wide(u32(record)[1]), i64(setup.pairs)
    for channel in (DIRECT, OFFSET):
        if head.channels & channel and (channel == DIRECT or anchor):
            shift = 0 if channel == DIRECT else anchor - head.anchor
            found = _pair_up(setup, entries, record, count, shift, channel, measure, found)
    if head.channels == DIRECT | OFFSET:
        found = _one_to_one(setup, found, measure == BY_PRODUCT)
    result = 0
    for at in range(found):
        result += pairs[3 * at + 2]
    if measure != BY_TABLE:
        return min(result, int(SCALE)), found
    symbols = u8(symbols_of(record, count, setup.values))
    for at in range(count):
        result += i64(setup.row)[symbols[at]]
    if setup.vetoes:
        vetoes = setup.query_vetoes
        for at in range(count):
            vetoes += i64(setup.row_veto)[symbols[at]]
        for at in range(found):
            vetoes += i64(setup.pair_veto)[256 * entries[pairs[3 * at]].symbol + symbols[pairs[3 * at + 1]]]
        if vetoes:
            return IMPOSSIBLE, found
    return result + setup.query_score + setup.anchor * near(record, head, head.near), found


@step
def consider_rows(
    setup: Record, segments: Record, number: int, head: Record, entries: Record, out: Pointer, count: int, far: bool
) -> None:
    """Score the rows in `setup.candidates`. With `far`, leave out those whose anchor is near the query's."""
    segment, rows = segments[number], i32(setup.candidates)
    rounding = 1e-6 * segment.bias_size + 1e-3
    bounded = setup.measure == BY_TABLE and segment.bias
    for at in range(count):
        prefetch(segment.offsets + 8 * rows[at])
        prefetch(segment.bias + 4 * rows[at])
    for at in range(count):
        for line in range(4):
            prefetch(segment.records + i64(segment.offsets)[rows[at]] + 64 * line)
    for at in range(count):
        record, size = record_of(segment, setup.values, rows[at])
        if (far and near(record, head, head.near)) or (head.window >= 0 and not near(record, head, head.window)):
            continue
        if bounded:
            own = setup.query_score + setup.anchor * near(record, head, head.near)
            most = windows.most_weight(setup, head, record, size) + f32(segment.bias)[rows[at]] + rounding
            if most < out[BAR] / SCALE - own / SCALE:
                continue
        result = score(setup, head, entries, record, size, setup.measure)[0]
        if result >= out[BAR]:
            leaders.offer(out, segments, result, number << 32 | rows[at])
    out[SCORED] += count


@step
def scan(setup: Record, segments: Record, number: int, head: Record, entries: Record, out: Pointer) -> None:
    segment, count = segments[number], 0
    for start in range(0, segment.rows, 64):
        rows = i64(segment.allowed)[start >> 6] if segment.allowed else -1
        while rows and start + lowest_bit(rows) < segment.rows:
            i32(setup.candidates)[count] = start + lowest_bit(rows)
            count, rows = count + 1, higher_bits(rows)
            if count == CANDIDATES:
                consider_rows(setup, segments, number, head, entries, out, count, False)
                count = 0
    consider_rows(setup, segments, number, head, entries, out, count, False)


@step
def describe(setup: Record, segments: Record, head: Record, entries: Record, reference: int, details: Pointer) -> None:
    record, count = record_of(segments[reference >> 32], setup.values, reference & 0xFFFFFFFF)
    details[ENTROPY], details[MATCHED] = score(setup, head, entries, record, count, wide(BY_ENTROPY))
    details[PRODUCT] = score(setup, head, entries, record, count, wide(BY_PRODUCT))[0]
    details[ANCHOR] = head.anchor - u32(record)[1] if head.anchor and u32(record)[1] else IMPOSSIBLE

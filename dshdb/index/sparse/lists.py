"""Searching one segment's posting lists for one query.

The lists sum an upper bound of each row's score, a block of rows at a time. Rows whose bound reaches the score to
beat are then scored exactly, the most promising first.
"""

import math

import numpy as np

from dshdb.index.engine import BAR, BUCKETS, BY_BUCKETS, CAPACITY, COUNT, FLOOR, LISTS, POSTINGS, ROUTES, SCORED
from dshdb.index.jit import inlined, step
from dshdb.index.machine import (
    Pointer,
    at_most,
    equal,
    f32,
    i32,
    i64,
    larger,
    largest,
    load,
    lowest_bit,
    prefetch,
    repeat,
    store,
    u8,
    u32,
    wide,
)  # fmt: skip
from dshdb.index.sparse import buckets, scoring
from dshdb.index.sparse.building import level_of
from dshdb.index.sparse.layout import (
    BLOCK_ROWS,
    BY_ENTROPY,
    BY_TABLE,
    CANDIDATES,
    CHANNEL_FIELDS,
    CHANNEL_KEY_COUNT,
    CHANNEL_KEYS,
    CHANNEL_LEVELS,
    CHANNEL_POSTING_COUNT,
    CHANNEL_POSTINGS,
    CHANNEL_STARTS,
    CHUNK_ROWS,
    DIRECT,
    GROUP_FIELDS,
    GROUP_LENGTH,
    GROUP_SKIPPED,
    KEY_ORIGIN,
    LIST_CODES,
    LIST_END,
    LIST_FIELDS,
    LIST_GROUP,
    LIST_NEXT,
    LIST_POSTINGS,
    LIST_TABLE,
    MOST_LISTS,
    OFFSET,
)  # fmt: skip
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

SCORE_COST = 120  # of scoring a row exactly, in postings summed
_WORTH_PLANNING = 20_000  # postings; fewer are summed faster than they are planned away
_MOST_PLANNED = 2048  # groups
_SLACK_SHARE = 0.35  # of the weight that a typical row needs; more slack reads less and scores more rows
_NOTHING = -3e38


@inlined
def first_at_least(values: Pointer, first: int, end: int, wanted: int) -> int:
    count = end - first
    while count > 1:
        half = count >> 1
        first, count = first + half * (values[first + half - 1] < wanted), count - half
    return int(first + (count == 1 and values[first] < wanted))


@step
def _gather_entry(setup: Record, segment: Record, head: Record, entry: Record, group: int, by: int) -> int:
    """Append the lists within an entry's window, and return their total length; -1 if there are too many."""
    channel = i64(segment.channels + 8 * CHANNEL_FIELDS * (by - 1))
    keys, starts, tiers, length = i64(channel[CHANNEL_KEYS]), u32(channel[CHANNEL_STARTS]), segment.tiers, 0
    place = entry.position if by == DIRECT else KEY_ORIGIN + head.anchor - entry.position
    code = (
        entry.symbol
        if setup.measure == BY_TABLE
        else level_of(entry.share if setup.measure == BY_ENTROPY else entry.unit)
    )
    offset = (entry.direct if by == DIRECT else entry.offset) / SCALE
    at = first_at_least(keys, 0, channel[CHANNEL_KEY_COUNT], (place - entry.reach) // setup.cell * tiers)
    last = (place + entry.reach) // setup.cell * tiers + tiers - 1
    while at < channel[CHANNEL_KEY_COUNT] and 0 <= keys[at] <= last:
        if setup.list_count == MOST_LISTS:
            return -1
        one, end = (
            i64(setup.lists + 8 * LIST_FIELDS * setup.list_count),
            min(starts[at + 1], channel[CHANNEL_POSTING_COUNT]),
        )
        one[LIST_NEXT], one[LIST_END], one[LIST_POSTINGS] = min(starts[at], end), end, channel[CHANNEL_POSTINGS]
        one[LIST_TABLE], one[LIST_GROUP] = setup.bounds + 1024 * code, group + keys[at] % tiers
        one[LIST_CODES] = channel[CHANNEL_LEVELS] + (setup.measure - 1) * channel[CHANNEL_POSTING_COUNT]
        prefetch(one[LIST_POSTINGS] + 4 * one[LIST_NEXT])
        f32(setup.list_offsets)[setup.list_count] = offset
        i64(setup.groups)[GROUP_FIELDS * one[LIST_GROUP] + GROUP_LENGTH] += end - one[LIST_NEXT]
        length, at, setup.list_count = length + end - one[LIST_NEXT], at + 1, setup.list_count + 1
    return length


@step
def gather(setup: Record, segment: Record, head: Record, entries: Record) -> int:
    """Find the query's lists, and return their total length; -1 if there are too many."""
    if len(entries) * segment.tiers > MOST_LISTS:
        return -1
    for group in range(len(entries) * segment.tiers):
        i64(setup.groups)[GROUP_FIELDS * group + GROUP_LENGTH] = i64(setup.groups)[
            GROUP_FIELDS * group + GROUP_SKIPPED
        ] = 0
    setup.list_count, length = 0, 0
    for by in (DIRECT, OFFSET):
        for number in range(len(entries) if head.channels & by else 0):
            more = _gather_entry(setup, segment, head, entries[number], number * segment.tiers, by)
            if more < 0:
                return -1
            length += more
    return length


@step
def _sum_block(setup: Record, first_row: int) -> int:
    """Add the block's postings of all lists that are not skipped. Returns how many there were."""
    sums, least, read = f32(setup.sums), np.float32(0 if setup.optional else _NOTHING), 0
    low, high = first_row << 8, (first_row + BLOCK_ROWS) << 8
    for number in range(setup.list_count):
        one = i64(setup.lists + 8 * LIST_FIELDS * number)
        at, end, postings, table = one[LIST_NEXT], one[LIST_END], u32(one[LIST_POSTINGS]), f32(one[LIST_TABLE])
        if at == end or i64(setup.groups)[GROUP_FIELDS * one[LIST_GROUP] + GROUP_SKIPPED]:
            continue
        if postings[at] < low:  # it was skipped in the last block
            at = first_at_least(postings, at, end, low)
        start, offset, codes = at, f32(setup.list_offsets)[number], u8(one[LIST_CODES])
        if setup.measure == BY_TABLE:
            while at < end and postings[at] < high:
                posting = wide(postings[at])
                sums[(posting >> 8) & (BLOCK_ROWS - 1)] += max(table[posting & 255] + offset, least)
                at += 1
        else:
            while at < end and postings[at] < high:
                posting = wide(postings[at])
                sums[(posting >> 8) & (BLOCK_ROWS - 1)] += table[codes[at]]
                at += 1
        for line in range(0, min(4 * (at - start) + 64, 512), 64):
            prefetch(one[LIST_POSTINGS] + 4 * at + line)
        one[LIST_NEXT], read = at, read + at - start
    return read


@inlined
def _need(setup: Record, out: Pointer, slack: float, by_chance: bool) -> float:
    """The least bound that makes a row a candidate. Rows below the floor only fill up the hits."""
    bar = max(out[BAR], out[FLOOR]) if by_chance and out[COUNT] == out[CAPACITY] else out[BAR]
    return float(
        bar / SCALE
        - setup.query_score / SCALE
        - slack
        - setup.margin
        - 1e-6 * abs(bar / SCALE - setup.query_score / SCALE)
    )


@inlined
def _top(sums: Pointer, first: int) -> float:
    even, odd = load(sums, first), load(sums, first + 16)
    for at in range(first + 32, first + CHUNK_ROWS, 32):
        even, odd = larger(even, load(sums, at)), larger(odd, load(sums, at + 16))
    return float(largest(larger(even, odd)))


@inlined
def _clear(sums: Pointer, first: int) -> None:
    for at in range(first, first + CHUNK_ROWS, 16):
        store(sums, at, 0)


@step
def _open_chunks(setup: Record, segment: Record, first_row: int, need: float) -> int:
    """List the chunks that hold a candidate, with their sums completed to bounds, and clear the others."""
    sums, bias, count = f32(setup.sums), f32(segment.bias + 4 * first_row), 0
    for first in range(0, min(BLOCK_ROWS, segment.rows - first_row), CHUNK_ROWS):
        if _top(sums, first) + segment.top_bias >= need:
            for at in range(first, first + CHUNK_ROWS, 16):
                store(sums, at, load(sums, at) + load(bias, at))
            top = _top(sums, first)
            if top >= need:
                i32(setup.chunks)[count], f32(setup.tops)[count], count = first, top, count + 1
                continue
        _clear(sums, first)
    store(f32(setup.tops), count, _NOTHING)
    return count


@step
def _pop(setup: Record, chunks: int, need: float) -> int:
    """Take the row with the highest bound out of the block; -1 if none reaches `need`."""
    sums, tops, lanes = f32(setup.sums), f32(setup.tops), repeat(np.float32(_NOTHING))
    for at in range(0, chunks, 16):
        lanes = larger(load(tops, at), lanes)
    top = largest(lanes)
    for at in range(0, chunks if top >= need else 0, 16):
        found = equal(load(tops, at), top)
        if found:
            first = i32(setup.chunks)[at + lowest_bit(found)]
            for row in range(first, first + CHUNK_ROWS, 16):
                same = equal(load(sums, row), top)
                if same:
                    sums[row + lowest_bit(same)] = _NOTHING
                    tops[at + lowest_bit(found)] = _top(sums, first)
                    return int(row + lowest_bit(same))
    return -1


@step
def _score_block(
    setup: Record, segments: Record, number: int, head: Record, entries: Record, out: Pointer, first_row: int,
    slack: float, by_chance: bool,
) -> None:  # fmt: skip
    """The best bounds go first, to raise the bar; then a sweep takes all that still reach it."""
    segment, sums, candidates = segments[number], f32(setup.sums), i32(setup.candidates)
    chunks = _open_chunks(setup, segment, first_row, _need(setup, out, slack, by_chance))
    popped, wanted = 0, 1
    while chunks and popped < 4 + 2 * min(out[CAPACITY], 200):
        count, need = 0, _need(setup, out, slack, by_chance)
        while count < wanted:
            row = _pop(setup, chunks, need)
            if row < 0:
                break
            candidates[count], count = first_row + row, count + 1
        scoring.consider_rows(setup, segments, number, head, entries, out, count, True)
        if count < wanted:
            break
        popped, wanted = popped + count, min(2 * wanted, 8)
    count, need = 0, _need(setup, out, slack, by_chance)
    for chunk in range(chunks):
        first = i32(setup.chunks)[chunk]
        for at in range(first, first + CHUNK_ROWS if f32(setup.tops)[chunk] >= need else first, 16):
            reaching = at_most(repeat(np.float32(need)), load(sums, at))
            while reaching and first_row + at + lowest_bit(reaching) < segment.rows:
                candidates[count] = first_row + at + lowest_bit(reaching)
                count, reaching = count + 1, reaching & (reaching - 1)
                if count == CANDIDATES:
                    scoring.consider_rows(setup, segments, number, head, entries, out, count, True)
                    count, need = 0, _need(setup, out, slack, by_chance)
        _clear(sums, first)
    scoring.consider_rows(setup, segments, number, head, entries, out, count, True)


@step
def search(
    setup: Record, segments: Record, number: int, head: Record, entries: Record, out: Pointer, length: int
) -> None:
    """Search the lists that `gather` found. Rows with an anchor near the query's have been scored already."""
    segment, groups = segments[number], len(entries) * segments[number].tiers
    planning = setup.measure == BY_TABLE and head.channels != DIRECT | OFFSET and groups <= _MOST_PLANNED
    planning = planning and (setup.route == BY_BUCKETS or (length >= _WORTH_PLANNING and setup.route != LISTS))
    if planning:
        buckets.rank_groups(setup, segment, head, entries, groups)
    # A float32 sum of n terms is off by at most n ulps of the largest partial sum.
    terms = setup.list_count + 4 if setup.measure == BY_TABLE else 1
    setup.margin = 1.2e-7 * min(terms, 2 * len(entries) + 4) * (segment.bias_size + len(entries) * setup.heaviest)
    share, planned, slack, by_chance = _SLACK_SHARE, -math.inf, 0.0, False
    for first_row in range(0, segment.rows, BLOCK_ROWS):
        target = (max(out[BAR], out[FLOOR]) if setup.allowed_miss else out[BAR]) / SCALE - setup.query_score / SCALE
        if planning and target > max(planned + 1, segment.mean_bias):
            slack, by_chance = buckets.plan(setup, segment, head, entries, target, share * (target - segment.mean_bias))
            planned = target
        out[ROUTES] |= BY_BUCKETS if by_chance else LISTS
        read, scored = _sum_block(setup, first_row), out[SCORED]
        _score_block(setup, segments, number, head, entries, out, first_row, slack, by_chance)
        out[POSTINGS] += read
        if slack and (out[SCORED] - scored) * SCORE_COST > length * BLOCK_ROWS / segment.rows:
            share, planned = 0.7 * share, -math.inf  # the slack cost more than reading everything would have
    out[BUCKETS] += setup.list_count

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
from dshdb.index.sparse.gathering import first_at_least
from dshdb.index.sparse.layout import (
    BLOCK_ROWS,
    BY_TABLE,
    CANDIDATES,
    CHUNK_ROWS,
    DIRECT,
    GROUP_FIELDS,
    GROUP_SKIPPED,
    LIST_CODES,
    LIST_END,
    LIST_FIELDS,
    LIST_GROUP,
    LIST_NEXT,
    LIST_POSTINGS,
    LIST_TABLE,
    OFFSET,
    TOUCHED,
)  # fmt: skip
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

SCORE_COST = 120  # of scoring a row exactly, in postings summed
_WORTH_PLANNING = 20_000  # postings; fewer are summed faster than they are planned away
_MOST_PLANNED = 2048  # groups
_SLACK_SHARE = 0.6  # of the weight that a row needs: more reads less and scores more. Timings are flat from 0.5 to 0.8.
_FREE_ROWS = 4  # that a block may score before the slack is cut
_NOTHING = -3e38


@step
def _activate(setup: Record, first_row: int) -> int:
    """Put the lists that are not skipped into `active`, each at its first posting from this row on."""
    count = 0
    for number in range(setup.list_count):
        one = i64(setup.lists + 8 * LIST_FIELDS * number)
        if not i64(setup.groups)[GROUP_FIELDS * one[LIST_GROUP] + GROUP_SKIPPED] and one[LIST_NEXT] < one[LIST_END]:
            postings = u32(one[LIST_POSTINGS])
            if first_row and postings[one[LIST_NEXT]] < first_row << 8:
                one[LIST_NEXT] = first_at_least(postings, one[LIST_NEXT], one[LIST_END], first_row << 8)
            for line in range(0, min(4 * (one[LIST_END] - one[LIST_NEXT]), 256), 64):
                prefetch(one[LIST_POSTINGS] + 4 * one[LIST_NEXT] + line)
            i32(setup.active)[count], count = number, count + 1
    return count


@step
def _sum_block(setup: Record, active: int, first_row: int, gate: float) -> int:
    """Add up the block's postings, and mark as `hot` the chunks in which a sum reaches `gate`. Returns how many
    postings there were; `touched` has the rows of the last ones."""
    sums, hot, touched, read = f32(setup.sums), u8(setup.hot), i32(setup.touched), 0
    least, enough = np.float32(0 if setup.optional else _NOTHING), np.float32(gate if gate > 0 else -_NOTHING)
    high, by_table = (first_row + BLOCK_ROWS) << 8, setup.measure == BY_TABLE
    for place in range(active):
        number = i32(setup.active)[place]
        one = i64(setup.lists + 8 * LIST_FIELDS * number)
        at, end, postings, table = one[LIST_NEXT], one[LIST_END], u32(one[LIST_POSTINGS]), f32(one[LIST_TABLE])
        start, offset, codes = at, f32(setup.list_offsets)[number], u8(one[LIST_CODES])
        while at < end and postings[at] < high:
            posting = wide(postings[at])
            row = (posting >> 8) & (BLOCK_ROWS - 1)
            value = sums[row] + max(table[posting & 255 if by_table else wide(codes[at])] + offset, least)
            sums[row], touched[read & (TOUCHED - 1)], at, read = value, row, at + 1, read + 1
            if value >= enough:
                hot[row // CHUNK_ROWS] = 1
        for line in range(64, min(4 * (at - start) + 128, 1024) if at > start else 0, 64):
            prefetch(one[LIST_POSTINGS] + 4 * at + line)
        one[LIST_NEXT] = at
    for chunk in range(0 if gate > 0 else BLOCK_ROWS // CHUNK_ROWS):
        hot[chunk] = 1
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


@step
def _clear(setup: Record, rows: int, read: int, chunks: int) -> None:
    """Zero the sums: those that changed if they are few, or else all."""
    sums = f32(setup.sums)
    if read > TOUCHED:
        for at in range(0, min(BLOCK_ROWS, rows + CHUNK_ROWS), 16):
            store(sums, at, 0)
        return
    for at in range(read):
        sums[i32(setup.touched)[at]] = 0
    for chunk in range(chunks):
        for at in range(i32(setup.chunks)[chunk], i32(setup.chunks)[chunk] + CHUNK_ROWS, 16):
            store(sums, at, 0)


@step
def _open_chunks(setup: Record, segment: Record, first_row: int) -> int:
    """List the hot chunks, with their sums completed to bounds."""
    sums, bias, count = f32(setup.sums), f32(segment.bias + 4 * first_row), 0
    for some in range(0, BLOCK_ROWS // CHUNK_ROWS, 64):
        hot = equal(load(u8(setup.hot), some), 1)
        store(u8(setup.hot), some, 0)
        while hot and first_row + (some + lowest_bit(hot)) * CHUNK_ROWS < segment.rows:
            first, hot = (some + lowest_bit(hot)) * CHUNK_ROWS, hot & (hot - 1)
            for at in range(first, first + CHUNK_ROWS, 16):
                store(sums, at, load(sums, at) + load(bias, at))
            i32(setup.chunks)[count], f32(setup.tops)[count], count = first, _top(sums, first), count + 1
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
    setup: Record,
    segments: Record,
    number: int,
    head: Record,
    entries: Record,
    out: Pointer,
    chunks: int,
    first_row: int,
    slack: float,
    by_chance: bool,
) -> None:
    """The best bounds go first, to raise the bar; then a sweep takes all that still reach it."""
    segment, sums, candidates = segments[number], f32(setup.sums), i32(setup.candidates)
    popped, wanted = 0, 1
    while popped < 4 + 2 * min(out[CAPACITY], 200):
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
    share, planned, slack, by_chance, active = _SLACK_SHARE, -math.inf, 0.0, False, -1
    for first_row in range(0, segment.rows, BLOCK_ROWS):
        target = (max(out[BAR], out[FLOOR]) if setup.allowed_miss else out[BAR]) / SCALE - setup.query_score / SCALE
        if planning and target > max(planned + 1, segment.top_bias):
            slack, by_chance = buckets.plan(setup, segment, head, entries, target, share * (target - segment.top_bias))
            planned, active = target, -1
        if active < 0:
            active = _activate(setup, first_row)
        out[ROUTES] |= BY_BUCKETS if by_chance else LISTS
        read = _sum_block(setup, active, first_row, _need(setup, out, slack, by_chance) - segment.top_bias)
        chunks, scored = _open_chunks(setup, segment, first_row), out[SCORED]
        if chunks:
            _score_block(setup, segments, number, head, entries, out, chunks, first_row, slack, by_chance)
        _clear(setup, segment.rows - first_row, read, chunks)
        out[POSTINGS] += read
        if slack and (out[SCORED] - scored - _FREE_ROWS) * SCORE_COST > read:
            share, planned = 0.8 * share, -math.inf  # the slack let through more rows than it saved postings
    out[BUCKETS] += setup.list_count

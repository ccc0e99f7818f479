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
    higher_bits,
    i32,
    larger,
    largest,
    load,
    lowest_bit,
    repeat,
)
from dshdb.index.sparse import buckets, scoring, summing
from dshdb.index.sparse.layout import (
    BLOCK_ROWS,
    BY_TABLE,
    CANDIDATES,
    CHUNK_ROWS,
    DIRECT,
    OFFSET,
)
from dshdb.index.sparse.summing import NOTHING
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

SCORE_COST = 50  # of bounding or scoring a row, in postings summed
_WORTH_PLANNING = 3000  # postings; fewer are summed faster than they are planned away
_MOST_PLANNED = 2048  # groups
_SLACK_SHARE = 0.6  # of the weight that a row needs: more reads less and scores more. Timings are flat from 0.5 to 0.8.
_FREE_ROWS = 4  # that a block may score before the slack is cut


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


@step
def _pop(setup: Record, chunks: int, need: float) -> int:
    """Take the row with the highest bound out of the block; -1 if none reaches `need`."""
    sums, tops, lanes = f32(setup.sums), f32(setup.tops), repeat(np.float32(NOTHING))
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
                    sums[row + lowest_bit(same)] = NOTHING
                    tops[at + lowest_bit(found)] = summing.top_of(sums, first)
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
                count, reaching = count + 1, higher_bits(reaching)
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
    worthwhile = length >= _WORTH_PLANNING + groups * groups // 4  # the groups are sorted by insertion
    planning = planning and (setup.route == BY_BUCKETS or (worthwhile and setup.route != LISTS))
    if planning:
        buckets.rank_groups(setup, segment, head, entries, groups)
    # A float32 sum of n terms is off by at most n ulps of the largest partial sum.
    terms = setup.list_count + 4 if setup.measure == BY_TABLE else 1
    setup.margin = 1.2e-7 * min(terms, 2 * len(entries) + 4) * (segment.bias_size + len(entries) * setup.heaviest)
    share, planned, slack, by_chance, active = _SLACK_SHARE, -math.inf, 0.0, False, -1
    expected = 0
    for first_row in range(0, segment.rows, BLOCK_ROWS):
        target = (max(out[BAR], out[FLOOR]) if setup.allowed_miss else out[BAR]) / SCALE - setup.query_score / SCALE
        if planning and target > max(planned + 1, segment.top_bias):
            slack, by_chance = buckets.plan(setup, segment, head, entries, target, share * (target - segment.top_bias))
            planned, active = target, -1
        if active < 0:
            active, left = summing.activate(setup, first_row)
            expected = left * BLOCK_ROWS // max(segment.rows - first_row, BLOCK_ROWS)
        out[ROUTES] |= BY_BUCKETS if by_chance else LISTS
        gate = _need(setup, out, slack, by_chance) - segment.top_bias
        read, changed = summing.sum_block(setup, active, first_row, segment.rows - first_row, gate, expected)
        chunks, scored = summing.open_chunks(setup, segment, first_row), out[SCORED]
        if chunks:
            _score_block(setup, segments, number, head, entries, out, chunks, first_row, slack, by_chance)
        summing.clear(setup, segment.rows - first_row, changed, chunks)
        out[POSTINGS] += read
        if slack and (out[SCORED] - scored - _FREE_ROWS) * SCORE_COST > read:
            share, planned = 0.8 * share, -math.inf  # the slack let through more rows than it saved postings
    out[BUCKETS] += setup.list_count

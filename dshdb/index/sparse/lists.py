"""Searching one segment's posting lists for one query.

The lists sum an upper bound of each row's score, a block of rows at a time. Rows whose bound reaches the top-k
threshold are then scored exactly, the most promising first.
"""

import math
from typing import NamedTuple

from dshdb.index import topk
from dshdb.index.engine import BY_BUCKETS, LISTS, SearchStats
from dshdb.index.sparse import accumulate, maxscore, scoring
from dshdb.index.sparse.accumulate import NOTHING
from dshdb.index.sparse.layout import BY_TABLE, FRAGMENTS, LOSSES
from dshdb.index.sparse.maxscore import Slack
from dshdb.index.sparse.scoring import SparseQuery
from dshdb.index.sparse.state import BLOCK_ROWS, CHUNK_ROWS, MOST_PLANNED, SparseContext, SparseSegment, Sums
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import at_most, equal, higher_bits, larger, largest, load, lowest_bit, repeat, single
from dshdb.theory.weights import SCALE

SCORE_COST = 50  # the cost of bounding or scoring a row, in postings summed
_WORTH_PLANNING = 3000  # postings; summing fewer is faster than planning which to skip
_SLACK_SHARE = 0.6  # of the weight that a row needs: more reads less and scores more. Timings are flat from 0.5 to 0.8.
_VALUE_SLACK_SHARE = 0.65  # for entropy and cosine
_ANY_SHARED = 1e-10  # below the least bound on a pair's part of the entropy similarity or the cosine
_FREE_ROWS = 4  # rows that a block may score before the slack is cut


class _Block(NamedTuple):
    first_row: int
    chunks: int  # how many are hot
    slack: Slack


@inlined
def _row_of(segment: SparseSegment, number: int) -> int:
    return segment.members[min(number, segment.listed - 1)] if len(segment.members) else number


@inlined
def _need(setup: SparseContext, tally: SearchStats, slack: Slack) -> float:
    """Return the lowest bound that makes a row a candidate. Rows below the match floor only fill up the hits."""
    threshold = (
        max(tally.threshold, tally.floor) if slack.by_chance and tally.count == tally.capacity else tally.threshold
    )
    rest = threshold / SCALE - setup.scratch.query_score / SCALE
    need = rest - slack.size - setup.scratch.sums.margin - 1e-6 * abs(rest)
    return need if setup.choices.measure == BY_TABLE else max(need, _ANY_SHARED)


@step
def _pop(sums: Sums, chunks: int, need: float) -> int:
    """Remove and return the block's row with the highest bound, or -1 if none reaches `need`."""
    lanes = repeat(single(NOTHING))
    for at in range(0, chunks, 16):
        lanes = larger(load(sums.tops, at), lanes)
    top = largest(lanes)
    for at in range(0, chunks if top >= need else 0, 16):
        found = equal(load(sums.tops, at), top)
        if found:
            chunk = at + lowest_bit(found)
            for row in range(sums.chunks[chunk], sums.chunks[chunk] + CHUNK_ROWS, 16):
                same = equal(load(sums.rows, row), top)
                if same:
                    sums.rows[row + lowest_bit(same)] = NOTHING
                    sums.tops[chunk] = accumulate.top_of(sums.rows, sums.chunks[chunk])
                    return row + lowest_bit(same)
    return -1


@step
def _score_best(setup: SparseContext, segment: SparseSegment, query: SparseQuery, block: _Block) -> None:
    """Score the rows with the highest bounds, which raises the threshold for the rest."""
    tally = query.leaders.tally
    popped = 0
    wanted = 1
    while popped < 4 + 2 * min(tally.capacity, 200):
        need = _need(setup, tally, block.slack)
        count = 0
        while count < wanted:
            row = _pop(setup.scratch.sums, block.chunks, need)
            if row < 0:
                break
            setup.scratch.candidates[count] = _row_of(segment, block.first_row + row)
            count += 1
        scoring.consider_candidates(setup, segment, query, count, True)
        if count < wanted:
            break
        popped += count
        wanted = min(2 * wanted, 8)


@step
def _sweep(setup: SparseContext, segment: SparseSegment, query: SparseQuery, block: _Block) -> None:
    """Score all the rows whose bounds still reach the threshold."""
    sums = setup.scratch.sums
    need = _need(setup, query.leaders.tally, block.slack)
    count = 0
    for chunk in range(block.chunks):
        first = sums.chunks[chunk]
        for at in range(first, first + CHUNK_ROWS if sums.tops[chunk] >= need else first, 16):
            reaching = at_most(repeat(single(need)), load(sums.rows, at))
            while reaching and block.first_row + at + lowest_bit(reaching) < segment.listed:
                row = _row_of(segment, block.first_row + at + lowest_bit(reaching))
                count = scoring.add_candidate(setup, segment, query, count, row, True)
                if count == 0:
                    need = _need(setup, query.leaders.tally, block.slack)
                reaching = higher_bits(reaching)
    scoring.consider_candidates(setup, segment, query, count, True)


@inlined
def _worth_planning(setup: SparseContext, segment: SparseSegment, query: SparseQuery, length: int) -> bool:
    groups = len(query.entries) * segment.tiers
    route = setup.choices.route
    if query.head.channels == FRAGMENTS | LOSSES or groups > MOST_PLANNED:
        return False
    if segment.narrow:
        return False
    # The groups are sorted by insertion.
    return route == BY_BUCKETS or (route != LISTS and length >= _WORTH_PLANNING + groups * groups // 4)


@inlined
def _rounding_margin(setup: SparseContext, segment: SparseSegment, entries: int) -> float:
    """Bound the rounding error: a float32 sum of n terms is off by at most n ulps of the largest partial sum."""
    terms = setup.scratch.gathered.count + 4 if setup.choices.measure == BY_TABLE else 1
    return 1.2e-7 * min(terms, 2 * entries + 4) * (segment.bias_size + entries * setup.choices.heaviest)


@step
def search(setup: SparseContext, segment: SparseSegment, query: SparseQuery, length: int) -> None:
    """Search the lists that `gather` found. Rows whose precursor agrees with the query's are scored already."""
    scratch = setup.scratch
    tally = query.leaders.tally
    planning = _worth_planning(setup, segment, query, length)
    by_table = setup.choices.measure == BY_TABLE
    if planning and by_table:
        maxscore.rank_groups(setup, segment, query.head, query.entries)
    elif planning:
        maxscore.rank_entries(setup, segment, query.entries)
    scratch.sums.margin = _rounding_margin(setup, segment, len(query.entries))
    share = _SLACK_SHARE if by_table else _VALUE_SLACK_SHARE
    planned = -math.inf  # the target of the last plan
    slack = Slack(0.0, False)
    active = -1
    expected = 0
    for first_row in range(query.head.after & -BLOCK_ROWS, segment.listed, BLOCK_ROWS):
        rows_left = segment.listed - first_row
        threshold = max(tally.threshold, tally.floor) if setup.choices.allowed_miss else tally.threshold
        target = threshold / SCALE - scratch.query_score / SCALE
        if planning and target > max(planned + (1 if by_table else 0.02), segment.top_bias):
            allowance = share * (target - segment.top_bias)
            if by_table:
                slack = maxscore.plan(setup, segment, query.head, query.entries, target, allowance)
            else:
                slack = maxscore.plan_by_mass(setup, segment, query.entries, allowance)
            planned = target
            active = -1
        if active < 0:
            active, left = accumulate.activate(scratch.gathered, max(first_row, query.head.after))
            expected = left * BLOCK_ROWS // max(rows_left, BLOCK_ROWS)
        tally.routes |= BY_BUCKETS if slack.by_chance else LISTS
        gate = _need(setup, tally, slack) - segment.top_bias
        read, changed = accumulate.sum_block(setup, active, first_row, rows_left, gate, expected)
        block = _Block(first_row, accumulate.open_chunks(scratch.sums, segment, first_row, by_table), slack)
        scored = tally.scored
        if block.chunks:
            _score_best(setup, segment, query, block)
            _sweep(setup, segment, query, block)
        accumulate.clear(scratch.sums, rows_left, changed, block.chunks)
        tally.postings += read
        if slack.size and (tally.scored - scored - _FREE_ROWS) * SCORE_COST > read:
            share *= 0.8  # the slack let through more rows than it saved postings
            planned = -math.inf
    tally.buckets += scratch.gathered.count
    if not by_table and tally.threshold <= 0 and not setup.choices.least_pairs:
        topk.withdraw(query.leaders, segment.rows)  # rows that share no entry score 0, and must fill up the hits
        scoring.scan(setup, segment, query)

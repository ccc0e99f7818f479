"""Reading buckets: their signatures are tested, and the rows that pass, the survivors, are scored.

Each step waits for memory, and first for the translation of an address. Those waits overlap only in a loop without
unpredictable branches, so buckets are queued, and each step is made for all of them before the next.

The test tightens as the hits improve. So only a survivor with the best signature so far is scored at once, and the
others wait to be tested again.
"""

from dshdb.index import leaders
from dshdb.index.dense import scoring
from dshdb.index.dense.layout import NEVER, SEEN_ROWS, SURVIVORS
from dshdb.index.dense.planner import BUCKET_COST, POSTING_COST, SURVIVOR_COST
from dshdb.index.engine import BAR, BUCKETS, POSTINGS, SCORED
from dshdb.index.jit import inlined, step
from dshdb.index.machine import (
    Pointer,
    at_most,
    f32,
    higher_bits,
    i32,
    i64,
    load,
    lowest_bit,
    popcount,
    prefetch,
    store,
    u8,
    u32,
    wide,
)
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

_AHEAD = 96  # cache lines of signatures that are on their way while others are tested


@inlined
def _set_level(setup: Record, out: Pointer) -> None:
    """The highest level that every row above the bar reaches; -1 if the bar is below the floor."""
    setup.level = popcount(at_most(load(f32(setup.levels), 0), out[BAR] / SCALE)) - 1


@inlined
def _limit(setup: Record, strong_count: int) -> int:
    return int(i64(setup.limits)[65 * max(setup.level, 0) + strong_count])


@inlined
def _is_new(setup: Record, segment: Record, row: int) -> bool:
    """Whether a row is allowed and was not scored before. It then counts as scored."""
    seen = u8(setup.seen)
    if row >= segment.rows or (seen[row >> 3] >> (row & 7)) & 1 or not leaders.allowed(segment, row):
        return False
    seen[row >> 3] |= 1 << (row & 7)
    i32(setup.seen_rows)[setup.seen_count % SEEN_ROWS] = row
    setup.seen_count += 1
    return True


@inlined
def start(setup: Record, out: Pointer) -> None:
    setup.range_count = setup.survivor_count = setup.seen_count = 0
    setup.best_test, setup.promising = NEVER, -1
    _set_level(setup, out)


@step
def forget(setup: Record, segment: Record) -> None:
    """Clear the marks of the scored rows, for the next search."""
    if setup.seen_count <= SEEN_ROWS:
        for at in range(setup.seen_count):
            u8(setup.seen)[i32(setup.seen_rows)[at] >> 3] = 0
    else:
        for at in range((segment.rows + 7) >> 3):
            u8(setup.seen)[at] = 0


@step
def _score_from(setup: Record, segments: Record, number: int, slot: int, out: Pointer, first: int) -> None:
    """Score and drop the survivors from `first` on. Their addresses become an int32 list of rows, in place."""
    places, tests, kept, count = i64(setup.survivors), i64(setup.survivor_tests), first, 0
    for at in range(first, setup.survivor_count):
        places[kept] = places[at]
        kept += tests[at] >> 8 <= _limit(setup, tests[at] & 255)
    rows = setup.survivors + 8 * first
    for at in range(first, kept):
        places[at] = u32(places[at])[0]
    for at in range(first, kept):
        if _is_new(setup, segments[number], places[at]):
            i32(rows)[count], count = places[at], count + 1
    for at in range(min(count, 64)):
        prefetch(segments[number].records + i32(rows)[at] * segments[number].width)
    scoring.consider_rows(setup, segments, number, slot, out, rows, count)
    out[SCORED] += count
    setup.work += count * setup.score_cost
    setup.survivor_count = first
    _set_level(setup, out)


@inlined
def score_promising(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> None:
    best, last = setup.promising, setup.survivor_count - 1
    if best >= 0:
        places, tests, setup.promising = i64(setup.survivors), i64(setup.survivor_tests), -1
        places[best], places[last], tests[best], tests[last] = places[last], places[best], tests[last], tests[best]
        _score_from(setup, segments, number, slot, out, last)


@step
def score_waiting(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> None:
    score_promising(setup, segments, number, slot, out)
    _score_from(setup, segments, number, slot, out, wide(0))


@inlined
def _test(setup: Record, segment: Record, band: int, first: int, end: int) -> int:
    """Collect the survivors among a band's postings. Returns where it stopped, which is early if there is no room."""
    signatures, word = i64(segment.bands)[band], i32(segment.signature_words)[band]
    wanted, strong = i64(setup.signatures)[word], i64(setup.signatures)[setup.words + word]
    shift, limit, count, costs = setup.strong_shift, _limit(setup, popcount(strong)), setup.survivor_count, setup.costs
    while first < end:
        wrong = load(i64(signatures), first) ^ wanted
        cost = popcount(wrong) + (popcount(wrong & strong) << shift) if strong else popcount(wrong)
        passed, first = at_most(cost, limit), first + 8
        if passed:
            passed &= (1 << min(end + 8 - first, 8)) - 1
            store(i64(costs), 0, cost)
            while passed:
                place = signatures + 8 * segment.rows + 4 * (first - 8 + lowest_bit(passed))
                test = i64(costs)[lowest_bit(passed)] << 8 | popcount(strong)
                i64(setup.survivors)[count], i64(setup.survivor_tests)[count] = place, test
                if test < setup.best_test:
                    setup.best_test, setup.promising = test, count
                count, passed = count + 1, higher_bits(passed)
            if count > SURVIVORS - 8:
                break
    setup.work += (count - setup.survivor_count) * SURVIVOR_COST
    setup.survivor_count = count
    return first


@inlined
def _lines(first: int, end: int) -> int:
    return (end - first + 15) >> 3


@inlined
def _locate(segment: Record, ranges: Pointer, count: int) -> None:
    """Turn each (band, bucket) into (band, first, end), whatever the stored numbers are."""
    bands, rows = i64(segment.bands), segment.rows
    for at in range(0, 3 * count, 3):
        starts = u32(bands[ranges[at]] + 12 * rows + 4 * ranges[at + 1])
        end = min(wide(starts[1]), rows)
        ranges[at + 1], ranges[at + 2] = min(wide(starts[0]), end), end
    for at in range(0, 3 * count, 3):
        prefetch(bands[ranges[at]] + 8 * ranges[at + 1])


@inlined
def _fetch(segment: Record, ranges: Pointer, at: int) -> int:
    band, first, end = i64(segment.bands)[ranges[3 * at]], ranges[3 * at + 1], ranges[3 * at + 2]
    for line in range((band + 8 * first + 64) & -64, band + 8 * min(end, first + 8 * _AHEAD), 64):
        prefetch(line)
    return _lines(first, end)


@step
def read_ranges(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> None:
    """Test the postings of the queued buckets."""
    segment, ranges, count = segments[number], i64(setup.ranges), setup.range_count
    _locate(segment, ranges, count)
    fetched, coming, read = 0, 0, 0
    for at in range(count):
        while fetched < count and coming < _AHEAD:
            fetched, coming = fetched + 1, coming + _fetch(segment, ranges, fetched)
        first, end = ranges[3 * at + 1], ranges[3 * at + 2]
        coming, read = coming - _lines(first, end), read + end - first
        while first < end:
            first = _test(setup, segment, ranges[3 * at], first, end)
            if setup.survivor_count > SURVIVORS - 8:
                score_waiting(setup, segments, number, slot, out)
    out[BUCKETS], out[POSTINGS] = out[BUCKETS] + count, out[POSTINGS] + read
    setup.work += count * BUCKET_COST + read * POSTING_COST
    setup.range_count = 0
    score_promising(setup, segments, number, slot, out)

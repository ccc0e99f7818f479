"""Searching one segment's bands for one query.

Buckets are taken in order of priority, across all bands. For each noise level the search keeps the chance that a
row of that level has been missed so far, and it stops when the chance is small at the level of the k-th hit. While
no hit reaches the match floor, it stops when the chance is small on average over the model's true pairs.
"""

import numpy as np

from dshdb.index import leaders
from dshdb.index.dense import scoring
from dshdb.index.dense.layout import NEVER, PRIORITY_UNIT, RANGES, SEEN_ROWS, SLOT_HEADER, STACK, SURVIVORS
from dshdb.index.dense.planner import BUCKET_COST, POSTING_COST
from dshdb.index.dense.signature import PASS
from dshdb.index.engine import BAR, BUCKETS, FOREST, POSTINGS, SCORED
from dshdb.index.jit import inlined, step
from dshdb.index.machine import (
    Pointer,
    at_most,
    f32,
    i32,
    i64,
    load,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    store,
    total,
    u8,
    u32,
    wide,
)  # fmt: skip
from dshdb.index.structs import Record
from dshdb.theory.noise import LEVELS
from dshdb.theory.weights import SCALE

_STEP = PRIORITY_UNIT // 2  # how far the threshold falls below the best bucket not yet taken
_AHEAD = 48  # cache lines of signatures that are on their way while others are tested
_GIVE_UP = 0.7  # of the cost of a scan


@step
def prepare(setup: Record, slot: int) -> float:
    """Work out the query's signature words and the score of each noise level. Returns the match floor."""
    words, signatures, levels = setup.words, i64(setup.signatures), repeat(np.float32(0))
    for word in range(2 * words):
        signatures[word] = 0
    for symbol in range(setup.symbols):
        mask, count = scoring.mask_of(setup, slot, symbol), 0
        preferred, strong = -wide(u8(setup.preferred)[symbol]), -wide(u8(setup.strong)[symbol])
        for word in range(words):
            count += popcount(mask[word])
            signatures[word] |= mask[word] & preferred
            signatures[words + word] |= mask[word] & strong
        levels = levels + load(f32(setup.expected), LEVELS * symbol) * count
    store(f32(setup.levels), 0, levels)
    return float(f32(setup.levels)[0])


@inlined
def _level(setup: Record, out: Pointer) -> int:
    """The highest level that every row above the bar reaches; -1 if the bar is below the floor."""
    return int(popcount(at_most(load(f32(setup.levels), 0), out[BAR] / SCALE)) - 1)


@inlined
def _sure(setup: Record) -> bool:
    miss = f32(setup.miss)
    chance = miss[setup.level] if setup.level >= 0 else total(load(miss, 0) * load(f32(setup.prior), 0))
    return bool(chance <= setup.allowed_miss)


@step
def _score_survivors(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> None:
    """Survivors are addresses of row numbers. Those that are allowed and new become an int32 list in place."""
    segment, seen, count = segments[number], u8(setup.seen), 0
    for at in range(setup.survivor_count):
        row = wide(u32(i64(setup.survivors)[at])[0])
        if row < segment.rows and not (seen[row >> 3] >> (row & 7)) & 1 and leaders.allowed(segment, row):
            seen[row >> 3] |= 1 << (row & 7)
            i32(setup.seen_rows)[setup.seen_count % SEEN_ROWS] = i32(setup.survivors)[count] = row
            setup.seen_count, count = setup.seen_count + 1, count + 1
    scoring.consider_rows(setup, segments, number, slot, out, setup.survivors, count)
    out[SCORED] += count
    setup.work += count * setup.score_cost + 2 * setup.survivor_count
    setup.survivor_count, setup.level = 0, _level(setup, out)


@inlined
def _lines(first: int, end: int) -> int:
    return (end - first + 15) >> 3


@inlined
def _fetch_range(segment: Record, ranges: Pointer, at: int) -> int:
    """Turn (band, bucket) into (band, first, end), whatever the stored numbers are, and request its memory."""
    band, bucket = i64(segment.bands)[ranges[3 * at]], ranges[3 * at + 1]
    starts = u32(band + 12 * segment.rows)
    end = min(wide(starts[bucket + 1]), segment.rows)
    first = min(wide(starts[bucket]), end)
    ranges[3 * at + 1], ranges[3 * at + 2] = first, end
    for line in range((band + 8 * first) & -64, band + 8 * min(end, first + 8 * _AHEAD), 64):
        prefetch(line)
    return _lines(first, end)


@step
def _read_ranges(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> None:
    """Test the signatures of the waiting buckets, and score the rows that pass."""
    segment, ranges, count = segments[number], i64(setup.ranges), setup.range_count
    shift, survivors = setup.strong_shift, i64(setup.survivors)
    fetched, coming = 0, 0
    for at in range(count):
        while fetched < count and coming < _AHEAD:
            fetched, coming = fetched + 1, coming + _fetch_range(segment, ranges, fetched)
        band, first, end = i64(segment.bands)[ranges[3 * at]], ranges[3 * at + 1], ranges[3 * at + 2]
        coming -= _lines(first, end)
        word = i32(segment.signature_words)[ranges[3 * at]]
        wanted, strong = i64(setup.signatures)[word], i64(setup.signatures)[setup.words + word]
        limit = i64(setup.limits)[65 * max(setup.level, 0) + popcount(strong)]
        for posting in range(first, end, 8):
            wrong = load(i64(band), posting) ^ wanted
            cost = popcount(wrong) + (popcount(wrong & strong) << shift) if strong else popcount(wrong)
            passed = at_most(cost, limit)
            if passed:
                passed &= (1 << min(end - posting, 8)) - 1
                while passed:
                    row = band + 8 * segment.rows + 4 * (posting + lowest_bit(passed))
                    survivors[setup.survivor_count] = row
                    prefetch(row)
                    setup.survivor_count, passed = setup.survivor_count + 1, passed & (passed - 1)
                if setup.survivor_count > SURVIVORS - 8:
                    _score_survivors(setup, segments, number, slot, out)
                    limit = i64(setup.limits)[65 * max(setup.level, 0) + popcount(strong)]
        out[POSTINGS] += end - first
        setup.work += BUCKET_COST + (end - first) * POSTING_COST
    out[BUCKETS] += count
    setup.range_count = 0
    _score_survivors(setup, segments, number, slot, out)


@inlined
def _symbol(segment: Record, slot: int, band: int, level: int) -> int:
    return int(wide(u8(slot + SLOT_HEADER)[i32(segment.positions)[band * segment.depth + level]]))


@inlined
def _likeliest(setup: Record, segment: Record, slot: int, band: int, slack: int) -> tuple[int, int, int]:
    """The band's best bucket, whose probabilities go to the bottom of the stack; how many levels have another
    class within `slack`, which go to `open`; and the least penalty at any other level."""
    key, count, least, mass = 0, 0, NEVER, repeat(np.float32(1))
    for level in range(segment.depth):
        symbol = _symbol(segment, slot, band, level)
        key += i64(segment.best)[symbol] * i64(segment.multipliers)[level]
        mass = mass * load(f32(segment.stay), LEVELS * symbol)
        penalty = i64(segment.penalty)[symbol * segment.class_count]
        if penalty <= slack:
            i64(setup.open)[count], count = level << 8 | symbol, count + 1
        else:
            least = min(least, penalty)
    store(f32(setup.stack_mass), 0, mass)
    return key, count, least


@step
def _take(setup: Record, segments: Record, number: int, slot: int, out: Pointer, band: int, slack: int) -> bool:
    """Queue the band's buckets that give up at most `slack` of its best priority and were not taken before.

    A bucket is the best one with other classes at some levels, so each costs one step from its parent.
    False if there are too many.
    """
    segment, stack, masses, ranges = segments[number], i64(setup.stack), f32(setup.stack_mass), i64(setup.ranges)
    key, open_count, least = _likeliest(setup, segment, slot, band, slack)
    penalties = i64(segment.penalty)
    before = covered = load(f32(setup.covered), LEVELS * band)
    stack[0], stack[1], stack[2], size = key, 0, 0, 1
    while size:
        size -= 1
        key, paid, first, mass = stack[3 * size], stack[3 * size + 1], stack[3 * size + 2], load(masses, LEVELS * size)
        if paid > i64(setup.taken)[band]:
            covered, at = covered + mass, setup.range_count
            ranges[3 * at], ranges[3 * at + 1], setup.range_count = band, key & segment.key_mask, at + 1
            prefetch(i64(segment.bands)[band] + 12 * segment.rows + 4 * (key & segment.key_mask))
            if setup.range_count == RANGES:
                _read_ranges(setup, segments, number, slot, out)
                if setup.work > 0:
                    return False
        for place in range(first, open_count):
            level, other = i64(setup.open)[place] >> 8, (i64(setup.open)[place] & 255) * segment.class_count
            while paid + penalties[other] <= slack:
                if size == STACK:
                    return False
                stack[3 * size] = key + i64(segment.other)[other] * i64(segment.multipliers)[level]
                stack[3 * size + 1], stack[3 * size + 2] = paid + penalties[other], place + 1
                store(masses, LEVELS * size, mass * load(f32(segment.ratio), LEVELS * other))
                size, other = size + 1, other + 1
            least = min(least, paid + penalties[other])
    store(f32(setup.covered), LEVELS * band, covered)
    store(f32(setup.miss), 0, load(f32(setup.miss), 0) * (covered * -PASS + 1) / (before * -PASS + 1))
    i64(setup.taken)[band], i64(setup.untaken)[band] = slack, i64(setup.base)[band] - least
    return True


@step
def _probe(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> bool:
    segment, base, untaken = segments[number], i64(setup.base), i64(setup.untaken)
    waiting = 2  # the first hits tighten the signature test, so the first buckets are read soon
    while True:
        threshold = -NEVER
        for band in range(segment.band_count):
            threshold = max(threshold, untaken[band] - _STEP)
        if threshold < -NEVER // 2:
            _read_ranges(setup, segments, number, slot, out)
            return _sure(setup)
        for band in range(segment.band_count):
            if untaken[band] < threshold:
                continue
            if not _take(setup, segments, number, slot, out, band, base[band] - threshold):
                return False
            if setup.range_count >= waiting or _sure(setup):
                _read_ranges(setup, segments, number, slot, out)
                waiting *= 4
                if _sure(setup):
                    return True
                if setup.work > 0:
                    return False


@step
def search(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> bool:
    """False if the recall would cost about as much as a scan, which must then follow."""
    segment = segments[number]
    for band in range(segment.band_count):
        priority = 0
        for level in range(segment.depth):
            priority += i64(segment.priority)[_symbol(segment, slot, band, level)]
        i64(setup.base)[band] = i64(setup.untaken)[band] = priority
        i64(setup.taken)[band] = -1
        store(f32(setup.covered), LEVELS * band, 0)
    store(f32(setup.miss), 0, 1)
    setup.range_count = setup.survivor_count = setup.seen_count = 0
    setup.level = _level(setup, out)
    setup.work = -1e9 if setup.route == FOREST else -_GIVE_UP * setup.scan_cost * segment.allowed_count
    sure = _probe(setup, segments, number, slot, out)
    if setup.seen_count <= SEEN_ROWS:
        for at in range(setup.seen_count):
            u8(setup.seen)[i32(setup.seen_rows)[at] >> 3] = 0
    else:
        for at in range((segment.rows + 7) >> 3):
            u8(setup.seen)[at] = 0
    return sure

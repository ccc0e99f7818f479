"""Searching one segment's bands for one query.

Buckets are taken in order of priority, across all bands. For each noise level the search keeps the chance that a
row of that level has been missed so far, and it stops when the chance is small at the level of the k-th hit. While
no hit reaches the match floor, it stops when the chance is small on average over the model's true pairs.
"""

import math

import numpy as np

from dshdb.index.dense import postings, scoring
from dshdb.index.dense.layout import NEVER, PRIORITY_UNIT, RANGES, SLOT_HEADER, STACK
from dshdb.index.dense.signature import PASS
from dshdb.index.engine import BAR, BUCKETS, FOREST
from dshdb.index.jit import inlined, step
from dshdb.index.machine import Pointer, f32, i32, i64, load, popcount, prefetch, repeat, store, total, u8, wide
from dshdb.index.structs import Record
from dshdb.theory.noise import LEVELS
from dshdb.theory.weights import SCALE

_STEP = PRIORITY_UNIT // 2  # how far the threshold falls below the best bucket not yet taken
_CLEAN = LEVELS - 3  # reading early can end a search only once a row of this level would have been found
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


@step
def _sure(setup: Record, out: Pointer) -> bool:
    """Between two levels, 1 / log(miss) is interpolated. It is nearly convex, so this errs on the safe side."""
    level, miss, scores = setup.level, f32(setup.miss), f32(setup.levels)
    if level < 0:
        return bool(total(load(miss, 0) * load(f32(setup.prior), 0)) <= setup.allowed_miss)
    if miss[level] <= setup.allowed_miss:
        return True
    if level == LEVELS - 1 or miss[level + 1] > setup.allowed_miss or miss[level] >= 1:
        return False
    part = (out[BAR] / SCALE - scores[level]) / (scores[level + 1] - scores[level])
    between = (1 - part) / math.log(miss[level]) + part / math.log(miss[level + 1])
    return bool(between * math.log(setup.allowed_miss) <= 1)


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
                postings.read_ranges(setup, segments, number, slot, out)
                if setup.work > setup.most_work:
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
def _settled(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> bool:
    """Finish all that is waiting. A first hit above the floor can make a search unsure again."""
    postings.read_ranges(setup, segments, number, slot, out)
    postings.score_waiting(setup, segments, number, slot, out)
    return _sure(setup, out)


@step
def _probe(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> bool:
    segment, base, untaken = segments[number], i64(setup.base), i64(setup.untaken)
    before = out[BUCKETS]
    look = 2  # the queue is read early after this many buckets, then after four times as many
    while True:
        threshold = -NEVER
        for band in range(segment.band_count):
            threshold = max(threshold, untaken[band] - _STEP)
        if threshold < -NEVER // 2:
            return _settled(setup, segments, number, slot, out)
        for band in range(segment.band_count):
            if untaken[band] < threshold:
                continue
            if not _take(setup, segments, number, slot, out, band, base[band] - threshold):
                return False
            if out[BUCKETS] - before + setup.range_count >= look and f32(setup.miss)[_CLEAN] < 0.1:
                postings.read_ranges(setup, segments, number, slot, out)
                look = 4 * (out[BUCKETS] - before)
                if setup.level < 0:
                    postings.score_waiting(setup, segments, number, slot, out)
            if _sure(setup, out) and _settled(setup, segments, number, slot, out):
                return True
            if setup.work > setup.most_work:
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
    postings.start(setup, out)
    setup.work = 0
    setup.most_work = 1e9 if setup.route == FOREST else _GIVE_UP * setup.scan_cost * segment.allowed_count
    sure = _probe(setup, segments, number, slot, out)
    postings.forget(setup, segment)
    return sure

"""Which lists a query can leave unread.

A bucket is a sequence of entries that a row shares with the query, accepted once its likelihood ratio passes a
threshold: one rare, strong entry can be a bucket, and common ones need two or three. Buckets share the lists of
their entries, so summing the lists that are read finds all of them at once. The threshold is the score to beat,
less a slack for what the unread lists could add.

For an exact search the slack is the most that they can add. For a recall below 1, it is what they add to all but
the allowed share of the rows that reach the score to beat, under the model with its odds of a match scaled to give
that score.
"""

import math

from dshdb.index.jit import inlined, step
from dshdb.index.machine import Pointer, f32, i32, i64, load, store, total, u8
from dshdb.index.sparse.layout import BINS, GROUP_FIELDS, GROUP_LENGTH, GROUP_SKIPPED
from dshdb.index.sparse.windows import own_weight
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

# `setup.bounds` and `setup.partner` have a row of 256 for each query symbol. `setup.group_tops` holds the most
# that a posting of each group can add.
SYMBOL_FIELDS = 3  # `setup.floor_terms`, by query symbol: its part of the floor, odds of a match, mean gain from one


@step
def rank_groups(setup: Record, segment: Record, head: Record, entries: Record, count: int) -> None:
    """Fill `group_tops`, and sort `order` so that long, light groups come first."""
    groups, tops, order = i64(setup.groups), f32(setup.group_tops), i32(setup.order)
    for group in range(count):
        table, best = 256 * entries[group // segment.tiers].symbol, -math.inf
        for symbol in range(1, setup.symbols):
            if u8(segment.tier_of)[symbol] == group % segment.tiers:
                best = max(best, f32(setup.bounds)[table + symbol])
        top = max(best + own_weight(head, entries[group // segment.tiers]) / SCALE, 0.0)
        tops[group] = top
        at, length = group, groups[GROUP_FIELDS * group + GROUP_LENGTH]
        while at and length * tops[order[at - 1]] > groups[GROUP_FIELDS * order[at - 1] + GROUP_LENGTH] * top:
            order[at], at = order[at - 1], at - 1
        order[at] = group


@step
def _odds_scale(setup: Record, head: Record, entries: Record, target: float) -> float:
    """The factor on the odds of a match, at least 1, at which a partner is expected to add `target`."""
    terms, low, high = f32(setup.floor_terms), 1.0, 256.0
    for _ in range(7):
        scale, expected = math.sqrt(low * high), 0.0
        for entry in entries:
            odds = scale * terms[SYMBOL_FIELDS * entry.symbol + 1]
            gain = terms[SYMBOL_FIELDS * entry.symbol + 2] + own_weight(head, entry) / SCALE
            expected += (odds * gain + setup.stray) / (1 + odds)
        low, high = (scale, high) if expected < target else (low, scale)
    return float(high * setup.doubt)


@inlined
def _mass(distribution: Pointer) -> float:
    lanes = load(distribution, BINS)
    for at in range(BINS + 16, 2 * BINS, 16):
        lanes = lanes + load(distribution, at)
    return float(total(lanes))


@step
def _add_group(
    setup: Record, segment: Record, head: Record, entry: Record, group: int, scale: float, width: float
) -> bool:
    """Add a group to the distribution of the unread weight, unless too much would then lie beyond its last bin.

    The bins follow as many zeros, so that shifting them is a plain load. A second copy comes after.
    """
    old, new = f32(setup.distribution), f32(setup.distribution + 8 * BINS)
    partner, odds = f32(setup.partner + 1024 * entry.symbol), f32(setup.floor_terms)[SYMBOL_FIELDS * entry.symbol + 1]
    factor, rest = scale * (1 + odds) / (1 + scale * odds), 1.0
    for at in range(BINS, 2 * BINS, 16):
        store(new, at, 0)
    for symbol in range(1, setup.symbols):
        if u8(segment.tier_of)[symbol] == group % segment.tiers:
            weight = f32(setup.bounds)[256 * entry.symbol + symbol] + own_weight(head, entry) / SCALE
            shift, chance = int(min(max(weight, 0) / width + 0.5, BINS)), partner[symbol] * factor
            rest -= chance
            for at in range(BINS, 2 * BINS, 16):
                store(new, at, load(new, at) + load(old, at - shift) * chance)
    for at in range(BINS, 2 * BINS, 16):
        store(new, at, load(new, at) + load(old, at) * max(rest, 0))
    if _mass(new) < 1 - setup.allowed_miss:
        return False
    for at in range(BINS, 2 * BINS, 16):
        store(old, at, load(new, at))
    return True


@step
def plan(
    setup: Record, segment: Record, head: Record, entries: Record, target: float, allowance: float
) -> tuple[float, bool]:
    """Mark groups as skipped, for a slack of at most `allowance`. `target` is what a row's own terms and pairs must
    add up to. Returns the slack, and whether it leaves anything to chance."""
    groups, tops, entry_tops = i64(setup.groups), f32(setup.group_tops), f32(setup.entry_tops)
    distribution, width, most = f32(setup.distribution), allowance / (BINS - 1), 0.0
    scale = _odds_scale(setup, head, entries, target) if setup.allowed_miss else 0.0
    for at in range(2 * BINS):
        distribution[at] = at == BINS
    for number in range(len(entries)):
        entry_tops[number] = 0
    for place in range(len(entries) * segment.tiers):
        group = i32(setup.order)[place]
        number = group // segment.tiers
        more = max(tops[group] - entry_tops[number], 0)  # an entry matches once, so its heaviest group counts
        if not groups[GROUP_FIELDS * group + GROUP_LENGTH] or allowance <= 0:
            skip = False
        elif setup.allowed_miss:
            skip = _add_group(setup, segment, head, entries[number], group, scale, width)
        else:
            skip = most + more <= allowance
        groups[GROUP_FIELDS * group + GROUP_SKIPPED] = skip
        if skip:
            most, entry_tops[number] = most + more, entry_tops[number] + more
    within = 0.0
    for at in range(BINS if setup.allowed_miss and most else 0):
        within += distribution[BINS + at]
        if within >= 1 - setup.allowed_miss - 1e-6:
            slack = (at + 1) * width
            return min(slack, most), slack < most
    return most, False

"""MaxScore pruning: which posting lists a query may skip."""

import math
from typing import NamedTuple

from dshdb.index.sparse.accumulate import code_of
from dshdb.index.sparse.layout import BY_ENTROPY, Entry, Head, mass_of
from dshdb.index.sparse.scoring import own_weight
from dshdb.index.sparse.state import BINS, SparseContext, SparseSegment
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import larger, load, repeat, single, store, total
from dshdb.jit.structs import F32, Span
from dshdb.theory.weights import SCALE

# MaxScore pruning: which posting lists a query can leave unread.
# Long lists of low weight are skipped, and a row is a candidate if its sum over the others reaches the top-k
# threshold less a slack for what the skipped lists could add. In the paper's terms, each set of shared entries with
# such a sum is a bucket, hence the route's name: one rare, strong entry can be a bucket, and common ones need two or
# three.
# For an exact search the slack is the most that they can add. For a recall below 1, it is what they add to all but
# the allowed share of the rows that reach the threshold, under the model with its odds of a match scaled to give that
# score.


class Slack(NamedTuple):
    size: float
    by_chance: bool  # whether it is below the exact bound, so that a hit may be missed


@step
def rank_groups(setup: SparseContext, segment: SparseSegment, head: Head, entries: Span[Entry]) -> None:
    """Find the most that each group can add, and sort them so that long, light groups come first."""
    groups = setup.scratch.gathered.groups
    tops, order = setup.scratch.planner.group_tops, setup.scratch.planner.order
    for group in range(len(entries) * segment.tiers):
        entry = entries[group // segment.tiers]
        best = -math.inf
        for symbol in range(1, setup.tables.symbols):
            if segment.tier_of[symbol] == group % segment.tiers:
                best = max(best, setup.choices.bounds[256 * entry.symbol + symbol])
        top = max(best + own_weight(head, entry) / SCALE, 0.0)
        tops[group] = top
        at = group
        while at and groups[group].length * tops[order[at - 1]] > groups[order[at - 1]].length * top:
            order[at] = order[at - 1]
            at -= 1
        order[at] = group


@step
def _odds_scale(setup: SparseContext, head: Head, entries: Span[Entry], target: float) -> float:
    """Return the factor on the odds of a match, at least 1, at which a true match is expected to add `target`."""
    tables = setup.tables
    low, high = 1.0, 256.0
    for _ in range(7):
        scale = math.sqrt(low * high)
        expected = 0.0
        for entry in entries:
            odds = scale * tables.odds[entry.symbol]
            gain = tables.gains[entry.symbol] + own_weight(head, entry) / SCALE
            expected += (odds * gain + tables.stray) / (1 + odds)
        if expected < target:
            low = scale
        else:
            high = scale
    return high * setup.choices.doubt


@inlined
def _mass(distribution: F32) -> float:
    lanes = load(distribution, BINS)
    for at in range(BINS + 16, 2 * BINS, 16):
        lanes = lanes + load(distribution, at)
    return total(lanes)


@step
def _add_group(
    setup: SparseContext, segment: SparseSegment, head: Head, entry: Entry, tier: int, scale: float, width: float
) -> bool:
    """Add a group to the distribution of the unread weight, unless too much would then lie beyond its last bin.

    The bins follow as many zeros, so that shifting them is a plain load. A second copy comes after.
    """
    old = setup.scratch.planner.distribution[: 2 * BINS]
    new = setup.scratch.planner.distribution[2 * BINS :]
    odds = setup.tables.odds[entry.symbol]
    factor = scale * (1 + odds) / (1 + scale * odds)
    rest = 1.0
    for at in range(BINS, 2 * BINS, 16):
        store(new, at, 0)
    for symbol in range(1, setup.tables.symbols):
        if segment.tier_of[symbol] == tier:
            weight = setup.choices.bounds[256 * entry.symbol + symbol] + own_weight(head, entry) / SCALE
            shift = int(min(max(weight, 0.0) / width + 0.5, float(BINS)))
            chance = setup.tables.partner[256 * entry.symbol + symbol] * factor
            rest -= chance
            for at in range(BINS, 2 * BINS, 16):
                store(new, at, load(new, at) + load(old, at - shift) * chance)
    for at in range(BINS, 2 * BINS, 16):
        store(new, at, load(new, at) + load(old, at) * max(rest, 0.0))
    if _mass(new) < 1 - setup.choices.allowed_miss:
        return False
    for at in range(BINS, 2 * BINS, 16):
        store(old, at, load(new, at))
    return True


@step
def plan(
    setup: SparseContext, segment: SparseSegment, head: Head, entries: Span[Entry], target: float, allowance: float
) -> Slack:
    """Mark groups as skipped, for a slack of at most `allowance`. `target` is what a row's own terms and pairs must
    add up to."""
    planner = setup.scratch.planner
    allowed_miss = setup.choices.allowed_miss
    width = allowance / (BINS - 1)
    scale = _odds_scale(setup, head, entries, target) if allowed_miss else 0.0
    for at in range(2 * BINS):
        planner.distribution[at] = at == BINS
    for number in range(len(entries)):
        planner.entry_tops[number] = 0
    most = 0.0
    for place in planner.order[: len(entries) * segment.tiers]:
        group = setup.scratch.gathered.groups[place]
        number = place // segment.tiers
        # An entry matches once, so its heaviest group counts.
        more = max(float(planner.group_tops[place] - planner.entry_tops[number]), 0.0)
        if not group.length or allowance <= 0:
            group.skipped = False
        elif allowed_miss:
            group.skipped = _add_group(setup, segment, head, entries[number], place % segment.tiers, scale, width)
        else:
            group.skipped = most + more <= allowance
        if group.skipped:
            most += more
            planner.entry_tops[number] += more
    within = 0.0
    for at in range(BINS if allowed_miss and most else 0):
        within += planner.distribution[BINS + at]
        if within >= 1 - allowed_miss - 1e-6:
            slack = (at + 1) * width
            return Slack(min(slack, most), slack < most)
    return Slack(most, False)


# MaxScore pruning for entropy similarity and cosine, which is always exact.
# An entry's mass is its part of its spectrum: its share for the entropy, and its squared value for the cosine.
# Skipped query entries of mass m add at most f(m, s), where s is the row's mass that the other entries leave
# unmatched. f is concave in s, so a tangent bounds it. The tangent's value at s = 1 is the slack, and each posting
# that is read pays its slope for the mass that it uses up. That keeps out the rows that match one strong peak and
# have nothing left.


# Postings for a whole spectrum's mass. Skipping shorter lists lets through more rows than it saves.
_LEAST_GAIN = 20_000
_TOUCHING_POINT = 0.6  # the s of the tangent
_ROUNDING = 1e-5


class _Tangent(NamedTuple):
    slope: float
    top: float  # its value at s = 1


@inlined
def _tangent(setup: SparseContext, mass: float) -> _Tangent:
    point = _TOUCHING_POINT
    if setup.choices.measure == BY_ENTROPY:
        slope = math.log2(1 + mass / point) / 2
        return _Tangent(slope, mass * math.log2(1 + point / mass) / 2 + slope + _ROUNDING)
    slope = math.sqrt(mass / point) / 2
    return _Tangent(slope, slope * (1 + point) + _ROUNDING)


@step
def rank_entries(setup: SparseContext, segment: SparseSegment, entries: Span[Entry]) -> None:
    """Sort the entries so that those with the most postings for their mass come first."""
    groups = setup.scratch.gathered.groups
    gains, order = setup.scratch.planner.group_tops, setup.scratch.planner.order
    for number in range(len(entries)):
        length = 0
        for group in groups[number * segment.tiers : (number + 1) * segment.tiers]:
            length += group.length
        gains[number] = length / (mass_of(setup.choices.measure, entries[number]) + 1e-9)
        at = number
        while at and gains[number] > gains[order[at - 1]]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = number


@step
def _charge(setup: SparseContext, segment: SparseSegment, entries: Span[Entry], slope: float) -> None:
    """Give the lists that are read new bounds, less what the stored mass pays. None is negative, since a posting may
    lie outside the tolerance."""
    gathered, choices = setup.scratch.gathered, setup.choices
    charged = setup.scratch.planner.charged
    for number in range(len(entries)):
        bounds = choices.bounds[256 * code_of(entries[number], choices.measure) :]
        for at in range(0, 0 if gathered.groups[number * segment.tiers].skipped else 256, 16):
            rest = load(bounds, at) - load(choices.least_masses, at) * slope
            store(charged, 256 * number + at, larger(rest, repeat(single(0))))
    for listed in gathered.lists[: gathered.count]:
        listed.bounds = charged[256 * (listed.group // segment.tiers) :]


@step
def plan_by_mass(setup: SparseContext, segment: SparseSegment, entries: Span[Entry], allowance: float) -> Slack:
    """Mark groups as skipped, for a slack of at most `allowance`."""
    planner, groups = setup.scratch.planner, setup.scratch.gathered.groups
    mass = 0.0
    chosen = _Tangent(0.0, 0.0)
    for number in planner.order[: len(entries)]:
        more = mass_of(setup.choices.measure, entries[number]) + 1e-9
        tangent = _tangent(setup, mass + more)
        skipped = tangent.top <= allowance and planner.group_tops[number] > _LEAST_GAIN
        if skipped:
            mass += more
            chosen = tangent
        for group in groups[number * segment.tiers : (number + 1) * segment.tiers]:
            group.skipped = skipped
    _charge(setup, segment, entries, chosen.slope)
    return Slack(chosen.top, False)

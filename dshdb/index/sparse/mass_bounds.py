"""MaxScore pruning for entropy similarity and cosine, which is always exact.

An entry's mass is its part of its spectrum: its share for the entropy, and its squared value for the cosine. Skipped
query entries of mass m add at most f(m, s), where s is the row's mass that the other entries leave unmatched. f is
concave in s, so a tangent bounds it. The tangent's value at s = 1 is the slack, and each posting that is read pays its
slope for the mass that it uses up. That keeps out the rows that match one strong peak and have nothing left.
"""

import math
from typing import NamedTuple

from dshdb.index.sparse.layout import BY_ENTROPY, Entry
from dshdb.index.sparse.lookup import code_of
from dshdb.index.sparse.maxscore import Slack
from dshdb.index.sparse.records import mass_of
from dshdb.index.sparse.state import SparseContext, SparseSegment
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import larger, load, repeat, single, store
from dshdb.jit.structs import Span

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
def plan(setup: SparseContext, segment: SparseSegment, entries: Span[Entry], allowance: float) -> Slack:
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

"""Matching the peaks of a query with those of a row. Searching, fitting and plotting all use this.

The query's windows are laid out so that a row is matched without a merge, whose branches cannot be predicted.
"""

import math

from dshdb.index.sparse.layout import FRAGMENTS, LOSSES, Entry, Head, RecordView, share_of, unit_of
from dshdb.index.sparse.state import GUIDE, Matcher, Pair
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import store
from dshdb.jit.structs import Span
from dshdb.theory.weights import SCALE


@inlined
def entries_of(head: Head, entries: Span[Entry]) -> Span[Entry]:
    return entries[head.first : head.first + head.count]


@inlined
def near(stored: RecordView, head: Head, reach: int) -> bool:
    return stored.precursor != 0 and head.precursor != 0 and abs(stored.precursor - head.precursor) <= reach


@inlined
def product(entry: Entry, stored: RecordView, at: int) -> int:
    """Return a pair's part of the cosine, in fixed point."""
    return int(entry.unit * unit_of(stored, at) * SCALE + 0.5)


@inlined
def entropy(entry: Entry, stored: RecordView, at: int) -> int:
    """Return a pair's part of the entropy similarity, in fixed point."""
    ours = entry.share
    theirs = share_of(stored, at) + 1e-300
    return int((ours * math.log2(1 + theirs / ours) + theirs * math.log2(1 + ours / theirs)) * (SCALE / 2) + 0.5)


@inlined
def bound_entropy(entries: Span[Entry], stored: RecordView, pairs: Span[Pair]) -> float:
    """Bound the sum of `entropy` without a logarithm: a pair's part is at most the geometric mean of its shares."""
    total = 0.0
    for pair in pairs:
        total += math.sqrt(entries[pair.query].share * share_of(stored, pair.stored))
    return total * (SCALE * (1 + 1e-6)) + len(pairs)  # with room for rounding


@step
def prepare(matcher: Matcher, entries: Span[Entry]) -> None:
    """Lay out a query's tolerance windows, and the guide: a table from a position to its first possible window."""
    windows = matcher.windows
    count = len(entries)
    for number in range(count):
        windows[number].first = entries[number].position - entries[number].reach
        windows[number].last = entries[number].position + entries[number].reach
    windows[count].first = windows[count].last = 1 << 62
    shift = filled = 0
    while count and windows[count - 1].last >> shift >= GUIDE - 1:
        shift += 1
    for number in range(count + 1):
        end = min((windows[number].last >> shift) + 1, GUIDE)
        for at in range(filled, end, 16):
            store(matcher.guide, at, number)
        filled = max(filled, end)
    matcher.guide_shift = shift


@inlined
def _pair_up(matcher: Matcher, stored: RecordView, shift: int, channel: int, found: int) -> int:
    """Append the pairs whose stored position is within the tolerance of the query's plus `shift`."""
    windows, pairs, guide, guide_shift = matcher.windows, matcher.pairs, matcher.guide, matcher.guide_shift
    free = 0
    for at in range(len(stored.positions)):
        position = stored.positions[at] - shift
        number = guide[min(max(position, 0) >> guide_shift, GUIDE - 1)]
        while number < free or windows[number].last < position:
            number += 1
        matched = windows[number].first <= position
        pair = pairs[found]
        pair.query = number
        pair.stored = at
        pair.channel = channel
        found += matched
        free = number + matched
    return found


@step
def _sort_by_product(matcher: Matcher, entries: Span[Entry], stored: RecordView, found: int) -> None:
    pairs, weights = matcher.pairs, matcher.weights
    spare = pairs[found]
    for last in range(found):
        spare_weight = product(entries[pairs[last].query], stored, pairs[last].stored)
        pairs[found] = pairs[last]
        while last and spare_weight > weights[last - 1]:
            pairs[last] = pairs[last - 1]
            weights[last] = weights[last - 1]
            last -= 1
        pairs[last] = spare
        weights[last] = spare_weight


@step
def _one_to_one(matcher: Matcher, found: int) -> int:
    """Keep the pairs whose entries no earlier one has taken."""
    pairs, used = matcher.pairs, matcher.used
    kept = 0
    for pair in pairs[:found]:
        pair.stored &= 0xFFFF  # only a damaged row has more entries
        if not (used[pair.query] & 1 or used[pair.stored] & 2):
            used[pair.query] |= 1
            used[pair.stored] |= 2
            pairs[kept] = pair
            kept += 1
    for pair in pairs[:kept]:
        used[pair.query] = used[pair.stored] = 0
    return kept


@inlined
def match(matcher: Matcher, head: Head, entries: Span[Entry], stored: RecordView, by_product: bool) -> Span[Pair]:
    """Return the matched peaks of a prepared query and a row. A peak that matches both as a fragment and as a neutral
    loss keeps the fragment match, or with `by_product` the one that adds more to the cosine."""
    found = 0
    if head.channels & FRAGMENTS:
        found = _pair_up(matcher, stored, 0, FRAGMENTS, found)
    unshifted = head.channels & FRAGMENTS and near(stored, head, head.near)  # precursors that agree give no shift
    if head.channels & LOSSES and stored.precursor and not unshifted:
        found = _pair_up(matcher, stored, stored.precursor - head.precursor, LOSSES, found)
    if head.channels == FRAGMENTS | LOSSES:
        if by_product:
            _sort_by_product(matcher, entries, stored, found)
        found = _one_to_one(matcher, found)
    return matcher.pairs[:found]

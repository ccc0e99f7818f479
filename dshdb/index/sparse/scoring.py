"""Exact scores of sparse rows. Each entry matches at most one other."""

import math
from typing import NamedTuple

from dshdb.index import topk
from dshdb.index.engine import IMPOSSIBLE, KIND, POINT, Rows
from dshdb.index.sparse import peak_match
from dshdb.index.sparse.layout import (
    BY_COSINE,
    BY_ENTROPY,
    BY_TABLE,
    FRAGMENTS,
    LOSSES,
    Details,
    Entry,
    Head,
    RecordView,
    mass_of,
    stored_at,
)
from dshdb.index.sparse.peak_match import near
from dshdb.index.sparse.state import CANDIDATES, SIEVE, Pair, Sieve, SparseContext, SparseSegment, Tables
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import higher_bits, lowest_bit, prefetch, store
from dshdb.jit.structs import Span
from dshdb.theory.weights import SCALE


@inlined
def own_weight(head: Head, entry: Entry) -> int:
    """Return a query entry's weight in the channel that is searched, or the larger if both are."""
    if head.channels == FRAGMENTS | LOSSES:
        return max(entry.direct, entry.offset)
    return entry.direct if head.channels == FRAGMENTS else entry.offset


@inlined
def _top(tables: Tables, measure: int, head: Head, entry: Entry) -> int:
    """Return the most that a pair with this query entry can weigh."""
    if measure != BY_TABLE:
        return int(mass_of(measure, entry) * SCALE) + 1
    return max(tables.best_pair[entry.symbol] + own_weight(head, entry), 0)


@step
def prepare_prefilter(sieve: Sieve, tables: Tables, measure: int, head: Head, entries: Span[Entry]) -> None:
    slots = sieve.slots
    for at in range(0, SIEVE, 64):
        store(slots, at, 0)
    shift = 0
    unit = 1
    for entry in entries:
        unit = max(unit, _top(tables, measure, head, entry) // 255 + 1)
        while entry.reach >> shift > 1:
            shift += 1
    for entry in entries:
        level = (_top(tables, measure, head, entry) + unit - 1) // unit
        for stretch in range((entry.position - entry.reach) >> shift, ((entry.position + entry.reach) >> shift) + 1):
            slots[stretch & (SIEVE - 1)] = max(slots[stretch & (SIEVE - 1)], level)
    sieve.shift = shift
    sieve.unit = unit


@inlined
def _level(sieve: Sieve, position: int) -> int:
    return sieve.slots[(position >> sieve.shift) & (SIEVE - 1)]


@inlined
def most_weight(sieve: Sieve, head: Head, stored: RecordView) -> float:
    """Return an upper bound on the total weight of a row's pairs."""
    levels = 0
    if head.channels == FRAGMENTS:
        for position in stored.positions:
            levels += _level(sieve, position)
    else:
        shift = stored.precursor - head.precursor
        first = 0 if head.channels & FRAGMENTS else shift
        for position in stored.positions:
            levels += max(_level(sieve, position - first), _level(sieve, position - shift))
    return levels * (sieve.unit / SCALE)


_PERFECT = int(0.9999 * SCALE)  # a similarity that many spectra with one peak reach


class SparseQuery(NamedTuple):
    head: Head
    entries: Span[Entry]
    leaders: TopK


@step
def prepare(setup: SparseContext, entries: Span[Entry]) -> None:
    """Prepare to score rows for a query."""
    tables, scratch = setup.tables, setup.scratch
    own = tables.constant
    vetoes = 0
    for entry in entries:
        own += tables.weights.query[entry.symbol]
        vetoes += tables.vetoes.query[entry.symbol] if len(tables.vetoes.query) else 0
    scratch.query_score = own if setup.choices.measure == BY_TABLE else 0
    scratch.query_vetoes = vetoes
    peak_match.prepare(scratch.matcher, entries)


@inlined
def _vetoes(setup: SparseContext, entries: Span[Entry], stored: RecordView, pairs: Span[Pair]) -> int:
    terms = setup.tables.vetoes
    count = setup.scratch.query_vetoes
    for symbol in stored.symbols:
        count += terms.row[symbol]
    for pair in pairs:
        count += terms.pair[256 * entries[pair.query].symbol + stored.symbols[pair.stored]]
    return count


@inlined
def by_table(setup: SparseContext, head: Head, entries: Span[Entry], stored: RecordView, pairs: Span[Pair]) -> int:
    tables = setup.tables
    if len(tables.vetoes.row) and _vetoes(setup, entries, stored, pairs):
        return IMPOSSIBLE
    total = setup.scratch.query_score + tables.precursor * near(stored, head, head.near)
    for pair in pairs:
        entry = entries[pair.query]
        weight = tables.weights.pair[256 * entry.symbol + stored.symbols[pair.stored]]
        weight += entry.direct if pair.channel == FRAGMENTS else entry.offset
        total += max(weight, 0) if tables.optional else weight
    for symbol in stored.symbols:
        total += tables.weights.row[symbol]
    return total


@step
def score(
    setup: SparseContext, head: Head, entries: Span[Entry], stored: RecordView, measure: int, needed: int
) -> tuple[int, int]:
    """Return a row's score, and the number of matched pairs. A score under `needed` may come out lower still."""
    if setup.tables.values and not len(stored.positions):  # with no values there is nothing to compare
        return IMPOSSIBLE, 0
    pairs = peak_match.match(setup.scratch.matcher, head, entries, stored, measure == BY_COSINE)
    if measure == BY_TABLE:
        return by_table(setup, head, entries, stored, pairs), len(pairs)
    if measure == BY_ENTROPY and needed > 0 and peak_match.bound_entropy(entries, stored, pairs) < needed:
        return IMPOSSIBLE, len(pairs)
    total = 0
    for pair in pairs:
        if measure == BY_COSINE:
            total += peak_match.product(entries[pair.query], stored, pair.stored)
        else:
            total += peak_match.entropy(entries[pair.query], stored, pair.stored)
    return min(total, int(SCALE)), len(pairs)


@inlined
def _may_reach_bar(
    setup: SparseContext, segment: SparseSegment, query: SparseQuery, stored: RecordView, row: int
) -> bool:
    if setup.choices.measure != BY_TABLE:  # neither measure exceeds the root of the query's matched mass
        mass = most_weight(setup.scratch.sieve, query.head, stored)
        return math.sqrt(mass) + 1e-4 >= query.leaders.tally.threshold / SCALE
    own = setup.scratch.query_score + setup.tables.precursor * near(stored, query.head, query.head.near)
    rounding = 1e-6 * segment.bias_size + 1e-3
    most = most_weight(setup.scratch.sieve, query.head, stored) + segment.row_terms[row] + rounding
    return not most < query.leaders.tally.threshold / SCALE - own / SCALE


@inlined
def admits(setup: SparseContext, rows: Rows, head: Head, row: int) -> bool:
    """Return whether a row passes the filters on tags. An unknown tag is NaN, which passes."""
    if not len(rows.tags):
        return True
    if abs(topk.tag_of(rows, POINT, row) - head.point) > setup.choices.reach:
        return False
    return not (setup.choices.same_kind and abs(topk.tag_of(rows, KIND, row) - head.kind) > 0)


@step
def consider_candidates(
    setup: SparseContext, segment: SparseSegment, query: SparseQuery, count: int, far_only: bool
) -> None:
    """Score the first `count` candidates. With `far_only`, an open search skips those with its precursor."""
    rows = segment.rows
    head = query.head
    tally = query.leaders.tally
    candidates = setup.scratch.candidates[:count]
    bounded = setup.choices.measure != BY_TABLE or len(segment.row_terms) > 0
    for row in candidates:
        prefetch(rows.offsets, row)
        if setup.choices.measure == BY_TABLE:
            prefetch(segment.row_terms, row)
    for row in candidates:
        for line in range(4):
            prefetch(rows.records, rows.offsets[row] + 64 * line)
    if setup.choices.measure != BY_TABLE and tally.threshold > _PERFECT:
        topk.prefetch_ids(rows, candidates)
    for row in candidates:
        stored = stored_at(rows, setup.tables.values, row)
        if not near(stored, head, head.window) if head.window >= 0 else far_only and near(stored, head, head.near):
            continue
        if bounded and not _may_reach_bar(setup, segment, query, stored, row):
            continue
        if row < head.after or not admits(setup, rows, head, row):
            continue
        result, pairs = score(setup, head, query.entries, stored, setup.choices.measure, tally.threshold)
        if result < tally.threshold or pairs < setup.choices.least_pairs:
            continue
        topk.note_read(query.leaders, rows, row)
        if setup.choices.grouped:
            topk.offer_for_group(query.leaders, result, rows.number << 32 | row)
        else:
            topk.offer(query.leaders, result, rows.number << 32 | row)
    tally.scored += count


@inlined
def add_candidate(
    setup: SparseContext, segment: SparseSegment, query: SparseQuery, count: int, row: int, far_only: bool
) -> int:
    """Buffer a row after `count` others, and score them all if the buffer is full. Return how many are waiting."""
    setup.scratch.candidates[count] = row
    if count + 1 < CANDIDATES:
        return count + 1
    consider_candidates(setup, segment, query, CANDIDATES, far_only)
    return 0


@step
def scan(setup: SparseContext, segment: SparseSegment, query: SparseQuery) -> None:
    rows = segment.rows
    count = 0
    for start in range(query.head.after & -64, rows.count, 64):
        wanted = rows.allowed[start >> 6] if len(rows.allowed) else -1
        while wanted and start + lowest_bit(wanted) < rows.count:
            count = add_candidate(setup, segment, query, count, start + lowest_bit(wanted), False)
            wanted = higher_bits(wanted)
    consider_candidates(setup, segment, query, count, False)


@step
def describe(setup: SparseContext, query: SparseQuery, reference: int, details: Details) -> None:
    head = query.head
    stored = stored_at(query.leaders.segments[reference >> 32], setup.tables.values, reference & 0xFFFFFFFF)
    details.entropy, details.matched = score(setup, head, query.entries, stored, BY_ENTROPY, 0)
    details.product, _ = score(setup, head, query.entries, stored, BY_COSINE, 0)
    details.precursor = head.precursor - stored.precursor if head.precursor and stored.precursor else IMPOSSIBLE

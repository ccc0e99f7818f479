"""The kernel that searches all sparse segments for a batch of queries, and picks each segment's route."""

import functools
from collections.abc import Callable

from dshdb.index import leaders
from dshdb.index.engine import BY_ANCHOR, HEADER, SCAN, Options, Rows
from dshdb.index.machine.jit import inlined, specialised, step
from dshdb.index.machine.memory import viewer
from dshdb.index.machine.structs import I64, Span
from dshdb.index.sparse import gathering, lists, matching, scoring, sieve
from dshdb.index.sparse.layout import BY_TABLE, DETAILS, Details, Entry, Head
from dshdb.index.sparse.scoring import Query
from dshdb.index.sparse.state import Segment, Setup
from dshdb.theory.weights import SCALE

_FEWEST_LISTED = 16  # rows; finding the lists costs as much as scoring these
# With few rows allowed the bar is low, and the lists pay for a pass over all sums. That costs as much as scanning one
# row in so many: by table, where a bound drops nearly all rows, and by value.
_PASS_BY_TABLE = 128
_PASS_BY_VALUE = 800

_as_details = viewer(Details)


@step
def _by_anchor(setup: Setup, segment: Segment, query: Query, reach: int) -> None:
    """Score the rows whose anchor is within `reach` of the query's."""
    first = gathering.first_at_least(segment.anchors, (query.head.anchor - reach) << 24)
    end = (query.head.anchor + reach + 1) << 24
    count = 0
    for anchored in segment.anchors[first:]:
        if anchored >= end:
            break
        row = anchored & 0xFFFFFF
        if row < segment.rows.count and leaders.allowed(segment.rows, row):
            count = scoring.add_candidate(setup, segment, query, count, row, False)
    scoring.consider_candidates(setup, segment, query, count, False)


@step
def _by_lists(setup: Setup, segment: Segment, query: Query) -> bool:
    """False if the segment must be scanned for this query."""
    rows = segment.rows
    head = query.head
    share = _PASS_BY_TABLE if setup.choices.measure == BY_TABLE else _PASS_BY_VALUE
    longest = 1 << 62 if setup.choices.route else (rows.allowed_count - segment.listed // share) * lists.SCORE_COST
    length = gathering.gather(setup, segment, head, query.entries) if longest > 0 else -1
    if not 0 <= length < longest:
        return False
    if head.anchor:  # these are the likeliest hits, and they raise the bar for the lists
        _by_anchor(setup, segment, query, head.near)
    lists.search(setup, segment, query, length)
    return True


@inlined
def _uses_index(setup: Setup, segment: Segment) -> bool:
    route = setup.choices.route
    return len(segment.channels) > 0 and route != SCAN and (route != 0 or segment.rows.allowed_count >= _FEWEST_LISTED)


@inlined
def _prepare(setup: Setup, query: Query) -> None:
    floor = setup.choices.floor_constant
    for entry in query.entries:
        floor += setup.choices.floor_terms[entry.symbol]
    query.leaders.tally.floor = int(floor * SCALE)
    scoring.prepare(setup, query.entries)
    if setup.choices.measure == BY_TABLE:
        sieve.prepare(setup.scratch.sieve, setup.tables, query.head, query.entries)


@functools.cache
def _kernel(with_lists: bool) -> Callable[..., bool]:
    def search(
        setup: Setup,
        segments: Span[Segment],
        rows: Span[Rows],
        k: int,
        bar: int,
        found: I64,
        heads: Span[Head],
        entries: Span[Entry],
    ) -> bool:
        """`segments` has them all once for each variant of the filter. False if a query needs the lists."""
        width = HEADER + (2 + (DETAILS if setup.tables.values else 0)) * k
        for number in range(len(heads)):
            head = heads[number]
            output = found[number * width : (number + 1) * width]
            leaders.start(output, k, bar)
            query = Query(head, matching.entries_of(head, entries), leaders.within(output, k, rows))
            _prepare(setup, query)
            if setup.tables.values and not len(query.entries):
                continue
            for segment in segments[head.variant * len(rows) : (head.variant + 1) * len(rows)]:
                if _uses_index(setup, segment):
                    if head.window >= 0:
                        query.leaders.tally.routes |= BY_ANCHOR
                        _by_anchor(setup, segment, query, head.window)
                        continue
                    if not with_lists:
                        return False
                    if _by_lists(setup, segment, query):
                        continue
                if segment.rows.allowed_count:
                    query.leaders.tally.routes |= SCAN
                    scoring.scan(setup, segment, query)
            leaders.finish(query.leaders)
            details = _as_details(output[HEADER + 2 * k :])
            for hit in range(query.leaders.tally.count if setup.tables.values else 0):
                scoring.describe(setup, query, query.leaders.heap[hit].reference, details[hit])
        return True

    return specialised(search, with_lists)


def _anchored(*arguments: object) -> None:
    if not _kernel(False)(*arguments):
        _kernel(True)(*arguments)


def kernel_for(options: Options) -> Callable[..., object]:
    """Lists take most of the time to compile, so a search by anchor does without until a query lacks one."""
    return _anchored if options.anchored else _kernel(True)


def declare_all() -> None:
    _kernel(False)
    _kernel(True)

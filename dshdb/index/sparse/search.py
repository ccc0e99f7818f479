"""The kernel that searches all sparse segments for a batch of queries, and picks each segment's route."""

from collections.abc import Callable

from dshdb.index import topk
from dshdb.index.engine import BY_PRECURSOR, HEADER, SCAN, Options, Rows
from dshdb.index.sparse import accumulate, lists, peak_match, scoring
from dshdb.index.sparse.layout import BY_TABLE, DETAILS, Details, Entry, Head
from dshdb.index.sparse.scoring import SparseQuery
from dshdb.index.sparse.state import SparseContext, SparseSegment
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import viewer
from dshdb.jit.structs import I64, Span
from dshdb.theory.weights import SCALE

_FEWEST_LISTED = 16  # rows; finding the lists costs as much as scoring these
# With few rows allowed the threshold is low, and the lists need a pass over all sums. That costs as much as scanning
# one row in so many: for the likelihood, where the prefilter drops nearly all rows, and for entropy and cosine.
_PASS_BY_TABLE = 128
_PASS_BY_VALUE = 800
# An archive has windows with thousands of scans of one background ion. From this many, and this similarity, the lists
# are tried in place of the window.
_CROWDED, _HIGH_THRESHOLD = 1000, 0.4

_as_details = viewer(Details)


@step
def _by_precursor(setup: SparseContext, segment: SparseSegment, query: SparseQuery, reach: int) -> None:
    """Score the rows whose precursor is within `reach` of the query's."""
    first = accumulate.first_at_least(segment.precursors, (query.head.precursor - reach) << 24)
    end = (query.head.precursor + reach + 1) << 24
    count = 0
    for by_precursor in segment.precursors[first:]:
        if by_precursor >= end:
            break
        row = by_precursor & 0xFFFFFF
        if row < segment.rows.count and topk.allowed(segment.rows, row):
            count = scoring.add_candidate(setup, segment, query, count, row, False)
    scoring.consider_candidates(setup, segment, query, count, False)


@inlined
def _count_rivals(setup: SparseContext, segment: SparseSegment, query: SparseQuery) -> int:
    """Return how many rows are in the precursor window, or 0 if the lists could not stand in for it: they do not know
    the likelihood's term for the precursor, and need a threshold to rule rows out."""
    head = query.head
    if setup.choices.measure == BY_TABLE or query.leaders.tally.threshold < _HIGH_THRESHOLD * SCALE:
        return 0
    first = accumulate.first_at_least(segment.precursors, (head.precursor - head.window) << 24)
    return accumulate.first_at_least(segment.precursors, (head.precursor + head.window + 1) << 24) - first


@step
def _by_lists(setup: SparseContext, segment: SparseSegment, query: SparseQuery, rivals: int) -> bool:
    """Search the posting lists. Return False if it is cheaper to score the `rivals`, the rows that could match."""
    head = query.head
    share = _PASS_BY_TABLE if setup.choices.measure == BY_TABLE else _PASS_BY_VALUE
    longest = 1 << 62 if setup.choices.route else (rivals - segment.listed // share) * lists.SCORE_COST
    length = accumulate.gather(setup, segment, head, query.entries) if longest > 0 else -1
    if not 0 <= length < longest:
        return False
    if head.precursor and head.window < 0:  # these are the likeliest hits, and they raise the threshold for the lists
        _by_precursor(setup, segment, query, head.near)
    lists.search(setup, segment, query, length)
    return True


@inlined
def _uses_index(setup: SparseContext, segment: SparseSegment) -> bool:
    route = setup.choices.route
    return len(segment.channels) > 0 and route != SCAN and (route != 0 or segment.rows.allowed_count >= _FEWEST_LISTED)


@inlined
def _prepare(setup: SparseContext, query: SparseQuery) -> None:
    floor = setup.choices.floor_constant
    for entry in query.entries:
        floor += setup.choices.floor_terms[entry.symbol]
    query.leaders.tally.floor = int(floor * SCALE)
    scoring.prepare(setup, query.entries)
    scoring.prepare_prefilter(setup.scratch.sieve, setup.tables, setup.choices.measure, query.head, query.entries)


def _kernel(with_lists: bool) -> Callable[..., bool]:
    def search(
        setup: SparseContext,
        segments: Span[SparseSegment],
        rows: Span[Rows],
        k: int,
        threshold: int,
        found: I64,
        heads: Span[Head],
        entries: Span[Entry],
    ) -> bool:
        """`segments` holds all segments once for each filter. Return False if a query needs lists that are left out."""
        width = HEADER + (2 + (DETAILS if setup.tables.values else 0)) * k
        for number in range(len(heads)):
            head = heads[number]
            output = found[number * width : (number + 1) * width]
            topk.start(output, k, threshold)
            query = SparseQuery(head, peak_match.entries_of(head, entries), topk.within(output, k, rows))
            _prepare(setup, query)
            if setup.tables.values and not len(query.entries):
                continue
            for segment in segments[head.variant * len(rows) : (head.variant + 1) * len(rows)]:
                if _uses_index(setup, segment):
                    rivals = segment.rows.allowed_count if head.window < 0 else _count_rivals(setup, segment, query)
                    if head.window < 0 or rivals >= _CROWDED:
                        if not with_lists:
                            return False
                        if _by_lists(setup, segment, query, min(rivals, segment.rows.allowed_count)):
                            continue
                    if head.window >= 0:
                        query.leaders.tally.routes |= BY_PRECURSOR
                        _by_precursor(setup, segment, query, head.window)
                        continue
                if segment.rows.allowed_count:
                    query.leaders.tally.routes |= SCAN
                    scoring.scan(setup, segment, query)
            topk.finish(query.leaders)
            details = _as_details(output[HEADER + 2 * k :])
            for hit in range(query.leaders.tally.count if setup.tables.values else 0):
                scoring.describe(setup, query, query.leaders.heap[hit].reference, details[hit])
        return True

    return kernel(search)


_search_without_lists, _search = _kernel(False), _kernel(True)


def _near_precursor(*arguments: object) -> None:
    if not _search_without_lists(*arguments):
        _search(*arguments)


def select_kernel(options: Options) -> Callable[..., object]:
    """Choose the kernel. Lists are slow to compile, so a precursor search omits them until a query needs them."""
    return _near_precursor if options.by_precursor else _search

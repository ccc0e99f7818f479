"""The kernel that searches all dense segments for a batch of queries, and picks each segment's route."""

from dshdb.index import leaders
from dshdb.index.dense import forest, scan, scoring
from dshdb.index.dense.scoring import Outputs, Query
from dshdb.index.dense.state import Segment, Setup
from dshdb.index.engine import COUNT, FOREST, HEADER, SCAN, Rows
from dshdb.index.machine.jit import kernel, step
from dshdb.index.machine.structs import I64, U8, Span
from dshdb.theory.weights import SCALE


@step
def _by_forest(setup: Setup, segment: Segment, query: Query) -> bool:
    """False if the segment must be scanned for this query."""
    choices = setup.choices
    if len(segment.bands) == 0 or choices.allowed_miss == 0 or choices.route == SCAN:
        return False
    if choices.route != FOREST and segment.rows.allowed_count * choices.scan_cost < segment.forest_cost:
        return False
    query.leaders.tally.routes |= FOREST
    if forest.search(setup, segment, query):
        return True
    leaders.withdraw(query.leaders, segment.rows)
    return False


@step
def _search_segment(setup: Setup, segment: Segment, outputs: Outputs, count: int) -> None:
    scanning = 0  # a bit for each query
    for number in range(count):
        query = scoring.query_at(setup, outputs, number)
        tally = query.leaders.tally
        if segment.rows.number == 0 or (count > 1 and len(segment.bands)):
            tally.floor = int(forest.prepare(setup, query) * SCALE)
        if not _by_forest(setup, segment, query) and segment.rows.allowed_count:
            scanning |= 1 << number
            tally.routes |= SCAN
            tally.scored += segment.rows.allowed_count
    if scanning:
        scan.scan(setup, segment, outputs, scanning)


@kernel
def search(setup: Setup, segments: Span[Segment], rows: Span[Rows], k: int, bar: int, found: I64, vectors: U8) -> None:
    """The first count in `found` is -1 if a query has a symbol outside the alphabet."""
    length = setup.packer.length
    queries = len(vectors) // length
    for first in range(0, queries, len(setup.tile.slots)):
        count = min(len(setup.tile.slots), queries - first)
        outputs = Outputs(found[first * (HEADER + 2 * k) :], k, rows)
        for number in range(count):
            leaders.start(scoring.output_of(outputs, number), k, bar)
            query = scoring.query_at(setup, outputs, number)
            if not scoring.prepare(setup, query, vectors[(first + number) * length :]):
                found[COUNT] = -1
                return
        for segment in segments:
            _search_segment(setup, segment, outputs, count)
        for number in range(count):
            leaders.finish(scoring.query_at(setup, outputs, number).leaders)

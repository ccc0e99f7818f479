"""The kernel that searches all dense segments for a batch of queries, and picks each segment's route."""

import functools
from collections.abc import Callable

from dshdb.index import topk
from dshdb.index.dense import forest, scan, scoring
from dshdb.index.dense.ivf import probe
from dshdb.index.dense.layout import DenseContext, DenseSegment
from dshdb.index.dense.scoring import DenseQuery, Outputs
from dshdb.index.engine import CELLS, COUNT, FOREST, HEADER, SCAN, Rows
from dshdb.jit.kernels import kernel, step
from dshdb.jit.structs import I64, U8, Span


@step
def _by_forest(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> bool:
    """Search the forest. Return False if the segment must be scanned for this query instead."""
    choices = setup.choices
    if len(segment.bands) == 0:
        return False
    if choices.route != FOREST and segment.rows.allowed_count * choices.scan_cost < segment.forest_cost:
        return False
    query.leaders.tally.routes |= FOREST
    scoring.set_levels(setup, query)
    if forest.search(setup, segment, query):
        return True
    topk.withdraw(query.leaders, segment.rows)
    return False


@step
def _start(setup: DenseContext, outputs: Outputs, count: int, threshold: int, vectors: U8) -> bool:
    """Prepare the queries of a tile. Return False if one has a symbol outside the alphabet."""
    for number in range(count):
        topk.start(scoring.output_of(outputs, number), outputs.k, threshold)
        query = scoring.query_at(setup, outputs, number)
        if not scoring.prepare(setup, query, vectors[number * len(setup.packer.shuffle) :]):
            return False
        query.leaders.tally.floor = scoring.set_levels(setup, query)
    return True


@functools.cache
def select_kernel(routes: int, by_bounds: bool) -> Callable[..., None]:
    """Return a search kernel that has the scan and these routes."""
    with_forest = bool(routes & FOREST)
    with_cells = bool(routes & CELLS)

    def search(
        setup: DenseContext,
        segments: Span[DenseSegment],
        rows: Span[Rows],
        k: int,
        threshold: int,
        found: I64,
        vectors: U8,
    ) -> None:
        """The first count in `found` is -1 if a query has a symbol outside the alphabet."""
        size = len(setup.packer.shuffle)
        queries = len(vectors) // size
        for first in range(0, queries, len(setup.tile.slots)):
            count = min(len(setup.tile.slots), queries - first)
            outputs = Outputs(found[first * (HEADER + 2 * k) :], k, rows)
            if not _start(setup, outputs, count, threshold, vectors[first * size :]):
                found[COUNT] = -1
                return
            for segment in segments:
                scanning = 0  # a bit for each query
                for number in range(count if segment.rows.allowed_count else 0):
                    query = scoring.query_at(setup, outputs, number)
                    if with_cells and probe.search(setup, segment, query):
                        continue
                    if with_forest and _by_forest(setup, segment, query):
                        continue
                    query.leaders.tally.routes |= SCAN
                    query.leaders.tally.scored += segment.rows.allowed_count
                    if by_bounds:
                        scan.prepare_bounds(setup, query)
                    elif len(segment.turned) and not len(segment.chosen):
                        scan.scan_turned(setup, segment, query)
                        continue
                    scanning |= 1 << number
                if not scanning:
                    continue
                if len(segment.chosen):
                    scan.scan_chosen(setup, segment, outputs, scanning)
                elif by_bounds:
                    scan.scan_bytes(setup, segment, outputs, scanning)
                else:
                    scan.scan(setup, segment, outputs, scanning)
            for number in range(count):
                topk.finish(scoring.query_at(setup, outputs, number).leaders)

    return kernel(search)


# Declare each kernel that can be needed. IVF is only for bits, and the fast scan only for larger alphabets.
for _routes in (0, FOREST):
    select_kernel(_routes, False)
    select_kernel(_routes, True)
    select_kernel(_routes | CELLS, False)

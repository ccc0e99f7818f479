"""The kernel that searches all float segments for a batch of queries."""

import math

from dshdb.index import ivf, topk
from dshdb.index.engine import CELLS, COUNT, HEADER, IMPOSSIBLE, SCAN, Rows
from dshdb.index.floats import centroids, probe, scoring
from dshdb.index.floats.probe import FloatQuery
from dshdb.index.floats.state import (
    COSINE,
    DOT,
    FLOAT32_RANGE,
    REACH_TERMS,
    TILE,
    FloatContext,
    FloatSegment,
)
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import (
    larger,
    largest,
    load,
    repeat,
    single,
    store,
)
from dshdb.jit.structs import F32, I64, Span

_CACHED_BYTES = 1 << 17  # of rows that all the queries of a tile score before the next are read
_LEAST_SQUARE = 1e-31
_LEAST_VALUE, _MOST_VALUE = FLOAT32_RANGE


@inlined
def _get_query(setup: FloatContext, rows: Span[Rows], k: int, found: I64, number: int) -> FloatQuery:
    vector = setup.queries[number * setup.space.stored : (number + 1) * setup.space.stored]
    leaders = topk.within(found[number * (HEADER + 2 * k) :], k, rows)
    return FloatQuery(vector, setup.squares[number], number, leaders)


@step
def _take_query(setup: FloatContext, number: int, given: F32) -> bool:
    """Copy a query into the tile. Return False if it is out of range."""
    vector = setup.queries[number * setup.space.stored : (number + 1) * setup.space.stored]
    for at in range(setup.space.length):
        vector[at] = given[at]
    sizes = zeros = repeat(single(0))
    for at in range(0, len(vector), 16):
        sizes = larger(sizes, larger(load(vector, at), zeros - load(vector, at)))
    setup.squares[number] = scoring.measure_square(vector)
    fits = _LEAST_VALUE <= largest(sizes) <= _MOST_VALUE or (largest(sizes) == 0 and setup.space.metric != COSINE)
    return fits and not math.isnan(setup.squares[number])


@inlined
def _choose_scale(setup: FloatContext, segment: FloatSegment, query: FloatQuery) -> float:
    if setup.space.metric == COSINE:
        return 1 / math.sqrt(query.square)
    return segment.usual / math.sqrt(max(query.square, _LEAST_SQUARE)) if setup.space.metric == DOT else 1.0


@step
def _encode(setup: FloatContext, segment: FloatSegment, query: FloatQuery, scale: float) -> None:
    space, encoded = setup.space, setup.encoded
    vector = centroids.get_centred(space, encoded, query.number)
    for at in range(0, space.stored, 16):
        store(vector, at, load(query.vector, at) * scale)
    centroids.rotate(space, vector, encoded.spare)
    centroids.centre(space, segment.centroids, encoded, query.number)


@step
def _search_cells(setup: FloatContext, segment: FloatSegment, rows: Span[Rows], k: int, found: I64, count: int) -> int:
    """Return a bit for each query of the tile that still needs a scan."""
    reaches = segment.reaches
    power = unanswered = 0
    while 1 << power < k and REACH_TERMS * (power + 1) < len(reaches):
        power += 1
    if setup.space.metric == DOT:
        for number in range(count):
            _encode(setup, segment, _get_query(setup, rows, k, found, number), 1.0)
        centroids.measure(setup.space, segment.centroids, setup.encoded, count)
        for number in range(count):
            alike = ivf.find_nearest(centroids.get_distances(segment.centroids, setup.encoded, number))
            setup.alike[number] = min(alike, segment.centroids.count - 1)
    for number in range(count):
        query = _get_query(setup, rows, k, found, number)
        _encode(setup, segment, query, _choose_scale(setup, segment, query))
    centroids.measure(setup.space, segment.centroids, setup.encoded, count)
    for number in range(count):
        query = _get_query(setup, rows, k, found, number)
        query.leaders.tally.routes |= CELLS
        setup.sweep.scale = _choose_scale(setup, segment, query)
        if not probe.search(setup, segment, query, reaches[REACH_TERMS * power :]):
            topk.withdraw(query.leaders, segment.rows)
            unanswered |= 1 << number
    return unanswered


@step
def _scan(setup: FloatContext, segment: FloatSegment, rows: Span[Rows], k: int, found: I64, wanted: int) -> None:
    """Score all rows for the queries of the tile whose bits are set in `wanted`."""
    size = len(segment.chosen) if len(segment.chosen) else segment.rows.count
    by_fours = 0
    for number in range(TILE):
        if wanted >> number & 1:
            _get_query(setup, rows, k, found, number).leaders.tally.routes |= SCAN
        if number & 3 == 0 and wanted >> number & 15 == 15 and not len(segment.chosen):
            by_fours |= 15 << number
    stride = 1 + _CACHED_BYTES // segment.rows.width
    for first in range(0, size, stride):
        end = min(first + stride, size)
        for number in range(0, TILE, 4):
            if not by_fours >> number & 1:
                continue
            four = (
                _get_query(setup, rows, k, found, number).leaders,
                _get_query(setup, rows, k, found, number + 1).leaders,
                _get_query(setup, rows, k, found, number + 2).leaders,
                _get_query(setup, rows, k, found, number + 3).leaders,
            )
            queries, squares = setup.queries[number * setup.space.stored :], setup.squares[number:]
            scoring.score_range_for_four(setup.space, queries, squares, segment.rows, first, end, four)
        for number in range(TILE):
            if not (wanted & ~by_fours) >> number & 1:
                continue
            vector, square, _, leaders = _get_query(setup, rows, k, found, number)
            if len(segment.chosen):
                scoring.score_listed(setup.space, vector, square, segment.rows, segment.chosen[first:end], leaders)
            else:
                scoring.score_range(setup.space, vector, square, segment.rows, first, end, leaders)


@kernel
def search(
    setup: FloatContext,
    segments: Span[FloatSegment],
    rows: Span[Rows],
    k: int,
    threshold: int,
    found: I64,
    vectors: F32,
) -> None:
    """The first count in `found` is -1 if a query is out of range."""
    queries, size = len(vectors) // setup.space.length, HEADER + 2 * k
    for first in range(0, queries, TILE):
        count, outputs = min(TILE, queries - first), found[first * size :]
        for number in range(count):
            topk.start(outputs[number * size :], k, threshold)
            _get_query(setup, rows, k, outputs, number).leaders.tally.floor = IMPOSSIBLE
            if not _take_query(setup, number, vectors[(first + number) * setup.space.length :]):
                found[COUNT] = -1
                return
        for segment in segments:
            if segment.rows.allowed_count == 0:
                continue
            unanswered = (1 << count) - 1
            if len(segment.reaches) and 4 * k < segment.rows.allowed_count:
                unanswered = _search_cells(setup, segment, rows, k, outputs, count)
            if unanswered:
                _scan(setup, segment, rows, k, outputs, unanswered)
        for number in range(count):
            topk.finish_floats(_get_query(setup, rows, k, outputs, number).leaders)

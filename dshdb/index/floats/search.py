"""The kernel that searches all float segments for a batch of queries."""

import math
from typing import NamedTuple

from dshdb.index import topk
from dshdb.index.engine import CELLS, COUNT, HEADER, IMPOSSIBLE, SCAN, Rows
from dshdb.index.floats import centroids, codes, scoring
from dshdb.index.floats.centroids import get_centred, get_distances
from dshdb.index.floats.state import (
    BLOCK,
    CANDIDATES,
    COSINE,
    DOT,
    FAR,
    FLOAT32_RANGE,
    SPARSEST,
    TILE,
    TOGETHER,
    FloatContext,
    FloatSegment,
    Sweep,
)
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import (
    as_f32,
    at_most,
    bit_count,
    higher_bits,
    larger,
    largest,
    least,
    load,
    lowest_bit,
    prefetch,
    repeat,
    single,
    smaller,
    store,
    total,
)
from dshdb.jit.structs import F32, F64, I64, Single, Span

# One query's search of a segment's cells.
# The cells are read in rings, nearest first. A row whose estimated distance might, within its error, beat the k-th
# hit becomes a candidate. After each ring the most promising candidates are scored exactly, which tightens the k-th
# distance and with it the reach of the search. The others wait until the end, when few of them are still in the
# running.
# If all rows are nearly equally far from the query, the codes rule out few, and no calibrated reach applies. The
# search then gives up, for an exact scan.


_NO_LIMIT = FAR / 4
_ROUNDING = 2e-6  # of float32 in an estimate, as a share of the squared lengths that it is made of
_BLOCKS_AHEAD = 4
_RUN = 32  # blocks between two checks that there is room for their candidates
_MOST_RINGS = 64
_TRIAL_SHARE = 32  # a search may give up once it has scored one row of the segment in this many
_USELESS_SHARE = 4  # it does so if it scores more than one in this many of the rows whose codes it reads
_RINGS = 12  # between the nearest centroid and the mean one, at first


class FloatQuery(NamedTuple):
    vector: F32
    square: float  # its squared length
    number: int  # in `FloatContext.encoded`
    leaders: TopK


class CellTerms(NamedTuple):
    distance: Single  # from the query to the centroid, squared
    error: Single  # of an estimate, for a scale of 1
    margin: Single  # the error that does not depend on the row


@inlined
def _update_limit(setup: FloatContext, segment: FloatSegment, query: FloatQuery) -> None:
    """Turn the k-th score into a squared distance."""
    score, sweep = topk.read_threshold(query.leaders), setup.sweep
    if score == -math.inf:
        limit = _NO_LIMIT
    elif setup.space.metric == COSINE:
        limit = 2 - 2 * score + _ROUNDING
    elif setup.space.metric == DOT:
        lengths = sweep.scale * sweep.scale * query.square + segment.greatest
        limit = lengths * (1 + _ROUNDING) - 2 * sweep.scale * score
    else:
        limit = score * score * (1 + _ROUNDING)
    sweep.limit = min(limit, _NO_LIMIT)


@inlined
def _count_within(estimates: F32, size: int, cutoff: float) -> int:
    count = 0
    for at in range(0, size, 16):
        count += bit_count(at_most(load(estimates, at), cutoff))
    return count


@step
def _choose_cutoff(estimates: F32, size: int, high: float, wanted: int) -> float:
    """Return an estimate up to `high` that a little more than the `wanted` best candidates reach, by bisection."""
    lowest = repeat(single(FAR))
    for at in range(0, size, 16):
        lowest = smaller(load(estimates, at), lowest)
    low = float(least(lowest))
    if high == _NO_LIMIT:
        high = low
        for estimate in estimates[:size]:
            high = max(high, estimate)
    for _ in range(16):
        count = _count_within(estimates, size, (low + high) / 2)
        if count < wanted:
            low = (low + high) / 2
            continue
        high = (low + high) / 2
        if 4 * count <= 5 * wanted:
            break
    return high


@step
def _rescore(setup: FloatContext, segment: FloatSegment, query: FloatQuery, cutoff: float) -> None:
    """Score the candidates whose estimate is at most `cutoff`, and drop those that are out of the running."""
    sweep = setup.sweep
    estimates, bounds, candidates, batch = sweep.estimates, sweep.bounds, sweep.candidates, sweep.batch
    limit, edge = single(sweep.limit), single(cutoff)
    kept = taken = 0
    for at in range(sweep.size):
        estimate, bound, place = estimates[at], bounds[at], candidates[at]
        estimates[kept], bounds[kept], candidates[kept], batch[taken] = estimate, bound, place, place
        taken += (bound <= limit) & (estimate <= edge)
        kept += (bound <= limit) & (estimate > edge)
    sweep.size = kept
    count = 0
    for place in batch[:taken]:
        batch[count] = segment.places[place]
        count += segment.places[place] < segment.rows.count  # the index may be damaged
    scoring.score_listed(setup.space, query.vector, query.square, segment.rows, batch[:count], query.leaders)
    _update_limit(setup, segment, query)


@step
def _rescore_promising(setup: FloatContext, segment: FloatSegment, query: FloatQuery) -> None:
    """Score the candidates whose estimate beats the k-th hit, the best of them first."""
    sweep, wanted = setup.sweep, query.leaders.tally.capacity + 2
    while True:
        store(sweep.estimates, sweep.size, FAR)
        count = _count_within(sweep.estimates, sweep.size, sweep.limit)
        if count <= 3 * wanted // 2:
            if count:
                _rescore(setup, segment, query, sweep.limit)
            return
        _rescore(setup, segment, query, _choose_cutoff(sweep.estimates, sweep.size, sweep.limit, wanted))


@inlined
def _collect(sweep: Sweep, first: int, wanted: int) -> None:
    """Make candidates of a block's lanes, whose numbers are in `Sweep.lanes`."""
    size, lanes, estimates, bounds, candidates = (
        sweep.size,
        sweep.lanes,
        sweep.estimates,
        sweep.bounds,
        sweep.candidates,
    )
    while wanted:
        lane = lowest_bit(wanted)
        estimates[size], bounds[size], candidates[size] = lanes[lane], lanes[BLOCK + lane], first + lane
        size += 1
        wanted = higher_bits(wanted)
    sweep.size = size


@inlined
def _scan_blocks(setup: FloatContext, segment: FloatSegment, cell: CellTerms, first: int, end: int, then: int) -> None:
    """Scan blocks of one slab. Those from `then` on are fetched towards the end."""
    sweep, allowed, tables = setup.sweep, segment.allowed, setup.sweep.tables
    length, size = 2 * setup.space.rotated, codes.measure_block(setup.space.rotated)
    slab, within = segment.slabs[first >> segment.slab_shift].blocks, first & ((1 << segment.slab_shift) - 1)
    centre, twice, limit = repeat(single(sweep.centre)), repeat(single(2 * sweep.step)), repeat(single(sweep.limit))
    for block in range(first, end):
        wanted = allowed[block] if len(allowed) else -1
        if not wanted:
            continue
        content = slab[(within + block - first) * size :]
        ahead = (_BLOCKS_AHEAD if block + _BLOCKS_AHEAD < end else _BLOCKS_AHEAD + then - end) * size
        prefetch(content, ahead + length)
        prefetch(content, ahead + length + 64)
        products = (codes.sum_tables(tables, content[:length], ahead) - centre) * twice
        scales = load(as_f32(content[length:]), BLOCK)
        estimates = load(as_f32(content[length:]), 0) + cell.distance - scales * products
        bounds = estimates - scales * cell.error - cell.margin
        wanted &= at_most(bounds, limit)
        if wanted:
            store(sweep.lanes, 0, estimates)
            store(sweep.lanes, BLOCK, bounds)
            prefetch(segment.places, BLOCK * block)
            _collect(sweep, BLOCK * block, wanted)


@inlined
def _scan_cell(setup: FloatContext, segment: FloatSegment, query: FloatQuery, cell: int, following: int) -> None:
    sweep, encoded = setup.sweep, setup.encoded
    distance = get_distances(segment.centroids, encoded, query.number)[cell] - segment.lifts[cell]
    # Errors come from the signs, from the tables' steps, and from the bytes that measured the centroid's distance.
    variance = codes.RESIDUAL_VARIANCE * max(distance, 0) + sweep.step * sweep.step * setup.space.rotated / 48
    square = segment.centroids.squares[cell]
    margin = setup.spreads * encoded.steps[query.number] * math.sqrt(square / 3)
    margin += _ROUNDING * (square + encoded.squares[query.number])
    terms = CellTerms(distance, single(2 * setup.spreads * math.sqrt(variance)), single(margin))
    first, last = segment.starts[cell], segment.starts[cell + 1]
    while first < last:
        if sweep.size > CANDIDATES - _RUN * BLOCK:
            _rescore_promising(setup, segment, query)
            _rescore(setup, segment, query, FAR)
        end = min(last, first + _RUN, (first | ((1 << segment.slab_shift) - 1)) + 1)
        _scan_blocks(setup, segment, terms, first, end, end if end < last else segment.starts[following])
        first = end


@step
def _gather_ring(setup: FloatContext, segment: FloatSegment, distances: F32, inner: float, outer: float) -> int:
    """List the cells beyond `inner` and up to `outer`, and return how many there are."""
    count = 0
    for first in range(0, len(distances), 16):
        within = at_most(load(distances, first), outer) & ~at_most(load(distances, first), inner)
        while within:
            setup.sweep.ring[count] = first + lowest_bit(within)
            count += first + lowest_bit(within) < segment.centroids.count
            within = higher_bits(within)
    return count


@inlined
def _lift(segment: FloatSegment, distances: F32) -> tuple[float, float]:
    """Add the lifts to the centroids' distances. Return the least, and the mean of a few."""
    lowest = repeat(single(FAR))
    for at in range(0, len(distances), 16):
        store(distances, at, load(distances, at) + load(segment.lifts, at))
        lowest = smaller(load(distances, at), lowest)
    return least(lowest), total(smaller(load(distances, 0), repeat(single(FAR / 32)))) / 16


@step
def _probe(setup: FloatContext, segment: FloatSegment, query: FloatQuery, reaches: F64) -> bool:
    """Search the cells, after `centroids.measure`, or return False. `Sweep.scale` must be that of the query."""
    sweep, tally = setup.sweep, query.leaders.tally
    distances = get_distances(segment.centroids, setup.encoded, query.number)
    nearest, typical = _lift(segment, distances)
    codes.fill_tables(sweep, setup.patterns, get_centred(setup.space, setup.encoded, query.number))
    sweep.size = 0
    _update_limit(setup, segment, query)
    inner, outer = -FAR, nearest
    read = allowed = 0
    scored, trial = tally.scored, segment.rows.count // _TRIAL_SHARE + 16 * tally.capacity
    is_emptied = False
    for turns_left in range(_MOST_RINGS, -1, -1):
        count = _gather_ring(setup, segment, distances, inner, outer)
        for at in range(count):
            cell = sweep.ring[at]
            read += segment.sizes[cell]
            allowed += segment.allowed_sizes[cell]
            if segment.allowed_sizes[cell]:
                _scan_cell(setup, segment, query, cell, sweep.ring[min(at + 1, count - 1)])
            if tally.scored - scored > max(trial, allowed // _USELESS_SHARE):
                return False
        tally.buckets += count
        _rescore_promising(setup, segment, query)
        gap = reaches[int(tally.count < tally.capacity)] * math.sqrt(max(sweep.limit, 1e-300))
        expected = read * segment.rows.allowed_count / segment.rows.count
        is_emptied |= allowed < SPARSEST * expected - (0 if outer >= nearest + gap else math.sqrt(expected))
        if is_emptied or sweep.limit == _NO_LIMIT:
            gap = math.inf
        if outer >= nearest + gap or read >= segment.rows.count or outer >= FAR:
            break
        width = max(min(max(typical - nearest, 1e-6 * abs(nearest) + 1e-30) / _RINGS, gap / 3), (outer - nearest) / 2)
        inner, outer = outer, min(outer + width, nearest + gap) if turns_left > 1 else FAR
    tally.postings += allowed
    _rescore(setup, segment, query, FAR)
    return True


_CACHED_BYTES = 1 << 17  # of rows that all the queries of a tile score before the next are read
_LEAST_SQUARE = 1e-31
_LEAST_VALUE, _MOST_VALUE = FLOAT32_RANGE


@inlined
def _get_query(setup: FloatContext, rows: Span[Rows], k: int, found: I64, number: int) -> FloatQuery:
    vector = setup.queries[number * setup.space.stored : (number + 1) * setup.space.stored]
    leaders = topk.within(found[number * (HEADER + 2 * k) :], k, rows)
    return FloatQuery(vector, setup.squares[number], number % TOGETHER, leaders)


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
def _search_cells(setup: FloatContext, segment: FloatSegment, rows: Span[Rows], k: int, found: I64, count: int) -> int:
    """Return a bit for each query that still needs a scan."""
    space, encoded = setup.space, setup.encoded
    power = unanswered = 0
    while 1 << power < k and 2 * power + 2 < len(segment.reaches):
        power += 1
    for first in range(0, count, TOGETHER):
        end = min(first + TOGETHER, count)
        for number in range(first, end):
            query = _get_query(setup, rows, k, found, number)
            scale, vector = _choose_scale(setup, segment, query), centroids.get_centred(space, encoded, query.number)
            for at in range(0, space.stored, 16):
                store(vector, at, load(query.vector, at) * scale)
            centroids.rotate(space, vector, encoded.spare)
            centroids.centre(space, segment.centroids, encoded, query.number)
        centroids.measure(space, segment.centroids, encoded, end - first)
        for number in range(first, end):
            query = _get_query(setup, rows, k, found, number)
            query.leaders.tally.routes |= CELLS
            setup.sweep.scale = _choose_scale(setup, segment, query)
            if not _probe(setup, segment, query, segment.reaches[2 * power : 2 * power + 2]):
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

"""One query's search of a segment's cells. Distances are squared.

The cells are read in rings, nearest first. A row whose code might, within its error, beat the k-th hit becomes a
candidate. After each ring the most promising candidates are scored exactly, which tightens the k-th distance and so
the reach of the search. The others wait until the end, when few of them are still in the running.

The reach counts from the nearest centroid, which misleads on an *island*: cells that have too few rows for the search,
or whose centroids were drawn towards the query by its near copies. The other hits then lie around the next cell, so the
reach also counts from there.

If all rows are nearly equally far from the query, the codes rule out few, and no calibrated reach applies. The search
then gives up, for an exact scan.
"""

import math
from typing import NamedTuple

from dshdb.index import topk
from dshdb.index.floats import codes, scoring
from dshdb.index.floats.centroids import get_centred, get_distances
from dshdb.index.floats.state import (
    BATCH,
    BLOCK,
    COSINE,
    DOT,
    FAR,
    SPARSEST,
    WAITING_BLOCKS,
    FloatContext,
    FloatSegment,
)
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, step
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
    select,
    single,
    smaller,
    store,
    total,
)
from dshdb.jit.structs import F32, F64, Single

_NO_LIMIT = FAR / 4
_ROUNDING = 2e-6  # of float32 in a distance, as a share of the squared lengths that it is made of
_BLOCKS_AHEAD = 4
_RUN = 32  # blocks between two checks that there is room for their candidates
_MOST_RINGS = 64
_TRIAL_SHARE = 32  # a search may give up once it has scored one row of the segment in this many
_USELESS_SHARE = 4  # it does so if it scores more than one in this many of the rows whose codes it reads
_MOST_STRANGE = 1.15  # the factor on the reach of a query that is unlike the probes
_MOST_TIGHT = 1.2  # the same for a threshold
_FEW_CODES = 64  # which make an island for any k
_COPY_SHARE = 1 / 3  # of the limit, within which a hit counts as a near copy of the query
_FROM_MAINLAND = 0.8  # the share of the gap that also counts from the first cell beyond an island
_LANES, _KNOWN = (1 << BLOCK) - 1, 1 << BLOCK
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
def _to_distance(setup: FloatContext, segment: FloatSegment, query: FloatQuery, score: float) -> float:
    """Turn a score into a squared distance, with room for rounding."""
    scale = setup.sweep.scale
    if setup.space.metric == COSINE:
        return 2 - 2 * score + _ROUNDING
    if setup.space.metric == DOT:
        return (scale * scale * query.square + segment.greatest) * (1 + _ROUNDING) - 2 * scale * score
    return score * score * (1 + _ROUNDING)


@inlined
def _update_limit(setup: FloatContext, segment: FloatSegment, query: FloatQuery) -> None:
    score = topk.read_threshold(query.leaders)
    setup.sweep.limit = min(math.inf if score == -math.inf else _to_distance(setup, segment, query, score), _NO_LIMIT)


@inlined
def _count_copies(setup: FloatContext, segment: FloatSegment, query: FloatQuery) -> int:
    """Count the hits that are much nearer than the limit."""
    count = 0
    for hit in query.leaders.heap[: query.leaders.tally.count]:
        count += _to_distance(setup, segment, query, topk.read_score(hit.score)) < _COPY_SHARE * setup.sweep.limit
    return count


@inlined
def _count_within(values: F32, size: int, cutoff: float) -> int:
    count = 0
    for at in range(0, size, 16):
        count += bit_count(at_most(load(values, at), cutoff))
    return count


@step
def _choose_cutoff(values: F32, size: int, wanted: int, spare: int) -> float:
    """Return a value that from `wanted` to `wanted + spare` of these reach, by bisection, or one that all do."""
    lowest, highest = repeat(single(FAR)), repeat(single(-FAR))
    for at in range(0, size, 16):
        lowest = smaller(load(values, at), lowest)
        highest = larger(highest, select(at_most(load(values, at), _NO_LIMIT), load(values, at), -FAR))
    low, high = least(lowest) * 1.0, largest(highest) * 1.0
    for _ in range(24):
        count = _count_within(values, size, (low + high) / 2)
        if count < wanted:
            low = (low + high) / 2
            continue
        high = (low + high) / 2
        if count <= wanted + spare:
            break
    return high


@inlined
def _score_batch(setup: FloatContext, segment: FloatSegment, query: FloatQuery, count: int) -> None:
    scoring.score_listed(
        setup.space, query.vector, query.square, segment.rows, setup.sweep.batch[:count], query.leaders
    )
    _update_limit(setup, segment, query)


@inlined
def _take_unseen(setup: FloatContext, segment: FloatSegment, row: int, count: int) -> int:
    """Put a row at the end of the batch, which grows if the row is new."""
    row = min(row, segment.rows.count - 1)  # the index may be damaged
    word = setup.sweep.seen[row >> 6]
    setup.sweep.seen[row >> 6] = word | 1 << (row & 63)
    setup.sweep.batch[count] = row
    return count + 1 - (word >> (row & 63) & 1)


@step
def _rescore(setup: FloatContext, segment: FloatSegment, query: FloatQuery, cutoff: float) -> None:
    """Score the candidates whose estimate is at most `cutoff`, and drop those that are out of the running."""
    sweep, waiting = setup.sweep, setup.sweep.candidates
    kept = count = 0
    for at in range(waiting.size):
        estimates, bounds = load(waiting.estimates, BLOCK * at), load(waiting.bounds, BLOCK * at)
        block, running = waiting.blocks[at], at_most(bounds, sweep.limit) & at_most(estimates, _NO_LIMIT)
        taken = running & at_most(estimates, cutoff)
        store(waiting.estimates, BLOCK * kept, select(running & ~taken, estimates, FAR))
        store(waiting.bounds, BLOCK * kept, bounds)
        waiting.blocks[kept] = block
        kept += running != taken
        while taken:
            count = _take_unseen(setup, segment, segment.places[BLOCK * block + lowest_bit(taken)], count)
            taken = higher_bits(taken)
        if count > BATCH - BLOCK:
            _score_batch(setup, segment, query, count)
            count = 0
    waiting.size = kept
    _score_batch(setup, segment, query, count)


@step
def _rescore_promising(setup: FloatContext, segment: FloatSegment, query: FloatQuery) -> None:
    """Score the candidates whose estimate beats the k-th hit, the best of them first."""
    sweep, waiting, wanted = setup.sweep, setup.sweep.candidates, query.leaders.tally.capacity + 2
    while True:
        count = _count_within(waiting.estimates, BLOCK * waiting.size, sweep.limit)
        if count <= 3 * wanted // 2:
            if count:
                _rescore(setup, segment, query, sweep.limit)
            return
        cutoff = _choose_cutoff(waiting.estimates, BLOCK * waiting.size, wanted, wanted // 4)
        _rescore(setup, segment, query, cutoff)


@inlined
def _scan_blocks(setup: FloatContext, segment: FloatSegment, cell: CellTerms, first: int, end: int, then: int) -> None:
    """Scan blocks of one slab. Those from `then` on are fetched towards the end."""
    sweep, waiting, allowed, tables = setup.sweep, setup.sweep.candidates, segment.allowed, setup.sweep.tables
    length, size = 2 * setup.space.rotated, codes.measure_block(setup.space.rotated)
    slab, within = segment.slabs[first >> segment.slab_shift].content, first & ((1 << segment.slab_shift) - 1)
    centre, twice, limit = repeat(single(sweep.centre)), repeat(single(2 * sweep.step)), repeat(single(sweep.limit))
    count = waiting.size
    for block in range(first, end):
        wanted = allowed[block] & _LANES if len(allowed) else -1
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
            store(waiting.estimates, BLOCK * count, select(wanted, estimates, FAR))
            store(waiting.bounds, BLOCK * count, bounds)
            waiting.blocks[count] = block
            prefetch(segment.places, BLOCK * block)
            count += 1
    waiting.size = count


@inlined
def _scan_cell(setup: FloatContext, segment: FloatSegment, query: FloatQuery, cell: int, following: int) -> None:
    sweep, encoded, spreads = setup.sweep, setup.encoded, setup.spreads
    distance = get_distances(segment.centroids, encoded, query.number)[cell] - segment.lifts[cell]
    # Errors come from the signs, from the tables' steps, and from the bytes that measured the centroid's distance.
    variance = codes.RESIDUAL_VARIANCE * max(distance, 0) + sweep.step * sweep.step * setup.space.rotated / 48
    square = segment.centroids.squares[cell]
    margin = setup.spreads * encoded.steps[query.number] * math.sqrt(square / 3)
    margin += _ROUNDING * (square + encoded.squares[query.number])
    terms = CellTerms(distance, single(2 * spreads * math.sqrt(variance)), single(margin))
    first, last = segment.starts[cell], segment.starts[cell + 1]
    while first < last:
        if sweep.candidates.size > WAITING_BLOCKS - _RUN:
            _rescore_promising(setup, segment, query)
            _rescore(setup, segment, query, FAR)
        end = min(last, first + _RUN, (first | ((1 << segment.slab_shift) - 1)) + 1)
        _scan_blocks(setup, segment, terms, first, end, end if end < last else segment.starts[following])
        first = end


@step
def _count_allowed(segment: FloatSegment, cell: int) -> int:
    """Apply the filter to a cell, when it is first read. Threads that do so at once write the same."""
    count, places, bits, last = 0, segment.places, segment.rows.allowed, segment.rows.count - 1
    for block in range(segment.starts[cell], segment.starts[cell + 1]):
        lanes = segment.allowed[block]
        if not lanes:
            for lane in range(BLOCK):
                row = places[BLOCK * block + lane]
                lanes |= (bits[min(row, last) >> 6] >> (row & 63) & (1 if row <= last else 0)) << lane
            segment.allowed[block] = lanes | _KNOWN
        count += bit_count(lanes & _LANES)
    return count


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


@inlined
def _choose_gap(reaches: F64, limit: float, by_threshold: bool) -> float:
    """Return how much further than the nearest centroid the search must go.

    A threshold that is tighter than the probes' neighbours picks pairs that they say little about.
    """
    radius, usual = math.sqrt(max(limit, 1e-300)), max(reaches[2], 1e-300)
    if by_threshold:
        return reaches[1] * radius * min(max(radius / usual, usual / radius), _MOST_TIGHT)
    return reaches[0] * radius * min(max(radius / usual, 1.0), _MOST_STRANGE)


@step
def search(setup: FloatContext, segment: FloatSegment, query: FloatQuery, reaches: F64) -> bool:
    """Search the index, after `centroids.measure`, or return False. `Sweep.scale` must be that of the query."""
    sweep, tally = setup.sweep, query.leaders.tally
    distances = get_distances(segment.centroids, setup.encoded, query.number)
    nearest, typical = _lift(segment, distances)
    codes.fill_tables(sweep, setup.patterns, get_centred(setup.space, setup.encoded, query.number))
    for at in range(0, (segment.rows.count + 63) >> 6, 8):
        store(sweep.seen, at, 0)
    sweep.candidates.size = 0
    _update_limit(setup, segment, query)
    # A row that is like the query and unlike its cell may have the best product, though its centroid has a poor one.
    alike = setup.alike[query.number]
    if setup.space.metric == DOT and (not len(segment.allowed) or _count_allowed(segment, alike)):
        _scan_cell(setup, segment, query, alike, alike)
    # Copies of a row can lie in several cells, which only the rounding of the query tells apart.
    blur = setup.spreads * setup.encoded.steps[query.number] * math.sqrt(setup.encoded.squares[query.number] * 2 / 3)
    inner, outer = -FAR, nearest
    read = allowed = 0
    scored, trial = tally.scored, segment.rows.count // _TRIAL_SHARE + 16 * tally.capacity
    is_emptied, is_island, mainland, copies = False, True, nearest, 0
    for turns_left in range(_MOST_RINGS, -1, -1):
        count = _gather_ring(setup, segment, distances, inner, outer)
        for at in range(count):
            cell = sweep.ring[at]
            read += segment.sizes[cell]
            if size := _count_allowed(segment, cell) if len(segment.allowed) else segment.sizes[cell]:
                allowed += size
                _scan_cell(setup, segment, query, cell, sweep.ring[min(at + 1, count - 1)])
            if tally.scored - scored > max(trial, allowed // _USELESS_SHARE):
                return False
        tally.buckets += count
        if count:
            _rescore_promising(setup, segment, query)
        if is_island and count:
            earlier, copies = copies, _count_copies(setup, segment, query)
            is_island = allowed <= 2 * tally.capacity or read < _FEW_CODES or copies >= earlier + 2
            is_island |= inner == -FAR and allowed < read - 1  # the rows that were left out may be copies
            mainland = outer
            for cell in sweep.ring[:count]:
                mainland = min(mainland, distances[cell])
        gap = _choose_gap(reaches, sweep.limit, tally.count < tally.capacity) + blur
        gap = max(gap, (outer if is_island else mainland) - nearest + _FROM_MAINLAND * gap)
        expected = read * segment.rows.allowed_count / segment.rows.count
        is_emptied |= allowed < SPARSEST * expected - (0 if outer >= nearest + gap else math.sqrt(expected))
        if is_emptied or sweep.limit == _NO_LIMIT:
            gap = math.inf
        if outer >= nearest + gap or read >= segment.code_count or outer >= FAR:
            break
        width = max(min(max(typical - nearest, 1e-6 * abs(nearest) + 1e-30) / _RINGS, gap / 3), (outer - nearest) / 2)
        inner, outer = outer, min(outer + width, nearest + gap) if turns_left > 1 else FAR
    tally.postings += allowed
    _rescore(setup, segment, query, FAR)
    return True

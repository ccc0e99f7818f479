"""Searching one segment's IVF cells for one query.

Cells are read nearest first, for as long as their centroids are within a radius that shrinks as the hits improve: see
`early_stop`. The rows that may be hits wait on a shortlist, and only those that still may be at the end are scored.
"""

import math

from dshdb.index import topk
from dshdb.index.dense import scoring
from dshdb.index.dense.ivf import train
from dshdb.index.dense.layout import RINGS, SHORTLIST, Cells, DenseContext, DenseSegment, Shortlist
from dshdb.index.dense.scan import any_negative, count_differences
from dshdb.index.dense.scoring import DenseQuery
from dshdb.index.engine import CELLS, NO_THRESHOLD
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import (
    Words,
    at_most,
    counts_by_word,
    higher_bits,
    load,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    store,
)
from dshdb.jit.structs import F64, I32, I64

_AHEAD = 192  # words that are fetched ahead of those being compared
_PASSED = 0x7FFF  # the distance of a cell that has been read
_MOST_PASSED = 16
_TRIAL = 0.04  # of the cost of a scan; after so much, the cells that are left are weighed against one


@inlined
def _start(setup: DenseContext, query: DenseQuery) -> None:
    shortlist = setup.shortlist
    surplus = -setup.weights.weights[1]  # what a row loses by a bit that the query lacks
    lack = setup.weights.weights[5]  # and by lacking one of the query's
    light = min(surplus, lack)
    shortlist.extra = int((max(surplus, lack) / light - 1) * 65536)
    shortlist.flip = -1 if surplus > lack else 0
    most = setup.packer.length * (65536 + shortlist.extra) >> 16
    shortlist.kth = int(max(min((float(query.slot.best) - query.leaders.tally.threshold) / light + 1e-3, most + 1), 0))
    shortlist.limit = shortlist.kth
    shortlist.size = shortlist.nearer = shortlist.farthest = 0


@step
def _score(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> None:
    """Score the shortlisted rows that may still be hits, and empty the shortlist."""
    shortlist = setup.shortlist
    candidates = shortlist.candidates
    count = 0
    for found in shortlist.found[: shortlist.size]:
        candidates[count] = found & 0xFFFFFFFF
        count += found >> 32 <= shortlist.limit
    kept = 0
    for place in candidates[:count]:
        row = segment.cells.rows[place]
        candidates[kept] = row
        kept += row < segment.rows.count
    scoring.consider_rows(setup, segment.rows, query, candidates[:kept])
    query.leaders.tally.scored += kept
    shortlist.size = 0


@inlined
def _note(shortlist: Shortlist, k: int, loss: int, place: int) -> None:
    shortlist.found[shortlist.size] = loss << 32 | place
    shortlist.size += 1
    if loss >= shortlist.kth:
        return
    shortlist.counts[loss] += 1
    shortlist.farthest = max(shortlist.farthest, loss)
    shortlist.nearer += 1
    if shortlist.nearer == k:
        kth = min(shortlist.kth - 1, shortlist.farthest) if k > 1 else loss
        while not shortlist.counts[kth]:
            kth -= 1
        shortlist.nearer -= shortlist.counts[kth]
        shortlist.kth = kth
        shortlist.limit = min(shortlist.limit, kth + (2 if shortlist.extra else 0))  # losses are rounded down


@inlined
def _take_once(shortlist: Shortlist, segment: DenseSegment, place: int) -> bool:
    """Return whether the row at this place is allowed, and is met for the first time."""
    row = segment.cells.rows[place]
    if len(segment.cells.rows) == segment.rows.count:  # no row has a second cell
        return row < segment.rows.count and topk.allowed(segment.rows, row)
    if row >= segment.rows.count or shortlist.seen[row >> 6] >> (row & 63) & 1:
        return False
    shortlist.seen[row >> 6] |= 1 << (row & 63)
    return topk.allowed(segment.rows, row)


@inlined
def _distances(group: I64, code: I64) -> Words:
    distances = repeat(0)
    for word in range(len(code)):
        prefetch(group, 8 * word + _AHEAD)
        distances = distances + popcount(load(group, 8 * word) ^ code[word])
    return distances


@inlined
def _any_within(group: I64, code: I64, limit: int) -> bool:
    if counts_by_word():
        return any_negative(count_differences(group, code, -limit - 1, _AHEAD))
    return at_most(_distances(group, code), limit) != 0


@inlined
def _code_of(setup: DenseContext, query: DenseQuery) -> I64:
    return scoring.mask_of(setup, query, 1)[: setup.packer.words]


@step
def _note_group(
    setup: DenseContext, segment: DenseSegment, query: DenseQuery, group: I64, place: int, lanes: int
) -> None:
    """Shortlist those of eight rows that have a bit in `lanes` and may be hits."""
    shortlist = setup.shortlist
    code = _code_of(setup, query)
    losses = _distances(group, code)
    if shortlist.extra:
        heavier = repeat(0)
        for word in range(len(code)):
            heavier = heavier + popcount((load(group, 8 * word) ^ code[word]) & (code[word] ^ shortlist.flip))
        losses = losses + (heavier * shortlist.extra >> 16)
    store(shortlist.losses, 0, losses)
    lanes &= at_most(losses, shortlist.limit)
    while lanes:
        lane = lowest_bit(lanes)
        if _take_once(shortlist, segment, place + lane):
            _note(shortlist, query.leaders.tally.capacity, shortlist.losses[lane], place + lane)
        else:
            shortlist.nearest_left_out = min(shortlist.nearest_left_out, shortlist.losses[lane])
        lanes = higher_bits(lanes)
    if shortlist.size > SHORTLIST - 8:
        _score(setup, segment, query)


@inlined
def _group(cells: Cells, words: int, place: int) -> I64:
    """Return the slab's words, starting with the group of eight rows that holds this place."""
    slab = place >> 3 >> cells.slab_shift
    return cells.slabs[slab].words[8 * words * ((place >> 3) - (slab << cells.slab_shift)) :]


@inlined
def _places(segment: DenseSegment, cell: int) -> tuple[int, int]:
    """Return the range of a cell's places, clamped to the segment in case the stored numbers are damaged."""
    end = min(segment.cells.starts[cell + 1], len(segment.cells.rows))
    return min(segment.cells.starts[cell], end), end


@inlined
def _fetch(segment: DenseSegment, words: int, cell: int) -> None:
    first, end = _places(segment, cell)
    if first < end:
        group = _group(segment.cells, words, first)
        for at in range(0, _AHEAD, 8):
            prefetch(group, at)


@step
def _read(setup: DenseContext, segment: DenseSegment, query: DenseQuery, code: I64, cell: int) -> None:
    shortlist = setup.shortlist
    tally = query.leaders.tally
    first, end = _places(segment, cell)
    tally.buckets += 1
    prefetch(segment.cells.rows, first)
    tally.postings += end - first
    place = first & -8
    while place < end and first < end:
        group = _group(segment.cells, len(code), place)
        for at in range(0, min(len(group), (end - place) * len(code)), 8 * len(code)):
            if _any_within(group[at:], code, shortlist.limit):
                lanes = (-1 << max(first - place, 0)) & ((1 << min(end - place, 8)) - 1)
                _note_group(setup, segment, query, group[at:], place, lanes)
            place += 8


@inlined
def _within(shortlist: Shortlist, count: int, nearest: int, gap: int) -> I32:
    """Return the other cells whose centroids are at most `gap` further than the nearest, roughly sorted by rings."""
    distances, near, rings = shortlist.ruler.distances, shortlist.near, shortlist.rings
    least = distances[nearest]
    found = 0
    for first in range(0, count, 32):
        passed = at_most(load(distances, first), min(least + gap, _PASSED - 1))
        while passed:
            near[found] = first + lowest_bit(passed)
            found += near[found] != nearest
            passed = higher_bits(passed)
    for at in range(0, RINGS + 1, 16):
        store(rings, at, 0)
    scale = (RINGS << 16) // (gap + 1)
    for cell in near[:found]:
        rings[((distances[cell] - least) * scale >> 16) + 1] += 1
    for ring in range(1, RINGS):
        rings[ring] += rings[ring - 1]
    for cell in near[:found]:
        ring = (distances[cell] - least) * scale >> 16
        shortlist.ordered[rings[ring]] = cell
        rings[ring] += 1
    return shortlist.ordered[:found]


@inlined
def _rows_within(shortlist: Shortlist, segment: DenseSegment, cells: I32, most: float) -> int:
    rows = 0
    for cell in cells:
        first, end = _places(segment, cell)
        rows += end - first if shortlist.ruler.distances[cell] <= most else 0
    return rows


@inlined
def _gap(segment: DenseSegment, reaches: F64, kth: int, open_kth: int) -> float:
    return reaches[2 * (kth > segment.cells.familiar) + (kth == open_kth)] * (kth + 1)


@inlined
def _count_copies(shortlist: Shortlist) -> int:
    """Count the rows with under half the k-th loss. A single row found, such as the query itself, counts as none."""
    if shortlist.nearer < 2:
        return 0
    copies = 0
    for count in shortlist.counts[: min(shortlist.kth // 2, shortlist.farthest + 1)]:
        copies += count
    return copies


@inlined
def _read_nearest(setup: DenseContext, segment: DenseSegment, query: DenseQuery, code: I64) -> int:
    """Read the nearest cell, and return the one from which the radius counts.

    Near copies of the query draw their centroid towards it, so that it says nothing about the hits beyond them. A cell
    that has some is passed for the next, also if they are deleted or filtered out.
    """
    shortlist, distances = setup.shortlist, setup.shortlist.ruler.distances
    nearest, copies = train.measure(segment.cells.centres, code, shortlist.ruler), 0
    for turns_left in range(_MOST_PASSED, -1, -1):
        shortlist.nearest_left_out = shortlist.kth
        _fetch(segment, len(code), nearest)
        _read(setup, segment, query, code, nearest)
        earlier, copies = copies, _count_copies(shortlist)
        has_copies = copies >= earlier + 2 or shortlist.nearest_left_out < shortlist.kth // 2
        if not has_copies or not turns_left:
            break
        distances[nearest] = _PASSED
        for cell in range(segment.cells.centres.count):
            nearest = cell if distances[cell] < distances[nearest] else nearest
    return nearest


@step
def _visit(setup: DenseContext, segment: DenseSegment, query: DenseQuery, code: I64, reaches: F64) -> bool:
    """Read the cells within the radius. Return False if they would cost more than a scan."""
    shortlist, choices = setup.shortlist, setup.choices
    tally = query.leaders.tally
    distances = shortlist.ruler.distances
    open_kth = shortlist.kth if tally.count < tally.capacity else -1  # while it stays so, min_score is the threshold
    row_cost = choices.score_cost if len(segment.chosen) else choices.batch_cost
    budget = segment.rows.allowed_count * row_cost / choices.cell_cost if choices.route != CELLS else math.inf
    trial = tally.postings + _TRIAL * budget
    nearest = _read_nearest(setup, segment, query, code)
    least = distances[nearest]
    scale = 1 / math.sqrt((max(least, 0) + 7) * (1 + shortlist.extra / 65536))
    gap = _gap(segment, reaches, shortlist.kth, open_kth) * scale
    cells = _within(shortlist, segment.cells.centres.count, nearest, int(min(gap, 0x7FFF)))
    for at in range(len(cells)):
        most = least + _gap(segment, reaches, shortlist.kth, open_kth) * scale
        if distances[cells[at]] > most:
            continue
        if tally.postings > trial:
            if _rows_within(shortlist, segment, cells[at:], most) > budget:
                return False
            trial = math.inf
        if at + 1 < len(cells):
            _fetch(segment, len(code), cells[at + 1])
        _read(setup, segment, query, code, cells[at])
    return True


@step
def search(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> bool:
    """Search the cells. Return False if the segment must be scanned for this query instead."""
    shortlist = setup.shortlist
    tally = query.leaders.tally
    size = 0
    while 1 << size < tally.capacity:
        size += 1
    if 4 * size >= len(segment.reach) or segment.reach[4 * size] < 0:
        return False
    code = _code_of(setup, query)
    tally.routes |= CELLS
    _start(setup, query)
    for at in range(0, (segment.rows.count + 63) >> 6 if len(segment.cells.rows) > segment.rows.count else 0, 8):
        store(shortlist.seen, at, 0)
    done = _visit(setup, segment, query, code, segment.reach[4 * size :])
    for at in range(0, shortlist.farthest + 1, 16):
        store(shortlist.counts, at, 0)
    if done:
        _score(setup, segment, query)
    if done and tally.threshold != NO_THRESHOLD:
        return True
    topk.withdraw(query.leaders, segment.rows)
    return False

"""The top k hits of a query: a min-heap, kept in the query's row of the output."""

from typing import NamedTuple

from dshdb.index.engine import GROUP, HEADER, STRETCH_SHIFT, UNCHECKED_READ, WAS_READ, Rows, ScoreDoc, SearchStats
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import as_i64, float_bits, from_float_bits, prefetch, viewer
from dshdb.jit.structs import I32, I64, Span

_as_tallies = viewer(SearchStats)
_as_leaders = viewer(ScoreDoc)
_MAGNITUDE = (1 << 63) - 1


class TopK(NamedTuple):
    tally: SearchStats
    heap: Span[ScoreDoc]
    segments: Span[Rows]  # their ids break ties


@inlined
def within(output: I64, k: int, segments: Span[Rows]) -> TopK:
    return TopK(_as_tallies(output)[0], _as_leaders(output[HEADER : HEADER + 2 * k]), segments)


@step
def start(output: I64, k: int, threshold: int) -> None:
    for field in range(HEADER):
        output[field] = 0
    tally = _as_tallies(output)[0]
    tally.capacity = k
    tally.threshold = threshold


@inlined
def allowed(rows: Rows, row: int) -> bool:
    return len(rows.allowed) == 0 or (rows.allowed[row >> 6] >> (row & 63)) & 1 == 1


@inlined
def tag_of(rows: Rows, kind: int, row: int) -> float:
    return rows.tags[kind * rows.count + row]


@inlined
def prefetch_ids(rows: Rows, chosen: I32) -> None:
    """Start to load the ids of rows that may tie."""
    for row in chosen:
        prefetch(rows.id_offsets, row)
    for row in chosen:
        prefetch(rows.ids, rows.id_offsets[row] if len(rows.id_offsets) else 8 * row)


@step
def id_follows(segments: Span[Rows], reference: int, other: int) -> bool:
    """Return whether the first row's id sorts after the other's. UTF-8 sorts as its code points do."""
    ours = segments[reference >> 32]
    row = reference & 0xFFFFFFFF
    theirs = segments[other >> 32]
    other_row = other & 0xFFFFFFFF
    if len(ours.id_offsets) == 0:
        return as_i64(ours.ids)[row] > as_i64(theirs.ids)[other_row]
    text = ours.ids[ours.id_offsets[row] : ours.id_offsets[row + 1]]
    other_text = theirs.ids[theirs.id_offsets[other_row] : theirs.id_offsets[other_row + 1]]
    for at in range(min(len(text), len(other_text))):
        if text[at] != other_text[at]:
            return text[at] > other_text[at]
    return len(text) > len(other_text)


@inlined
def _worse(leaders: TopK, score: int, reference: int, other_score: int, other: int) -> bool:
    return score < other_score or (score == other_score and id_follows(leaders.segments, reference, other))


@inlined
def _put(leader: ScoreDoc, score: int, reference: int) -> None:
    leader.score = score
    leader.reference = reference


@step
def _sink(leaders: TopK, at: int, size: int, score: int, reference: int) -> None:
    """Replace the hit at `at` with a better one, and sift it down within the first `size` of the heap."""
    heap = leaders.heap
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            left = heap[child]
            right = heap[child + 1]
            child += _worse(leaders, right.score, right.reference, left.score, left.reference)
        if not _worse(leaders, heap[child].score, heap[child].reference, score, reference):
            break
        heap[at] = heap[child]
        at = child
    _put(heap[at], score, reference)


@step
def offer(leaders: TopK, score: int, reference: int) -> None:
    """Collect a row. It must be new to this search, and its score must reach the threshold."""
    tally, heap = leaders.tally, leaders.heap
    at = tally.count
    if at < tally.capacity:
        tally.count += 1
        while at > 0:
            parent = (at - 1) >> 1
            if not _worse(leaders, score, reference, heap[parent].score, heap[parent].reference):
                break
            heap[at] = heap[parent]
            at = parent
        _put(heap[at], score, reference)
    elif _worse(leaders, heap[0].score, heap[0].reference, score, reference):
        _sink(leaders, 0, at, score, reference)
    if tally.count == tally.capacity:
        tally.threshold = heap[0].score


@inlined
def read_score(code: int) -> float:
    """Decode a score, for an engine whose scores are in floating point."""
    return from_float_bits(code ^ (code >> 63) & _MAGNITUDE)


@inlined
def read_threshold(leaders: TopK) -> float:
    """Return the lowest score that can still enter."""
    return read_score(leaders.tally.threshold)


@inlined
def note_read(leaders: TopK, rows: Rows, row: int) -> None:
    """Have the caller check the checksum of a row's record, if nobody has yet."""
    if len(rows.unchecked):
        start = row * rows.width if rows.width else rows.offsets[row]
        end = start + rows.width if rows.width else rows.offsets[row + 1]
        for stretch in range(start >> STRETCH_SHIFT, ((end - 1) >> STRETCH_SHIFT) + 1):
            if rows.unchecked[stretch]:
                rows.unchecked[stretch] = WAS_READ
                leaders.tally.routes |= UNCHECKED_READ


@inlined
def offer_float(leaders: TopK, score: float, rows: Rows, row: int) -> None:
    """Collect a row if its score reaches the threshold, for an engine whose scores are in floating point."""
    note_read(leaders, rows, row)
    if score >= read_threshold(leaders):
        bits = float_bits(score + 0.0)
        offer(leaders, bits ^ (bits >> 63) & _MAGNITUDE, rows.number << 32 | row)


@inlined
def _group_of(leaders: TopK, reference: int) -> float:
    return tag_of(leaders.segments[reference >> 32], GROUP, reference & 0xFFFFFFFF)


@step
def offer_for_group(leaders: TopK, score: int, reference: int) -> None:
    """Collect a row as `offer` does, but keep only the best row of each group."""
    tally, heap = leaders.tally, leaders.heap
    group = _group_of(leaders, reference)
    for at in range(tally.count):
        if _group_of(leaders, heap[at].reference) == group:
            if _worse(leaders, heap[at].score, heap[at].reference, score, reference):
                _sink(leaders, at, tally.count, score, reference)
                if tally.count == tally.capacity:
                    tally.threshold = heap[0].score
            return
    offer(leaders, score, reference)


@step
def withdraw(leaders: TopK, rows: Rows) -> None:
    """Drop a segment's hits before it is scanned. The threshold stays, since the scan finds those rows again."""
    before = leaders.heap[: leaders.tally.count]
    leaders.tally.count = 0
    for leader in before:
        if leader.reference >> 32 != rows.number:
            offer(leaders, leader.score, leader.reference)


@step
def finish(leaders: TopK) -> None:
    """Sort the hits, best first."""
    heap = leaders.heap
    for last in range(leaders.tally.count - 1, 0, -1):
        score, reference = heap[last].score, heap[last].reference
        heap[last] = heap[0]
        _sink(leaders, 0, last, score, reference)


@step
def finish_floats(leaders: TopK) -> None:
    """Sort the hits, and leave their scores as plain float64."""
    finish(leaders)
    for leader in leaders.heap[: leaders.tally.count]:
        leader.score ^= (leader.score >> 63) & _MAGNITUDE

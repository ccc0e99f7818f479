"""The best k hits of a query: a heap with the worst on top, kept in the query's row of the output."""

from dshdb.index.engine import BAR, CAPACITY, COUNT, HEADER
from dshdb.index.jit import inlined, step
from dshdb.index.machine import Pointer, i64, u8
from dshdb.index.structs import Record


@inlined
def allowed(segment: Record, row: int) -> bool:
    return bool(segment.allowed == 0 or (u8(segment.allowed)[row >> 3] >> (row & 7)) & 1)


@step
def _id_follows(segments: Record, first: int, second: int) -> bool:
    """Whether the first row's id sorts after the second's. UTF-8 sorts as its code points do."""
    a, b, i, j = segments[first >> 32], segments[second >> 32], first & 0xFFFFFFFF, second & 0xFFFFFFFF
    if a.id_offsets == 0:
        return bool(i64(a.ids)[i] > i64(b.ids)[j])
    i, a_end, j, b_end = i64(a.id_offsets)[i], i64(a.id_offsets)[i + 1], i64(b.id_offsets)[j], i64(b.id_offsets)[j + 1]
    while i < a_end and j < b_end:
        if u8(a.ids)[i] != u8(b.ids)[j]:
            return bool(u8(a.ids)[i] > u8(b.ids)[j])
        i, j = i + 1, j + 1
    return bool(i < a_end)


@inlined
def _worse(segments: Record, score: int, row: int, other_score: int, other_row: int) -> bool:
    return score < other_score or (score == other_score and _id_follows(segments, row, other_row))


@step
def _sink(out: Pointer, segments: Record, size: int, score: int, reference: int) -> None:
    """Put a hit in place of the worst of the first `size`."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        left = HEADER + 2 * child
        if child + 1 < size and _worse(segments, out[left + 2], out[left + 3], out[left], out[left + 1]):
            child, left = child + 1, left + 2
        if not _worse(segments, out[left], out[left + 1], score, reference):
            break
        out[HEADER + 2 * at], out[HEADER + 2 * at + 1] = out[left], out[left + 1]
        at = child
    out[HEADER + 2 * at], out[HEADER + 2 * at + 1] = score, reference


@step
def offer(out: Pointer, segments: Record, score: int, reference: int) -> None:
    """Consider a row that was not offered before, and whose score is at least `out[BAR]`."""
    at = out[COUNT]
    if at < out[CAPACITY]:
        out[COUNT] = at + 1
        while at > 0:
            parent = HEADER + 2 * ((at - 1) >> 1)
            if not _worse(segments, score, reference, out[parent], out[parent + 1]):
                break
            out[HEADER + 2 * at], out[HEADER + 2 * at + 1] = out[parent], out[parent + 1]
            at = (at - 1) >> 1
        out[HEADER + 2 * at], out[HEADER + 2 * at + 1] = score, reference
    elif _worse(segments, out[HEADER], out[HEADER + 1], score, reference):
        _sink(out, segments, at, score, reference)
    if out[COUNT] == out[CAPACITY]:
        out[BAR] = out[HEADER]


@step
def start(out: Pointer, k: int, bar: int) -> None:
    for field in range(HEADER):
        out[field] = 0
    out[CAPACITY], out[BAR] = k, bar


@step
def withdraw(out: Pointer, segments: Record, segment: int) -> None:
    """Drop a segment's hits before it is scanned. The bar stays, since the scan finds those rows again."""
    count, out[COUNT] = out[COUNT], 0
    for at in range(HEADER, HEADER + 2 * count, 2):
        if out[at + 1] >> 32 != segment:
            offer(out, segments, out[at], out[at + 1])


@step
def finish(out: Pointer, segments: Record) -> None:
    """Sort the hits, best first."""
    for last in range(out[COUNT] - 1, 0, -1):
        at = HEADER + 2 * last
        score, reference = out[at], out[at + 1]
        out[at], out[at + 1] = out[HEADER], out[HEADER + 1]
        _sink(out, segments, last, score, reference)

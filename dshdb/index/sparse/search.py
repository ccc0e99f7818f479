"""The kernel that searches all sparse segments for a batch of queries, and picks each segment's route."""

import numpy as np

from dshdb.arrays import Array
from dshdb.index import leaders
from dshdb.index.engine import BY_ANCHOR, COUNT, FLOOR, HEADER, ROUTES, SCAN
from dshdb.index.jit import kernel, step
from dshdb.index.machine import Pointer, address_of, f32, i32, i64
from dshdb.index.sparse import gathering, lists, scoring, windows
from dshdb.index.sparse.buckets import SYMBOL_FIELDS
from dshdb.index.sparse.layout import BY_TABLE, CANDIDATES, DETAILS
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

_FEWEST_LISTED = 16  # rows; finding the lists costs as much as scoring these
# With few rows allowed the bar is low, and the lists pay for a pass over all sums. That costs as much as scanning one
# row in so many: by table, where a bound drops nearly all rows, and by value.
_PASS_BY_TABLE, _PASS_BY_VALUE = 128, 800


@step
def _by_anchor(
    setup: Record, segments: Record, number: int, head: Record, entries: Record, out: Pointer, reach: int
) -> None:
    """Score the rows whose anchor is within `reach` of the query's. `anchors` is sorted: anchor << 24 | row."""
    segment, count = segments[number], 0
    anchors, last = i64(segment.anchors), (head.anchor + reach + 1) << 24
    at = gathering.first_at_least(anchors, 0, segment.anchor_count, (head.anchor - reach) << 24)
    while at < segment.anchor_count and anchors[at] < last:
        row, at = anchors[at] & 0xFFFFFF, at + 1
        if row < segment.rows and leaders.allowed(segment, row):
            i32(setup.candidates)[count], count = row, count + 1
            if count == CANDIDATES:
                scoring.consider_rows(setup, segments, number, head, entries, out, count, False)
                count = 0
    scoring.consider_rows(setup, segments, number, head, entries, out, count, False)


@step
def _search_segment(setup: Record, segments: Record, number: int, head: Record, entries: Record, out: Pointer) -> None:
    segment = segments[number]
    if segment.channels and setup.route != SCAN and (setup.route or segment.allowed_count >= _FEWEST_LISTED):
        if head.window >= 0:
            out[ROUTES] |= BY_ANCHOR
            _by_anchor(setup, segments, number, head, entries, out, head.window)
            return
        share = _PASS_BY_TABLE if setup.measure == BY_TABLE else _PASS_BY_VALUE
        longest = 1 << 62 if setup.route else (segment.allowed_count - segment.rows // share) * lists.SCORE_COST
        length = gathering.gather(setup, segment, head, entries) if longest > 0 else -1
        if 0 <= length < longest:
            if head.anchor:  # these are the likeliest hits, and they raise the bar for the lists
                _by_anchor(setup, segments, number, head, entries, out, head.near)
            lists.search(setup, segments, number, head, entries, out, length)
            return
    if segment.allowed_count:
        out[ROUTES] |= SCAN
        scoring.scan(setup, segments, number, head, entries, out)


@step
def _search_one(setup: Record, segments: Record, head: Record, entries: Record, address: int, k: int) -> None:
    out, floor = i64(address), setup.floor_constant
    leaders.start(out, k, setup.bar)
    setup.query_score, setup.query_vetoes = setup.constant, 0
    for entry in entries:
        setup.query_score += i64(setup.query)[entry.symbol]
        setup.query_vetoes += i64(setup.query_veto)[entry.symbol] if setup.vetoes else 0
        floor += f32(setup.floor_terms)[SYMBOL_FIELDS * entry.symbol]
    out[FLOOR] = floor * SCALE
    if setup.measure != BY_TABLE:
        setup.query_score = 0
    if setup.values and not len(entries):
        return
    windows.prepare(setup, head, entries)
    for number in range(len(segments)):
        _search_segment(setup, segments, number, head, entries, out)
    leaders.finish(out, segments)
    for hit in range(out[COUNT] if setup.values else 0):
        details = i64(address + 8 * (HEADER + 2 * k + DETAILS * hit))
        scoring.describe(setup, segments, head, entries, out[HEADER + 2 * hit + 1], details)


@kernel
def search(setups: Record, segments: Record, k: int, bar: int, heads: Record, entries: Record) -> Array:
    """A row of output for each query."""
    setup, count = setups[0], setups[0].segment_count
    found = np.empty((len(heads), HEADER + (2 + (DETAILS if setup.values else 0)) * k), np.int64)
    setup.bar = bar
    for query in range(len(heads)):
        head = heads[query]
        own, variant = entries[head.first : head.first + head.count], segments[head.variant * count :][:count]
        _search_one(setup, variant, head, own, address_of(found[query]), k)
    return found

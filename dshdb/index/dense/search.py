"""The kernel that searches all dense segments for a batch of queries."""

import numpy as np

from dshdb.arrays import Array
from dshdb.index import leaders
from dshdb.index.dense import forest, scoring
from dshdb.index.dense.layout import SCAN_BYTES, SLOT_SCAN
from dshdb.index.engine import COUNT, FLOOR, FOREST, HEADER, ROUTES, SCAN, SCORED
from dshdb.index.jit import kernel, step
from dshdb.index.machine import Pointer, address_of, i64
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE


@step
def _by_forest(setup: Record, segments: Record, number: int, slot: int, out: Pointer) -> bool:
    segment = segments[number]
    if segment.band_count == 0 or setup.allowed_miss == 0 or setup.route == SCAN:
        return False
    if setup.route != FOREST and segment.allowed_count * setup.scan_cost < segment.forest_cost:
        return False
    out[ROUTES] |= FOREST
    if forest.search(setup, segments, number, slot, out):
        return True
    leaders.withdraw(out, segments, number)
    return False


@step
def _scan_tile(setup: Record, segments: Record, number: int, outs: int, stride: int, count: int) -> None:
    """Scan a segment for the queries that need it, reading each row from memory once."""
    segment = segments[number]
    rows = 64 * max(1, SCAN_BYTES // (64 * segment.width))
    for first in range(0, segment.allowed_count if segment.chosen else segment.rows, rows):
        if not segment.chosen:
            scoring.count_ones(setup, segment, first, min(first + rows, segment.rows))
        for query in range(count):
            slot, out = setup.slots + query * setup.slot_size, i64(outs + query * stride)
            if not i64(slot)[SLOT_SCAN]:
                continue
            if segment.chosen:
                some = min(rows, segment.allowed_count - first)
                scoring.consider_rows(setup, segments, number, slot, out, segment.chosen + 4 * first, some)
            else:
                scoring.scan(setup, segments, number, slot, out, first, min(first + rows, segment.rows))


@step
def _search_tile(setup: Record, segments: Record, queries: int, outs: int, k: int, count: int) -> None:
    stride = 8 * (HEADER + 2 * k)
    for query in range(count):
        slot, out = setup.slots + query * setup.slot_size, i64(outs + query * stride)
        leaders.start(out, k, setup.bar)
        if not scoring.prepare(setup, slot, queries + query * setup.length):
            i64(outs)[COUNT] = -1
            return
    for number in range(len(segments)):
        scans = 0
        for query in range(count):
            slot, out = setup.slots + query * setup.slot_size, i64(outs + query * stride)
            if number == 0 or (count > 1 and segments[number].band_count):
                out[FLOOR] = forest.prepare(setup, slot) * SCALE
            i64(slot)[SLOT_SCAN] = scan = not _by_forest(setup, segments, number, slot, out)
            if scan and segments[number].allowed_count:
                scans, out[ROUTES] = scans + 1, out[ROUTES] | SCAN
                out[SCORED] += segments[number].allowed_count
        if scans:
            _scan_tile(setup, segments, number, outs, stride, count)
    for query in range(count):
        leaders.finish(i64(outs + query * stride), segments)


@kernel
def search(setups: Record, segments: Record, k: int, bar: int, queries: Array) -> Array:
    """A row of output for each query. The first count is -1 if a query has a symbol outside the alphabet."""
    setup, found = setups[0], np.empty((len(queries), HEADER + 2 * k), np.int64)
    setup.bar = bar
    for first in range(0, len(queries), setup.tile):
        count = min(setup.tile, len(queries) - first)
        _search_tile(setup, segments, address_of(queries[first]), address_of(found[first]), k, count)
        if found[first, COUNT] < 0:
            found[0, COUNT] = -1
            break
    return found

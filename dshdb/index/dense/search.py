"""The kernel that searches all dense segments for a batch of queries."""

import numpy as np

from dshdb.arrays import Array
from dshdb.index import leaders
from dshdb.index.dense import forest, scan, scoring
from dshdb.index.engine import COUNT, FLOOR, FOREST, HEADER, ROUTES, SCAN, SCORED
from dshdb.index.jit import kernel, step
from dshdb.index.machine import Pointer, address_of, i64, wide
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
def _search_tile(setup: Record, segments: Record, queries: int, outs: int, k: int, count: int) -> None:
    stride = 8 * (HEADER + 2 * k)
    for query in range(count):
        slot, out = setup.slots + query * setup.slot_size, i64(outs + query * stride)
        leaders.start(out, k, setup.bar)
        if not scoring.prepare(setup, slot, queries + query * setup.length):
            i64(outs)[COUNT] = -1
            return
    for number in range(len(segments)):
        scans = wide(0)
        for query in range(count):
            slot, out = setup.slots + query * setup.slot_size, i64(outs + query * stride)
            if number == 0 or (count > 1 and segments[number].band_count):
                out[FLOOR] = forest.prepare(setup, slot) * SCALE
            if not _by_forest(setup, segments, number, slot, out) and segments[number].allowed_count:
                scans, out[ROUTES] = scans | 1 << query, out[ROUTES] | SCAN
                out[SCORED] += segments[number].allowed_count
        if scans:
            scan.scan(setup, segments, number, outs, stride, scans)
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

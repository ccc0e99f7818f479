"""A query's windows, laid out so that a row is matched without a merge, whose branches cannot be predicted."""

import numpy as np

from dshdb.index.jit import inlined, step
from dshdb.index.machine import at_most, higher_bits, i32, i64, load, lowest_bit, repeat, store, u32, wide
from dshdb.index.sparse.layout import DIRECT, FEW_ENTRIES, GUIDE, OFFSET
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE

_ORIGIN = (1 << 31) - (1 << 27)  # less this, any position or end of a window is an int32


@step
def _make_guide(setup: Record, count: int) -> None:
    """For each of some equal stretches of positions, the first window that does not end before it."""
    windows, shift, filled = i64(setup.windows), 0, 0
    while count and windows[2 * count - 1] >> shift >= GUIDE - 1:
        shift += 1
    for number in range(count + 1):
        end = min((windows[2 * number + 1] >> shift) + 1, GUIDE)
        for at in range(filled, end, 16):
            store(i32(setup.guide), at, number)
        filled = max(filled, end)
    setup.guide_shift = shift


@step
def prepare(setup: Record, head: Record, entries: Record) -> None:
    windows, count = i64(setup.windows), len(entries)
    for at in range(0, FEW_ENTRIES, 16):
        store(i32(setup.lows), at, 1)
        store(i32(setup.highs), at, 0)
    for number in range(count):
        entry = entries[number]
        low, high = entry.position - entry.reach, entry.position + entry.reach
        windows[2 * number], windows[2 * number + 1] = low, high
        if number < FEW_ENTRIES:
            i32(setup.lows)[number], i32(setup.highs)[number] = low - _ORIGIN, high - _ORIGIN
            own = entry.offset if head.channels == OFFSET else entry.direct
            own = max(own, entry.offset) if head.channels & OFFSET else own
            i64(setup.window_tops)[number] = max(i64(setup.best_pair)[entry.symbol] + own, 0)
    windows[2 * count] = windows[2 * count + 1] = 1 << 62
    _make_guide(setup, count)


@inlined
def _reached(setup: Record, record: int, count: int, shift: int, first: int) -> int:
    """A bit for each of 16 windows, from `first` on, in which the row has an entry."""
    lows, highs, reached = load(i32(setup.lows), first), load(i32(setup.highs), first), 0
    for at in range(count):
        position = repeat(np.int32(wide(u32(record + 8)[at]) - shift - _ORIGIN))
        reached |= at_most(lows, position) & at_most(position, highs)
    return reached


@inlined
def most_weight(setup: Record, head: Record, record: int, count: int) -> float:
    """The most that a row's pairs can weigh by table, for a query of at most FEW_ENTRIES."""
    weight, anchor = 0, wide(u32(record)[1])
    for first in range(0, head.count, 16):
        reached = _reached(setup, record, count, wide(0), first) if head.channels & DIRECT else 0
        if head.channels & OFFSET and anchor:
            reached |= _reached(setup, record, count, anchor - head.anchor, first)
        while reached:
            weight += i64(setup.window_tops)[first + lowest_bit(reached)]
            reached = higher_bits(reached)
    return weight / SCALE

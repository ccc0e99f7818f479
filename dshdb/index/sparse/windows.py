"""A query's windows, laid out so that a row is matched without a merge, whose branches cannot be predicted."""

from dshdb.index.jit import inlined, step
from dshdb.index.machine import i32, i64, store, u8, u32, wide
from dshdb.index.sparse.layout import BY_TABLE, DIRECT, GUIDE, OFFSET, SIEVE
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE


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


@inlined
def own_weight(head: Record, entry: Record) -> int:
    """A query entry's weight in the channel that is searched, or the larger if both are."""
    if head.channels == DIRECT | OFFSET:
        return int(max(entry.direct, entry.offset))
    return int(entry.direct if head.channels == DIRECT else entry.offset)


@inlined
def _top(setup: Record, head: Record, entry: Record) -> int:
    """The most that a pair with this query entry can weigh by table."""
    return int(max(i64(setup.best_pair)[entry.symbol] + own_weight(head, entry), 0))


@step
def _make_sieve(setup: Record, head: Record, entries: Record) -> None:
    """Positions wrap around a small table, in stretches of about the widest reach. Each slot has the top weight of
    the windows that touch it, rounded up to a byte."""
    sieve, shift, unit = u8(setup.sieve), 0, 1
    for at in range(0, SIEVE, 64):
        store(sieve, at, 0)
    for entry in entries:
        unit = max(unit, _top(setup, head, entry) // 255 + 1)
        while entry.reach >> shift > 1:
            shift += 1
    for entry in entries:
        level = (_top(setup, head, entry) + unit - 1) // unit
        for stretch in range((entry.position - entry.reach) >> shift, ((entry.position + entry.reach) >> shift) + 1):
            sieve[stretch & (SIEVE - 1)] = max(wide(sieve[stretch & (SIEVE - 1)]), level)
    setup.sieve_shift, setup.sieve_unit = shift, unit


@step
def prepare(setup: Record, head: Record, entries: Record) -> None:
    windows, count = i64(setup.windows), len(entries)
    for number in range(count):
        entry = entries[number]
        windows[2 * number], windows[2 * number + 1] = entry.position - entry.reach, entry.position + entry.reach
    windows[2 * count] = windows[2 * count + 1] = 1 << 62
    _make_guide(setup, count)
    if setup.measure == BY_TABLE:
        _make_sieve(setup, head, entries)


@inlined
def _level(setup: Record, position: int) -> int:
    return int(wide(u8(setup.sieve)[(position >> setup.sieve_shift) & (SIEVE - 1)]))


@inlined
def most_weight(setup: Record, head: Record, record: int, count: int) -> float:
    """The most that a row's pairs can weigh by table."""
    positions, shift, levels = u32(record + 8), wide(u32(record)[1]) - head.anchor, 0
    if head.channels == DIRECT:
        for at in range(count):
            levels += _level(setup, wide(positions[at]))
    else:
        first = 0 if head.channels & DIRECT else shift
        for at in range(count):
            levels += max(_level(setup, wide(positions[at]) - first), _level(setup, wide(positions[at]) - shift))
    return float(levels * (setup.sieve_unit / SCALE))

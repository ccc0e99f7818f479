"""An upper bound on what a row shares with a query, at one look-up an entry. It drops most rows before they are
matched. It bounds the weight of the pairs for the likelihood, and else the part of the query that they hold."""

from dshdb.index.sparse.layout import BY_TABLE, FRAGMENTS, LOSSES, Entry, Head
from dshdb.index.sparse.records import RecordView, mass_of
from dshdb.index.sparse.state import SIEVE, Sieve, Tables
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import store
from dshdb.jit.structs import Span
from dshdb.theory.weights import SCALE


@inlined
def own_weight(head: Head, entry: Entry) -> int:
    """Return a query entry's weight in the channel that is searched, or the larger if both are."""
    if head.channels == FRAGMENTS | LOSSES:
        return max(entry.direct, entry.offset)
    return entry.direct if head.channels == FRAGMENTS else entry.offset


@inlined
def _top(tables: Tables, measure: int, head: Head, entry: Entry) -> int:
    """Return the most that a pair with this query entry can weigh."""
    if measure != BY_TABLE:
        return int(mass_of(measure, entry) * SCALE) + 1
    return max(tables.best_pair[entry.symbol] + own_weight(head, entry), 0)


@step
def prepare(sieve: Sieve, tables: Tables, measure: int, head: Head, entries: Span[Entry]) -> None:
    slots = sieve.slots
    for at in range(0, SIEVE, 64):
        store(slots, at, 0)
    shift = 0
    unit = 1
    for entry in entries:
        unit = max(unit, _top(tables, measure, head, entry) // 255 + 1)
        while entry.reach >> shift > 1:
            shift += 1
    for entry in entries:
        level = (_top(tables, measure, head, entry) + unit - 1) // unit
        for stretch in range((entry.position - entry.reach) >> shift, ((entry.position + entry.reach) >> shift) + 1):
            slots[stretch & (SIEVE - 1)] = max(slots[stretch & (SIEVE - 1)], level)
    sieve.shift = shift
    sieve.unit = unit


@inlined
def _level(sieve: Sieve, position: int) -> int:
    return sieve.slots[(position >> sieve.shift) & (SIEVE - 1)]


@inlined
def most_weight(sieve: Sieve, head: Head, stored: RecordView) -> float:
    """Return an upper bound on the total weight of a row's pairs."""
    levels = 0
    if head.channels == FRAGMENTS:
        for position in stored.positions:
            levels += _level(sieve, position)
    else:
        shift = stored.precursor - head.precursor
        first = 0 if head.channels & FRAGMENTS else shift
        for position in stored.positions:
            levels += max(_level(sieve, position - first), _level(sieve, position - shift))
    return levels * (sieve.unit / SCALE)

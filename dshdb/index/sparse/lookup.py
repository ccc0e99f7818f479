"""Finding the posting lists that lie within the tolerance of a query's entries."""

from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, FRAGMENTS, KEY_ORIGIN, LOSSES, Entry, Head, level_of
from dshdb.index.sparse.state import MOST_LISTS, SparseContext, SparseSegment
from dshdb.jit.kernels import inlined, step
from dshdb.jit.structs import I64, Span
from dshdb.theory.weights import SCALE


@inlined
def first_at_least(values: I64, wanted: int) -> int:
    """Return the index of the first sorted value that is at least `wanted`, by a branchless binary search."""
    first = 0
    count = len(values)
    while count > 1:
        half = count >> 1
        first += half & (values[first + half - 1] - wanted) >> 63
        count -= half
    return first + (count == 1 and values[first] < wanted)


@inlined
def code_of(entry: Entry, measure: int) -> int:
    if measure == BY_TABLE:
        return entry.symbol
    return level_of(entry.share if measure == BY_ENTROPY else entry.unit)


@step
def _gather_entry(setup: SparseContext, segment: SparseSegment, head: Head, entry: Entry, group: int, by: int) -> int:
    """Append the lists within an entry's tolerance, and return their total length; -1 if there are too many."""
    gathered = setup.scratch.gathered
    measure = setup.choices.measure
    cell = setup.tables.cell
    channel = segment.channels[by - 1]
    tiers = segment.tiers
    bounds = setup.choices.bounds[256 * code_of(entry, measure) :]
    codes = channel.levels[max(measure - 1, 0) * len(channel.postings) :]
    own_weight = (entry.direct if by == FRAGMENTS else entry.offset) / SCALE if measure == BY_TABLE else 0.0
    place = entry.position if by == FRAGMENTS else KEY_ORIGIN + head.precursor - entry.position
    last = (place + entry.reach) // cell * tiers + tiers - 1
    at = first_at_least(channel.keys, (place - entry.reach) // cell * tiers)
    length = 0
    while at < len(channel.keys) and 0 <= channel.keys[at] <= last:
        if gathered.count == MOST_LISTS:
            return -1
        end = min(channel.starts[at + 1], len(channel.postings))
        found = gathered.lists[gathered.count]
        found.postings = channel.postings[:end]
        found.codes = codes
        found.next = min(channel.starts[at], end)
        found.bounds = bounds
        found.offset = own_weight
        found.group = group + channel.keys[at] % tiers
        gathered.groups[found.group].length += end - found.next
        gathered.count += 1
        length += end - found.next
        at += 1
    return length


@step
def gather(setup: SparseContext, segment: SparseSegment, head: Head, entries: Span[Entry]) -> int:
    """Find the query's lists, and return their total length; -1 if there are too many."""
    gathered = setup.scratch.gathered
    if len(entries) * segment.tiers > MOST_LISTS:
        return -1
    for group in gathered.groups[: len(entries) * segment.tiers]:
        group.length = 0
        group.skipped = False
    gathered.count = length = 0
    for by in (FRAGMENTS, LOSSES):
        for number in range(len(entries) if head.channels & by else 0):
            more = _gather_entry(setup, segment, head, entries[number], number * segment.tiers, by)
            if more < 0:
                return -1
            length += more
    return length

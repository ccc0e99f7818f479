"""Finding the posting lists within the windows of a query's entries."""

from dshdb.index.jit import inlined, step
from dshdb.index.machine import Pointer, f32, i64, u32, wide
from dshdb.index.sparse.building import level_of
from dshdb.index.sparse.layout import (
    BY_ENTROPY,
    BY_TABLE,
    CHANNEL_FIELDS,
    CHANNEL_KEY_COUNT,
    CHANNEL_KEYS,
    CHANNEL_LEVELS,
    CHANNEL_POSTING_COUNT,
    CHANNEL_POSTINGS,
    CHANNEL_STARTS,
    DIRECT,
    GROUP_FIELDS,
    GROUP_LENGTH,
    GROUP_SKIPPED,
    KEY_ORIGIN,
    LIST_CODES,
    LIST_END,
    LIST_FIELDS,
    LIST_GROUP,
    LIST_NEXT,
    LIST_POSTINGS,
    LIST_TABLE,
    MOST_LISTS,
    OFFSET,
)
from dshdb.index.structs import Record
from dshdb.theory.weights import SCALE


@inlined
def first_at_least(values: Pointer, first: int, end: int, wanted: int) -> int:
    count = end - first
    while count > 1:
        half = count >> 1
        first, count = first + (half & (wide(values[first + half - 1]) - wanted) >> 63), count - half
    return int(first + (count == 1 and values[first] < wanted))


@step
def _gather_entry(setup: Record, segment: Record, head: Record, entry: Record, group: int, by: int) -> int:
    """Append the lists within an entry's window, and return their total length; -1 if there are too many."""
    channel = i64(segment.channels + 8 * CHANNEL_FIELDS * (by - 1))
    keys, starts, tiers, length = i64(channel[CHANNEL_KEYS]), u32(channel[CHANNEL_STARTS]), segment.tiers, 0
    place = entry.position if by == DIRECT else KEY_ORIGIN + head.anchor - entry.position
    code = (
        entry.symbol
        if setup.measure == BY_TABLE
        else level_of(entry.share if setup.measure == BY_ENTROPY else entry.unit)
    )
    offset = (entry.direct if by == DIRECT else entry.offset) / SCALE if setup.measure == BY_TABLE else 0.0
    at = first_at_least(keys, 0, channel[CHANNEL_KEY_COUNT], (place - entry.reach) // setup.cell * tiers)
    last = (place + entry.reach) // setup.cell * tiers + tiers - 1
    while at < channel[CHANNEL_KEY_COUNT] and 0 <= keys[at] <= last:
        if setup.list_count == MOST_LISTS:
            return -1
        one, end = (
            i64(setup.lists + 8 * LIST_FIELDS * setup.list_count),
            min(starts[at + 1], channel[CHANNEL_POSTING_COUNT]),
        )
        one[LIST_NEXT], one[LIST_END], one[LIST_POSTINGS] = min(starts[at], end), end, channel[CHANNEL_POSTINGS]
        one[LIST_TABLE], one[LIST_GROUP] = setup.bounds + 1024 * code, group + keys[at] % tiers
        one[LIST_CODES] = channel[CHANNEL_LEVELS] + (setup.measure - 1) * channel[CHANNEL_POSTING_COUNT]
        f32(setup.list_offsets)[setup.list_count] = offset
        i64(setup.groups)[GROUP_FIELDS * one[LIST_GROUP] + GROUP_LENGTH] += end - one[LIST_NEXT]
        length, at, setup.list_count = length + end - one[LIST_NEXT], at + 1, setup.list_count + 1
    return length


@step
def gather(setup: Record, segment: Record, head: Record, entries: Record) -> int:
    """Find the query's lists, and return their total length; -1 if there are too many."""
    if len(entries) * segment.tiers > MOST_LISTS:
        return -1
    for group in range(len(entries) * segment.tiers):
        fields = i64(setup.groups + 8 * GROUP_FIELDS * group)
        fields[GROUP_LENGTH] = fields[GROUP_SKIPPED] = 0
    setup.list_count, length = 0, 0
    for by in (DIRECT, OFFSET):
        for number in range(len(entries) if head.channels & by else 0):
            more = _gather_entry(setup, segment, head, entries[number], number * segment.tiers, by)
            if more < 0:
                return -1
            length += more
    return length

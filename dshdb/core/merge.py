"""Which segments merge, and how rows stream from old segments into new ones."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager

from dshdb.base import progress
from dshdb.index.engine import SEGMENT_ROWS, AnyEngine
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Member
from dshdb.storage.stage import Stage
from dshdb.storage.values import SegmentMeta

# Segments below this many rows are the tail. They are cheap to search, so they wait until there are several.
_TAIL_ROWS = 1024
_TAIL_SEGMENTS = 4


def due(sizes: Sequence[int]) -> list[int]:
    """Choose what to merge: the largest size that is no larger than all smaller ones together, and those.

    Sizes then fall by half or more, so n rows make at most log2(n) segments, and a row is rewritten as often.
    """
    order = sorted(range(len(sizes)), key=lambda place: -sizes[place])
    rest = sum(sizes)
    for rank, place in enumerate(order):
        if 2 * sizes[place] <= rest and (rest >= _TAIL_ROWS or len(order) - rank >= _TAIL_SEGMENTS):
            return order[rank:]
        rest -= sizes[place]
    return []


def has_room(members: Sequence[Member], engine: AnyEngine) -> bool:
    """Tell whether these rows fill under half a segment. Fuller ones are left alone."""
    rows, size = sum(member.live for member in members), sum(member.live_size for member in members)
    return 2 * rows < SEGMENT_ROWS and 2 * size < engine.largest_segment


def write(
    stage: Stage,
    members: Sequence[Member],
    engine: AnyEngine,
    open_reader: Callable[[], AbstractContextManager[Reader]],
    recode: Callable[[Batch], Batch] | None = None,
) -> list[SegmentMeta]:
    """Write the members' live rows as few segments as the limits allow."""

    def batches() -> Iterator[Batch]:
        done = 0
        total = sum(member.live for member in members)
        for member in members:
            for span in member.spans():
                with open_reader() as reader:  # closed while we write, because a write may have to move the map
                    batch = member.live_batch(reader, *span)
                if len(batch.ids):
                    yield recode(batch) if recode else batch
                done += len(batch.ids)
                progress.report("writing rows", done, total)

    stream = batches()
    waiting = next(stream, None)

    def one_segment() -> Iterator[Batch]:
        nonlocal waiting
        rows = size = 0
        while waiting and (not rows or (rows + len(waiting.ids) <= SEGMENT_ROWS and size < engine.largest_segment)):
            yield waiting
            rows += len(waiting.ids)
            size += waiting.size
            waiting = next(stream, None)

    entries = []
    while waiting:
        entries.append(stage.segment(one_segment(), engine.build))
    return entries

"""Which segments merge, and how rows stream from old segments into new ones."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import offsets_of
from dshdb.core import text
from dshdb.core.codec import Codec
from dshdb.index.engine import SEGMENT_ROWS, AnyEngine
from dshdb.storage.pages import PAGE_ROWS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Member, Snapshot
from dshdb.storage.stage import Stage
from dshdb.storage.values import Manifest, SegmentMeta
from dshdb.storage.versions import Lifetimes

OpenReader = Callable[[], AbstractContextManager[Reader]]

# Segments below this many rows are the tail. They are cheap to search, so they wait until there are several.
_TAIL_ROWS = 1024
_TAIL_SEGMENTS = 4
# A commit merges segments up to this size itself, in some milliseconds, and those up to a few times its own.
_INLINE_ROWS, _INLINE_BYTES, _INLINE_FACTOR = 512, 1 << 21, 4
_TAGGED_WEIGHT = 3  # merging a tagged segment stores its rows twice, so it waits for this many times as many others
_HASHED_BYTES = 64  # shorter rows are hashed about as fast as their hashes are read


def due(sizes: Sequence[int], weights: Sequence[int] | None = None) -> list[int]:
    """Choose what to merge: the largest size that is no larger than all smaller ones together, and those.

    Sizes then fall by half or more, so n rows make at most log2(n) segments, and a row is rewritten as often.
    """
    order = sorted(range(len(sizes)), key=lambda place: -sizes[place])
    rest = sum(sizes)
    for rank, place in enumerate(order):
        is_outweighed = sizes[place] * (weights[place] if weights else 1) <= rest - sizes[place]
        if is_outweighed and (rest >= _TAIL_ROWS or len(order) - rank >= _TAIL_SEGMENTS):
            return order[rank:]
        rest -= sizes[place]
    return []


def _choose(manifest: Manifest, entries: Iterable[SegmentMeta], engine: AnyEngine, new_rows: int = 0) -> set[int]:
    """Return the numbers of segments to merge with some new rows. Those that fill half a segment are left alone,
    unless most of their rows are in no recent version."""
    busy = {number for _, inputs in manifest.merges for number in inputs}
    free = [entry for entry in entries if entry.number not in busy and entry.deleted < entry.rows]
    small = [one for one in free if 2 * one.kept < SEGMENT_ROWS and 2 * one.kept_size < engine.largest_segment]
    sizes = [*(entry.kept for entry in small), *[new_rows] * (new_rows > 0)]
    tagged = {entry.number for entry in manifest.tagged}
    weights = [*(_TAGGED_WEIGHT if entry.number in tagged else 1 for entry in small), 1]
    places = due(sizes, weights)
    if places and (not new_rows or len(small) in places):
        return {small[place].number for place in places if place < len(small)}
    return {next((entry.number for entry in free if 2 * entry.kept < entry.rows), 0)} - {0}


def choose_inline(
    manifest: Manifest, entries: Sequence[SegmentMeta], drafts: Sequence[Member], engine: AnyEngine
) -> set[int]:
    rows, size = sum(one.live for one in drafts), sum(one.live_size for one in drafts)
    most_rows, most_bytes = max(_INLINE_ROWS, _INLINE_FACTOR * rows), max(_INLINE_BYTES, _INLINE_FACTOR * size)
    return _choose(
        manifest, (one for one in entries if one.kept <= most_rows and one.kept_size <= most_bytes), engine, rows
    )


def choose_large(manifest: Manifest, engine: AnyEngine) -> set[int]:
    """Return the segments for a merge beside the writer. Small ones alone are left to the next commit."""
    chosen = _choose(manifest, manifest.entries, engine)
    is_large = (
        one.kept > _INLINE_ROWS or one.kept_size > _INLINE_BYTES for one in manifest.entries if one.number in chosen
    )
    return chosen if manifest.versions and any(is_large) else set()


def select_kept(members: Sequence[Member], lifetimes: Sequence[Lifetimes], oldest: int) -> list[Member]:
    """Return the rows that a version from `oldest` on has."""
    return [Member.of(member.rows, own.died > oldest) for member, own in zip(members, lifetimes, strict=True)]


def carry_over(
    stage: Stage, written: Sequence[SegmentMeta], kept: Sequence[Member], lifetimes: Sequence[Lifetimes], oldest: int
) -> list[SegmentMeta]:
    """Give the segments that were written of the `kept` rows the lifetimes that those have now."""
    mask = np.concatenate([member.mask() for member in kept])
    born, died = (np.concatenate(parts)[mask] for parts in zip(*lifetimes, strict=True))
    firsts = offsets_of([entry.rows for entry in written]).tolist()
    return [
        Lifetimes(born[first:end], died[first:end]).stage(stage, entry, oldest)
        for entry, first, end in zip(written, firsts, firsts[1:], strict=False)
    ]


class SegmentRecipe(NamedTuple):
    """How rows become a segment."""

    codec: Codec
    text_field: str | None
    recode: Callable[[Batch], Batch] = lambda batch: batch

    @staticmethod
    def read(reader: Reader, snapshot: Snapshot, codec: Codec) -> "SegmentRecipe":
        return SegmentRecipe(codec, snapshot.notes(reader).get(text.NOTE))


def stream_rows(members: Sequence[Member], recipe: SegmentRecipe, open_reader: OpenReader) -> Iterator[Batch]:
    done = 0
    total = sum(member.live for member in members)
    for member in members:
        for span in member.spans():
            with open_reader() as reader:  # closed while we write, because a write may have to move the map
                batch = member.live_batch(reader, *span)
            if len(batch.ids):
                yield recipe.recode(batch)
            done += len(batch.ids)
            progress.report("writing rows", done, total)


def write_segment(
    stage: Stage, batches: Iterable[Batch], recipe: SegmentRecipe, members: Sequence[Member]
) -> SegmentMeta:
    """The rows come from these members."""
    rows, size = sum(member.live for member in members), sum(member.live_size for member in members)

    def with_derived_parts() -> Iterator[Batch]:
        hashes, words = [], text.TextWriter(stage, recipe.text_field) if recipe.text_field else None
        for batch in batches:
            if size >= _HASHED_BYTES * rows:
                hashes.append(recipe.codec.hash_rows(batch))
            if words:
                words.take(batch.metadata)
            yield batch
        if hashes:
            stage.put("ids.hashes", np.concatenate(hashes))
        if words:
            words.finish()

    return stage.segment(with_derived_parts() if rows > PAGE_ROWS else batches, recipe.codec.engine.build)


def write(stage: Stage, members: Sequence[Member], recipe: SegmentRecipe, open_reader: OpenReader) -> list[SegmentMeta]:
    """Write the members' live rows as few segments as the limits allow."""
    stream, most_bytes = stream_rows(members, recipe, open_reader), recipe.codec.engine.largest_segment
    waiting = next(stream, None)

    def one_segment() -> Iterator[Batch]:
        nonlocal waiting
        rows = size = 0
        while waiting and (not rows or (rows + len(waiting.ids) <= SEGMENT_ROWS and size < most_bytes)):
            yield waiting
            rows += len(waiting.ids)
            size += waiting.size
            waiting = next(stream, None)

    entries = []
    while waiting:
        entries.append(write_segment(stage, one_segment(), recipe, members))
    return entries

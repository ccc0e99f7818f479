"""Writing a database anew: compaction, backup and restoring. A new generation has the present rows and the tags."""

import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import limits, metadata, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError, InputError
from dshdb.core import maintenance, merge
from dshdb.core.codec import Codec, NewCodec, Settings
from dshdb.core.merge import OpenReader, SegmentRecipe
from dshdb.storage import files, ids, log, store, values, versions
from dshdb.storage.folder import WITNESS
from dshdb.storage.placement import MARKER, Marker
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Snapshot
from dshdb.storage.stage import Stage
from dshdb.storage.values import Manifest, SegmentMeta, Version

DECLARED = "declared"  # the note that lists the fields which were declared


class Occasion(NamedTuple):
    """The log's line for a generation that is a new version."""

    action: str
    message: str | None = None
    after: int = 0  # a version that it must come after, besides its source's


def _erase_unset(batch: Batch) -> Batch:
    return batch._replace(metadata=metadata.erase_unset(batch.metadata))


def _list_fields(reader: Reader, snapshot: Snapshot, own: Iterable[str] | None) -> list[str]:
    """Names that no row has any more stay known, so that filters on them still work, unless there are very many."""
    fields = snapshot.fields(reader)
    if own is None or len(fields) <= limits.FIELDS // 100:
        return sorted(fields)
    used = {*own, *snapshot.notes(reader).get(DECLARED, ())}
    for member in snapshot.members:
        for span in member.spans():
            used.update(metadata.list_fields(member.live_batch(reader, *span).metadata))
    return sorted(fields & used)


class _Copy:
    """A snapshot and the tags up to it, on their way into a new generation that has nothing else."""

    def __init__(self, open_reader: OpenReader, snapshot: Snapshot, new_codec: NewCodec, doing: str) -> None:
        self._open_reader, self._snapshot, self._doing = open_reader, snapshot, doing
        with open_reader() as reader:
            tags = versions.read_tags(reader).items()
            self._tags = {name: version for name, version in tags if version <= snapshot.manifest.version}
            self._views = [
                one for one in versions.load_tags(reader, snapshot) if one.manifest.version in self._tags.values()
            ]
            self._recipes = [SegmentRecipe.read(reader, view, new_codec(view.settings(reader))) for view in self._views]
            self.recipe = SegmentRecipe.read(reader, snapshot, new_codec(snapshot.settings(reader)))
            self.fields = sorted(snapshot.fields(reader))
            self._size = maintenance.measure_needed(reader, [snapshot, *self._views])
            segments = {one.number: one for view in (snapshot, *self._views) for one in view.segments}.values()
            # An earlier release has kept the values of unset fields in these.
            self._holding = {
                segment.number
                for segment in segments
                if any(metadata.erase_unset(rows) is not rows for rows in segment.list_metadata(reader))
            }
        self.rebuild = False  # whether no index is taken as it is
        self.is_recoded = False  # whether the present rows get other settings
        self.is_merged = False  # whether those that no tag shares become one segment
        self.occasion: Occasion | None = None

    def _recode(self, recipe: SegmentRecipe) -> SegmentRecipe:
        return recipe._replace(recode=lambda batch: _erase_unset(recipe.recode(batch))) if self._holding else recipe

    def _write_one(self, stage: Stage, segment: Segment, kept: Array, recipe: SegmentRecipe) -> SegmentMeta:
        if kept.all() and not self.rebuild and segment.number not in self._holding:
            with self._open_reader() as reader:
                return stage.copy(reader, segment)
        members, recipe = [Member.of(segment, kept)], self._recode(recipe)
        return merge.write_segment(stage, merge.stream_rows(members, recipe, self._open_reader), recipe, members)

    def _write_tags(self, stage: Stage, shared: dict[int, Member]) -> tuple[list[SegmentMeta], list[SegmentMeta]]:
        """A tag's segments stay apart, and lose only the rows that nothing has. Return the entries for the `shared`
        ones, which the present uses too, and those of all."""
        kept = {number: member.mask() for number, member in shared.items()}
        for view in self._views:
            for member, segment in zip(view.members, view.segments, strict=True):
                kept[segment.number] = kept.get(segment.number, False) | member.mask()
        written: dict[int, SegmentMeta] = {}
        for view, recipe in zip(self._views, self._recipes, strict=True):
            rows = []
            for member, segment in zip(view.members, view.segments, strict=True):
                if segment.number not in written:
                    written[segment.number] = self._write_one(stage, segment, kept[segment.number], recipe)
                rows.append((written[segment.number], member.mask()[kept[segment.number]]))
            with self._open_reader() as reader:
                versions.stage_tag(stage, reader, view, rows)
        entries = []
        for number, member in shared.items():
            if (dead := ~member.mask()[kept[number]]).any():
                stage.deletions(written[number].number, None, np.packbits(dead, bitorder="little"))
            entries.append(written[number]._replace(deleted=int(np.count_nonzero(dead))))
        if self._tags:
            stage.set(values.TAGS, values.pack(self._tags))
        return entries, list(written.values())

    def _write_own(self, stage: Stage, own: Sequence[tuple[Segment, Member]]) -> list[SegmentMeta]:
        if self.is_merged and (len(own) > 1 or self.is_recoded):
            return merge.write(stage, [member for _, member in own], self._recode(self.recipe), self._open_reader)
        entries = []
        for segment, member in own:
            entries.append(self._write_one(stage, segment, member.mask(), self.recipe))
            progress.report("copying segments", len(entries), len(own))
        return entries

    def fill(self, stage: Stage) -> Manifest:
        files.require_room(stage.folder, self._size, self._doing)
        snapshot, version = self._snapshot, self._snapshot.manifest.version
        tagged = {segment.number for view in self._views for segment in view.segments if not self.is_recoded}
        pairs = list(zip(snapshot.segments, snapshot.members, strict=True))
        shared = {one.number: member for one, member in pairs if one.number in tagged and 2 * member.live >= one.count}
        entries, of_tags = self._write_tags(stage, shared)
        entries += self._write_own(stage, [pair for pair in pairs if pair[0].number not in shared])
        with self._open_reader() as reader:
            store.first_values(stage, self.recipe.codec.settings, self.fields, snapshot.notes(reader))
            lines = []
            if self.occasion:
                lines.append(
                    log.new_line(max(version, self.occasion.after) + 1, self.occasion.action, self.occasion.message)
                )
            log.copy(stage, reader, version, lines)
        present = Version(lines[0].version if lines else version, sum(member.live_size for member in snapshot.members))
        return Manifest(tuple(entries), id_type=snapshot.manifest.id_type, versions=(present,), tagged=tuple(of_tags))


def compact(
    writer: store.Writer,
    new_codec: NewCodec,
    codec: Codec,
    *,
    rebuild: bool,
    own_fields: Iterable[str] | None = None,
    occasion: Occasion | None = None,
) -> None:
    """Write the live rows with `codec`'s settings. With `own_fields`, other unused names may go."""
    copy = _Copy(writer.reader, writer.snapshot, new_codec, "compaction")
    with writer.reader() as reader:
        copy.fields = _list_fields(reader, writer.snapshot, own_fields)
    copy.rebuild, copy.is_merged, copy.occasion = rebuild and occasion is None, True, occasion
    if occasion is not None or codec.settings != copy.recipe.codec.settings:
        copy.recipe, copy.is_recoded = copy.recipe._replace(codec=codec, recode=codec.recode), True
    writer.replace_generation(copy.fill)


def _plan_copy(reader: Reader, snapshot: Snapshot, new_codec: NewCodec, doing: str) -> _Copy:
    return _Copy(lambda: contextlib.nullcontext(reader), snapshot, new_codec, doing)


def _create_copy(source: Path, target: Path, copy: _Copy) -> None:
    """`source` is a generation. The copy of a shard is that shard."""
    store.create(target, copy.fill, like=source)
    if (source.parent / MARKER).exists():
        Marker.read(source.parent).write(target)


def backup(reader: Reader, snapshot: Snapshot, new_codec: NewCodec, target: Path) -> None:
    if target.is_relative_to(reader.environment.folder.parent):
        raise InputError(f"the backup {target} must lie outside the database's folder")
    _create_copy(reader.environment.folder, target, _plan_copy(reader, snapshot, new_codec, "the backup"))


def _require_same_shard(reader: Reader, snapshot: Snapshot, target: Path) -> None:
    source = reader.environment.folder.parent
    theirs = Marker.read(source) if (source / MARKER).exists() else None
    try:
        ours = Marker.read(target) if (target / MARKER).exists() else None
    except CorruptionError:
        if theirs is None:
            raise
        return theirs.write(target)
    if theirs is None and ours is not None:  # before release 4, the backup of one shard did not say so
        some = (ids.decode(member.rows.ids(reader)) for member in snapshot.members)
        if all((ours.places_of(held) == ours.place).all() for held in some):
            return
    if ours != theirs:
        kind = "no shard" if theirs is None else f"the shard {theirs.place} of the collection {theirs.collection}"
        raise InputError(f"{source} is the backup of {kind}, and {target} is not that; rows would be lost")


def _require_same_layout(ours: Settings, theirs: Settings, backup: Path) -> None:
    """Open handles could not follow a change of these. Floats may come from a model of another length."""
    for name in ("kind", "packed", "metric", "precision", *["length"] * (ours["kind"] != "float")):
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"{backup} is no backup of this database: its {name} is {theirs.get(name)!r}, not {ours.get(name)!r}"
            )


def restore(reader: Reader, snapshot: Snapshot, new_codec: NewCodec, target: Path, timeout: float) -> None:
    """Make `target` hold what the reader sees. It may be damaged, or may not exist."""
    source = reader.environment.folder.parent
    if source.is_relative_to(target):
        raise InputError(f"the backup {source} must lie outside the database's folder")
    copy = _plan_copy(reader, snapshot, new_codec, "restoring")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return _create_copy(reader.environment.folder, target, copy)
    _require_same_shard(reader, snapshot, target)
    with contextlib.ExitStack() as stack:
        try:
            old = store.Store(target, readonly=False, immutable=False, timeout=timeout)
            stack.callback(old.close)
            if writer := None if old.check_structure() else stack.enter_context(old.writing()):
                with writer.reader() as own:
                    _require_same_layout(writer.snapshot.settings(own), copy.recipe.codec.settings, source)
        except CorruptionError:
            if not any(target.glob("gen-*")) and not (target / WITNESS).exists():
                raise
            writer = None
        copy.occasion = Occasion("restore", after=writer.snapshot.manifest.version if writer else 0)
        if writer:
            writer.replace_generation(copy.fill)
        else:
            store.replace_damaged(target, copy.fill, timeout, reader.environment.folder)

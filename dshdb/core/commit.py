"""Making a transaction durable: its rows, the small merges that are due, its version and its line in the log."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, list_bits
from dshdb.base.errors import InputError
from dshdb.core import merge
from dshdb.core.codec import CALIBRATION
from dshdb.core.transaction import Transaction
from dshdb.storage import log, values, versions
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Draft
from dshdb.storage.snapshot import Member
from dshdb.storage.stage import Stage
from dshdb.storage.values import Manifest, SegmentMeta, Version
from dshdb.storage.versions import NEVER, Lifetimes

_NO_ROWS = np.empty(0, np.int64)


class _Survivor(NamedTuple):
    """A stored segment, before and after the transaction."""

    entry: SegmentMeta
    before: Member
    after: Member
    removed: Array

    def preview(self, version: int) -> SegmentMeta:
        """Return its entry after the commit."""
        if not len(self.removed):
            return self.entry
        deaths = (*self.entry.deaths, (version, len(self.removed)))
        return self.entry._replace(deleted=self.after.deleted_count, deaths=deaths)

    def stage(self, stage: Stage, version: int) -> SegmentMeta:
        if self.after.deleted is not None and len(self.removed):
            stage.deletions(self.entry.number, self.before.deleted, self.after.deleted)
            versions.stage_deaths(stage, self.entry.number, version, self.removed)
        return self.preview(version)

    def read_lifetimes(self, reader: Reader, version: int) -> Lifetimes:
        lifetimes = Lifetimes.read(reader, self.before, self.entry)
        lifetimes.died[self.removed] = version
        return lifetimes


def _list_survivors(transaction: Transaction) -> list[_Survivor]:
    start, found = transaction.writer.snapshot, []
    now = {member.rows: member for member in transaction.snapshot.members}
    for entry, before in zip(start.manifest.entries, start.members, strict=True):
        after = now.get(before.rows) or Member.of(before.rows, np.zeros(entry.rows, bool))
        removed = _NO_ROWS
        if after is not before and after.deleted is not None:
            removed = list_bits(after.deleted if before.deleted is None else after.deleted ^ before.deleted)
        found.append(_Survivor(entry, before, after, removed))
    return found


def _count_rows(reader: Reader, survivors: Sequence[_Survivor], drafts: Sequence[Member]) -> tuple[int, int, int]:
    """Return how many were added, replaced and removed."""
    gone = [one for one in survivors if len(one.removed)]
    replaced = 0
    if gone and drafts:
        old_ids = {id for one in gone for id in one.before.rows.ids(reader).some(one.removed)}
        replaced = sum(len(old_ids.intersection(one.list_ids(reader).tolist())) for one in drafts)
    return sum(one.live for one in drafts) - replaced, replaced, sum(len(one.removed) for one in gone) - replaced


def _add_version(start: Manifest, transaction: Transaction, survivors: Sequence[_Survivor]) -> tuple[Version, ...]:
    removed = sum(one.before.live_size - one.after.live_size for one in survivors)
    size = sum(member.live_size for member in transaction.snapshot.members)
    earlier = start.versions or (Version(0, sum(one.before.live_size for one in survivors)),)
    return versions.choose_kept([*earlier, Version(start.version + 1, size, removed)])


def _write_rows(
    stage: Stage, transaction: Transaction, manifest: Manifest, survivors: Sequence[_Survivor], drafts: list[Member]
) -> list[SegmentMeta]:
    """Stage the deletions and the new rows, and merge what takes not much longer than writing those."""
    version, oldest, writer = manifest.version, manifest.list_recent().start, transaction.writer
    with writer.reader() as reader:
        recipe = merge.SegmentRecipe.read(reader, transaction.snapshot, transaction.codec)
    merged = merge.choose_inline(manifest, [one.preview(version) for one in survivors], drafts, recipe.codec.engine)
    entries = [one.stage(stage, version) for one in survivors if one.entry.number not in merged]
    sources = [one for one in survivors if one.entry.number in merged]
    if not sources:
        written = merge.write(stage, drafts, recipe, writer.reader)
        return entries + [entry._replace(births=((version, 0, entry.rows),)) for entry in written]
    with writer.reader() as reader:
        lifetimes = [one.read_lifetimes(reader, version) for one in sources]
    lifetimes += [Lifetimes(np.full(one.rows.count, version), one.mask() * NEVER) for one in drafts]
    kept = merge.select_kept([*(one.before for one in sources), *drafts], lifetimes, oldest)
    return entries + merge.carry_over(stage, merge.write(stage, kept, recipe, writer.reader), kept, lifetimes, oldest)


def commit(transaction: Transaction) -> Manifest:
    """Return the manifest afterwards. A change that only notes something makes no version."""
    writer, snapshot, start = transaction.writer, transaction.snapshot, transaction.writer.snapshot
    if snapshot is start:
        return start.manifest
    survivors = _list_survivors(transaction)
    drafts = [member for member in snapshot.members if isinstance(member.rows, Draft)]
    with writer.reader() as reader:
        known, old_notes = start.fields(reader), start.notes(reader)
        counts = _count_rows(reader, survivors, drafts)
    if len(fields := known | snapshot.new_fields) > limits.FIELDS:
        raise InputError(f"the metadata would have over {limits.FIELDS:,} different top-level fields")
    notes = {name: note for name, note in (old_notes | snapshot.new_notes).items() if note is not None}
    is_version = any(counts) or notes.get(CALIBRATION) != old_notes.get(CALIBRATION)
    if is_version:
        writer.raise_format()
    with writer.staging() as stage:
        manifest = writer.drop_dead_merges(snapshot.manifest)._replace(retiring=False)
        if fields != known:
            stage.set(values.FIELDS, values.pack(sorted(fields)))
        if snapshot.new_notes:
            stage.set(values.NOTES, values.pack(notes))
        if is_version:
            manifest = manifest._replace(versions=_add_version(start.manifest, transaction, survivors))
            oldest = manifest.list_recent().start
            entries = [*_write_rows(stage, transaction, manifest, survivors, drafts), *manifest.buried]
            manifest = manifest.with_segments([versions.expire(stage, entry, oldest) for entry in entries])
            stage.drop(values.OLD_NOTES, values.version_key(values.OLD_NOTES, oldest + 1))
            if snapshot.new_notes:
                stage.set(values.version_key(values.OLD_NOTES, manifest.version), values.pack(old_notes))
            with writer.reader() as reader:
                action = ", ".join(transaction.actions)
                log.append(stage, reader, log.new_line(manifest.version, action, transaction.message, counts))
        stage.publish(manifest)
    return manifest

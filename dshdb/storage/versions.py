"""Earlier versions of a database.

A recent version is a selection from today's segments, which note when their rows came and went. So it costs only the
rows that have gone since, whatever has been merged. A tag keeps the very segments of its version, with their indexes,
so that its searches give what they gave.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.storage import values
from dshdb.storage.reader import Reader
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Notes, Snapshot
from dshdb.storage.stage import Stage
from dshdb.storage.values import Manifest, SegmentMeta, Version

KEPT = 20  # versions before the present one
# Fewer are kept if the rows that only they hold outweigh both this and the largest of them by half.
_HELD_BYTES = 1 << 30
NEVER = (1 << 63) - 1


class Lifetimes(NamedTuple):
    """For each row of a segment, the first version that has it and the first that has it no more. 0 is long ago."""

    born: Array
    died: Array

    @staticmethod
    def read(reader: Reader, member: Member, entry: SegmentMeta) -> "Lifetimes":
        born, died = np.zeros(entry.rows, np.int64), member.mask() * NEVER
        for version, first, end in entry.births:
            born[first:end] = version
        for version, _ in entry.deaths:
            died[cast(Segment, member.rows).read_deaths(reader, version)] = version
        return Lifetimes(born, died)

    def stage(self, stage: Stage, entry: SegmentMeta, oldest: int) -> SegmentMeta:
        """Give a new segment these lifetimes, as far as versions from `oldest` on need them."""
        bounds = [0, *(np.flatnonzero(self.born[1:] != self.born[:-1]) + 1).tolist(), entry.rows]
        runs = zip(self.born[bounds[:-1]].tolist(), bounds, bounds[1:], strict=False)
        dead, deaths = np.flatnonzero(self.died != NEVER), []
        if len(dead):
            stage.deletions(entry.number, None, np.packbits(self.died != NEVER, bitorder="little"))
            for version in sorted(set(self.died[dead].tolist())):
                if version > oldest:
                    deaths.append(stage_deaths(stage, entry.number, version, dead[self.died[dead] == version]))
        births = tuple(run for run in runs if run[0] > oldest)
        return entry._replace(deleted=len(dead), births=births, deaths=tuple(deaths))


def stage_deaths(stage: Stage, number: int, version: int, rows: Array) -> tuple[int, int]:
    stage.set(values.deaths_key(number, version), rows.astype("<u4").tobytes())
    return version, len(rows)


def choose_kept(versions: Sequence[Version]) -> tuple[Version, ...]:
    """Return the last versions, oldest first. The one before the present always stays."""
    kept = tuple(versions[-KEPT - 1 :])
    while len(kept) > 2 and sum(one.removed for one in kept[1:]) > max(_HELD_BYTES, *(1.5 * one.size for one in kept)):
        kept = kept[1:]
    return kept


def expire(stage: Stage, entry: SegmentMeta, oldest: int) -> SegmentMeta:
    """Forget what only versions before `oldest` needed."""
    if all(change[0] > oldest for change in (*entry.births, *entry.deaths[:1])):
        return entry
    for version, _ in entry.deaths:
        if version <= oldest:
            stage.drop(values.deaths_key(entry.number, version))
    births, deaths = (tuple(one for one in some if one[0] > oldest) for some in (entry.births, entry.deaths))
    return SegmentMeta(*entry[:5], births, deaths)  # type: ignore[arg-type]


def list_segments(head: Snapshot) -> list[tuple[Member, SegmentMeta]]:
    """Return all that have rows of a recent version."""
    return [(head.stored[entry.number], entry) for entry in head.manifest.entries + head.manifest.buried]


def read_tags(reader: Reader) -> dict[str, int]:
    stored = reader.find(values.TAGS)
    return {} if stored is None else dict(values.unpack(stored))


def resolve(reader: Reader, head: Snapshot, at: object) -> int:
    """Return the number of a version that is kept, given as that or as a tag."""
    tags, recent = read_tags(reader), head.manifest.list_recent()
    if isinstance(at, str):
        if at not in tags:
            raise InputError(f"there is no tag {at!r}; the tags are: {', '.join(tags) or 'none'}")
        return tags[at]
    if isinstance(at, bool) or not isinstance(at, int | np.integer):
        raise InputError(f"a version is given by its number or by a tag, not by {at!r}")
    if at not in recent and at not in tags.values():
        if not 0 <= at < recent.start:
            raise InputError(f"version {at} does not exist; the last is {recent[-1]}")
        raise InputError(
            f"version {at} is no longer kept, but only those from {recent[0]} on and those with a tag; "
            f"a version ends {KEPT} commits later, or with a compaction"
        )
    return int(at)


class _TagRecord(NamedTuple):
    manifest: bytes
    deletions: list[bytes]  # each segment's bitmap, compressed
    settings: dict[str, Any]
    fields: list[str]
    notes: Notes


def stage_tag(stage: Stage, reader: Reader, view: Snapshot, rows: Sequence[tuple[SegmentMeta, Array]]) -> None:
    """Store a version, whose rows are now those that these masks choose from these segments."""
    entries = tuple(one.whole()._replace(deleted=one.rows - int(np.count_nonzero(mask))) for one, mask in rows)
    manifest = Manifest(entries, id_type=view.manifest.id_type, versions=(Version(view.manifest.version),))
    deletions = [zlib.compress(np.packbits(~mask, bitorder="little").tobytes(), 1) for _, mask in rows]
    record = _TagRecord(
        manifest.pack(), deletions, view.settings(reader), sorted(view.fields(reader)), view.notes(reader)
    )
    stage.set(values.version_key(values.TAG, manifest.version), values.pack(record))


def _read_record(reader: Reader, version: int) -> _TagRecord:
    return _TagRecord(*values.unpack(reader.get(values.version_key(values.TAG, version))))


def list_tagged(reader: Reader, version: int) -> list[SegmentMeta]:
    return [entry.whole() for entry in Manifest.unpack(_read_record(reader, version).manifest).entries]


def _load_tagged(reader: Reader, head: Snapshot, version: int) -> Snapshot:
    record = _read_record(reader, version)
    manifest, members = Manifest.unpack(record.manifest), []
    for entry, bitmap in zip(manifest.entries, record.deletions, strict=True):
        deleted = np.frombuffer(zlib.decompress(bitmap), np.uint8) if entry.deleted else None
        members.append(Member(head.stored[entry.number].rows, deleted, entry.deleted))
    own = {values.SETTINGS: record.settings, values.FIELDS: record.fields, values.NOTES: record.notes}
    return head.with_version(manifest, members, own)


def _load_recent(reader: Reader, head: Snapshot, version: int) -> Snapshot:
    members, entries = [], []
    for member, entry in list_segments(head):
        if any(change[0] > version for change in (*entry.births, *entry.deaths)):
            born, died = Lifetimes.read(reader, member, entry)
            member = Member.of(member.rows, (born <= version) & (version < died))
        if member.live:
            members.append(member)
            entries.append(entry._replace(deleted=member.deleted_count))
    later = (key for key in reader.keys(values.OLD_NOTES) if key > values.version_key(values.OLD_NOTES, version))
    own = {values.NOTES: values.unpack(reader.get(key))} if (key := next(later, None)) else {}
    manifest = Manifest(tuple(entries), id_type=head.manifest.id_type, versions=(Version(version),))
    return head.with_version(manifest, members, own)


def load(reader: Reader, head: Snapshot, at: object) -> Snapshot:
    """Load a version that is given as for `resolve`. `head` is the last commit."""
    version = resolve(reader, head, at)
    return (_load_tagged if version in read_tags(reader).values() else _load_recent)(reader, head, version)


def load_tags(reader: Reader, head: Snapshot) -> list[Snapshot]:
    return [_load_tagged(reader, head, version) for version in sorted(set(read_tags(reader).values()))]

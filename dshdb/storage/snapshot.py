"""The rows of a database at one commit."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.storage import ids, packed, values
from dshdb.storage.pages import PAGE_ROWS, STRIPE_ROWS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, Cache, SegmentRows
from dshdb.storage.segment import Segment
from dshdb.storage.values import Manifest, SegmentMeta

Notes = dict[str, Any]

_BATCH_BYTES = 1 << 23
_CACHED_FILTERS = 16


class Member:
    """A run of rows, and which of them are deleted. Immutable: deleting makes a new member."""

    def __init__(self, rows: SegmentRows, deleted: Array | None = None, deleted_count: int = 0) -> None:
        self.rows = rows
        self.deleted = deleted
        self.deleted_count = deleted_count
        self.cache = Cache(_CACHED_FILTERS)
        self.live_bits: Array | None = None  # as filters need them, once one has

    @staticmethod
    def of(rows: SegmentRows, is_live: Array) -> "Member":
        count = rows.count - int(np.count_nonzero(is_live))
        return Member(rows, np.packbits(~is_live, bitorder="little") if count else None, count)

    @property
    def live(self) -> int:
        return self.rows.count - self.deleted_count

    @property
    def live_size(self) -> int:
        return self.rows.size * self.live // self.rows.count

    def mask(self, first: int = 0, end: int | None = None) -> Array:
        """True for the live rows from `first`, a multiple of 8, up to `end`."""
        count = min(self.rows.count, end or self.rows.count) - first
        if self.deleted is None:
            return np.ones(count, bool)
        return np.asarray(np.unpackbits(self.deleted[first // 8 :], count=count, bitorder="little") == 0)

    def without(self, rows: Array) -> "Member":
        """This member after deleting some distinct live rows."""
        deleted = np.zeros(-(-self.rows.count // 8), np.uint8) if self.deleted is None else self.deleted.copy()
        packed.set_bits(deleted, rows.astype(np.int64))
        return Member(self.rows, deleted, self.deleted_count + len(rows))

    def list_ids(self, reader: Reader) -> Ragged:
        return self.rows.ids(reader) if self.deleted is None else self.rows.ids(reader).keep(self.mask())

    def spans(self) -> Iterator[tuple[int, int]]:
        """Ranges of rows that are small enough to hold in memory."""
        pages = _BATCH_BYTES * self.rows.count // (max(self.rows.size, 1) * PAGE_ROWS)
        step = min(max(pages * PAGE_ROWS, 8), 4 * STRIPE_ROWS)
        return ((first, first + step) for first in range(0, self.rows.count, step))

    def live_batch(self, reader: Reader, first: int, end: int) -> Batch:
        batch = self.rows.batch(reader, first, end)
        return batch if self.deleted is None else batch.keep(self.mask(first, end))


def _follow_deletions(reader: Reader, segment: Segment, entry: SegmentMeta, earlier: Member | None) -> Member:
    """If only the last commit to touch a segment is new, its list of rows spares reading the whole bitmap."""
    if earlier and entry.deaths:
        version, count = entry.deaths[-1]
        if earlier.deleted_count + count == entry.deleted:
            return earlier.without(segment.read_deaths(reader, version))
    return Member(segment, segment.deletions(reader, entry.deleted), entry.deleted)


class Located(NamedTuple):
    """Wanted ids that one member holds."""

    member: int
    places: Array
    rows: Array


class Snapshot:
    def __init__(
        self, manifest: Manifest, members: Sequence[Member], commit: int = -1, own: dict[bytes, Any] | None = None
    ) -> None:
        self._own = own or {}  # the settings, fields or notes of an earlier version, by their keys
        self.manifest = manifest
        self.members = members
        self.commit = commit
        self.stored: dict[int, Member] = {}  # the segments of all kept versions, by their numbers
        self.new_fields: set[str] = set()  # those that an open transaction brings
        self.new_notes: Notes = {}
        self.cache = Cache(2 * _CACHED_FILTERS)

    @staticmethod
    def load(reader: Reader, earlier: "Snapshot | None") -> "Snapshot":
        """Load what `reader` sees. Segments that `earlier` has too keep their caches."""
        manifest = Manifest.unpack(bytes(reader.get(values.MANIFEST)))
        known = earlier.stored if earlier else {}
        stored = {}
        for entry in (*manifest.entries, *manifest.buried, *manifest.tagged):
            if entry.number in stored:
                continue
            member = known.get(entry.number)
            segment = member.rows if member else None
            if not isinstance(segment, Segment) or segment.damage:
                member = None
                segment = Segment(reader.environment.folder, entry)
            if member is None or member.deleted_count != entry.deleted:
                member = _follow_deletions(reader, segment, entry, member)
            stored[entry.number] = member
        snapshot = Snapshot(manifest, [stored[entry.number] for entry in manifest.entries], reader.commit)
        snapshot.stored = stored
        return snapshot

    def with_version(self, manifest: Manifest, members: Sequence[Member], own: dict[bytes, Any]) -> "Snapshot":
        snapshot = Snapshot(manifest, members, self.commit, own)
        snapshot.stored = self.stored
        return snapshot

    @property
    def segments(self) -> list[Segment]:
        return [member.rows for member in self.members if isinstance(member.rows, Segment)]

    def __len__(self) -> int:
        return sum(member.live for member in self.members)

    def _read(self, reader: Reader, key: bytes) -> Any:
        if key in self._own:
            return self._own[key]
        stored = reader.find(key) if key == values.NOTES else reader.get(key)
        return {} if stored is None else values.unpack(stored)

    def settings(self, reader: Reader) -> dict[str, Any]:
        return dict(self._read(reader, values.SETTINGS))

    def fields(self, reader: Reader) -> frozenset[str]:
        """Every metadata field that a row ever had."""
        stored = self.cache.get(reader, "fields", lambda: frozenset[str](self._read(reader, values.FIELDS)))
        return stored | self.new_fields if self.new_fields else stored

    def notes(self, reader: Reader) -> Notes:
        """Return what the layers above keep with a database, besides its settings. Any commit can change it."""
        return self.cache.get(reader, "notes", lambda: dict(self._read(reader, values.NOTES))) | self.new_notes

    def find(self, reader: Reader, id: object) -> tuple[SegmentRows, int] | None:
        """Find the live row with this one id."""
        if (wanted := ids.encode_one(id, self.manifest.id_type)) is not None:
            for member in self.members:
                for row in member.rows.open_lookup(reader).list_rows(wanted):
                    if member.deleted is None or not member.deleted.item(row >> 3) >> (row & 7) & 1:
                        return member.rows, row
        return None

    def locate(self, reader: Reader, wanted: Ragged) -> Iterator[Located]:
        """Find the live rows with these ids."""
        if ids.type_of(wanted) != self.manifest.id_type:
            return
        hashes = ids.hash_ids(wanted)
        for number, member in enumerate(self.members):
            places, rows = ids.matches(wanted, hashes, member.rows.ids(reader), member.rows.lookup(reader))
            if not len(rows):
                continue
            if member.deleted is not None:
                live = (member.deleted[rows >> 3] >> (rows & 7)) & 1 == 0
                places, rows = places[live], rows[live]
            if len(rows):
                yield Located(number, places.astype(np.int64), rows.astype(np.int64))

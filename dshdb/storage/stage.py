"""Writing segments. Nothing refers to them until `publish` commits a manifest that does."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import StorageError
from dshdb.storage import block, ids, pages, values
from dshdb.storage.environment import Environment, KeyRange
from dshdb.storage.pages import PAGE_ROWS, STRIPE_ROWS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, Shape, no_metadata
from dshdb.storage.segment import DELETION_PAGE, Segment, SegmentInfo, Stripe
from dshdb.storage.values import Manifest, SegmentMeta

# Records in; the shape of the posting lists and their named parts out.
Indexer = Callable[[Ragged], tuple[Shape | None, Iterable[tuple[str, Array]]]]

# A large change goes in commits of this size, each of which can be tried again. Larger ones outgrow the memory that
# malloc keeps for reuse, and page faults then slow a bulk load by a sixth.
_COMMIT_BYTES = 1 << 23
_STRIPE_BYTES = 1 << 23


class Stage:
    """A change in the making. Its caller holds the writer lock, or has claimed the `numbers` for its segments."""

    def __init__(self, environment: Environment, base: Manifest | None, numbers: range | None = None) -> None:
        """`base` is the manifest that the change is built on. A new generation has none, nor has a merge."""
        self._environment = environment
        self.folder = environment.folder
        self._base = base
        self._numbers = numbers or range((base or Manifest()).next_segment, sys.maxsize)
        self._next = self._numbers.start
        self._puts: dict[bytes, bytes] = {}
        self._held = 0
        self._sizes: Counter[str] = Counter()
        self._final: dict[bytes, bytes] = {}  # keys that readers see, and so must change with the manifest
        self._drops: list[KeyRange] = []

    def put(self, name: str, content: bytes | memoryview | Array, number: int | None = None) -> None:
        """Store a part of the segment that is being written, or one of another that nothing refers to yet."""
        if self._next not in self._numbers:
            raise StorageError("a merge needs more segments than it has claimed")
        key = values.segment_key(number or self._next, name)
        self._puts[key] = value = values.with_crc(key, content)
        self._held += len(value)
        self._sizes[name.partition(".")[0]] += len(value)
        if self._held >= _COMMIT_BYTES:
            self.flush()

    def flush(self) -> None:
        self._environment.write(self._puts, base=self._base)
        self._puts = {}
        self._held = 0

    def set(self, key: bytes, content: bytes) -> None:
        self._final[key] = values.with_crc(key, content)

    def drop(self, key: bytes, end: bytes | None = None) -> None:
        """Remove a key, or all up to `end`."""
        self._drops.append((key, end or key + b"\0"))

    def reserve(self, count: int) -> int:
        """Set some numbers of segments aside, and return the first."""
        self._next += count
        return self._next - count

    def segment(self, batches: Iterable[Batch], indexer: Indexer) -> SegmentMeta:
        """Stream at least one row into a new segment."""
        self._sizes.clear()
        id_parts = []
        record_sizes = []
        width = 0
        stripes = _Stripes(self.put)
        with closing(block.BlockWriter(block.path_of(self._environment.folder, self._next))) as writer:
            for batch in batches:
                id_parts.append(batch.ids)
                writer.append(batch.records.data)
                if not (width := batch.records.width):
                    record_sizes.append(batch.records.sizes())
                stripes.append(batch.metadata)
            data, in_block = writer.finish()
        stripes.flush()
        if any(slot >= 0 for stripe in stripes.written for slot in stripe.columns.values()):
            self.put("column.nested", values.pack(sorted(stripes.nested)))
        records = Ragged(data, None if width else offsets_of(np.concatenate(record_sizes)), width)
        if in_block:
            self.put("records.checksums", block.checksums(data))
        else:
            self.put("records", data)
        if records.offsets is not None:
            self.put("records.offsets", records.offsets)
        text_ids = self._put_ids(Ragged.join(id_parts))
        id_parts.clear()
        size = len(data) + self._sizes["ids"] + self._sizes["metadata"]
        shape, parts = indexer(records)
        for name, part in parts:
            self.put(f"index.{name}", part)
        self.put("head", values.pack(SegmentInfo(text_ids, width, stripes.written, shape, dict(self._sizes))))
        self._next += 1
        return SegmentMeta(self._next - 1, len(records), 0, size, len(data) if in_block else 0)

    def _put_ids(self, row_ids: Ragged) -> bool:
        self.put("ids", row_ids.data)
        self.put("ids.lookup", ids.lookup_table(row_ids))
        if row_ids.offsets is not None:
            self.put("ids.offsets", row_ids.offsets)
        return row_ids.offsets is not None

    def copy(self, reader: Reader, segment: Segment) -> SegmentMeta:
        """Take a segment of another generation or database with all its rows, checking its checksums."""
        for key in reader.keys(values.segment_key(segment.number)):
            if not key[9:].startswith((b"deleted.", b"died.")):
                self.put(key[9:].decode(), reader.get(key))
        if segment.block_size:
            data = segment.checked_records(reader, 0, segment.count).data
            with closing(block.BlockWriter(block.path_of(self._environment.folder, self._next), 0)) as writer:
                for start in range(0, len(data), _COMMIT_BYTES):
                    writer.append(data[start : start + _COMMIT_BYTES])
                writer.finish()
        self._next += 1
        return SegmentMeta(self._next - 1, segment.count, 0, segment.size, segment.block_size)

    def deletions(self, number: int, before: Array | None, after: Array) -> None:
        changed = np.flatnonzero(after if before is None else after != before)
        for page in set((changed // DELETION_PAGE).tolist()):
            content = after[page * DELETION_PAGE :][:DELETION_PAGE].tobytes()
            self.set(values.segment_key(number, f"deleted.{page:06d}"), content)

    def publish(self, manifest: Manifest) -> None:
        self.set(values.MANIFEST, manifest._replace(next_segment=self._next).pack())
        for number in (self._base or manifest).list_numbers() - manifest.list_numbers():
            self.drop(values.segment_key(number), values.segment_key(number + 1))
        self._environment.write(self._puts | self._final, self._drops, self._base)


class _Stripes:
    """Cuts a stream of metadata into stripes, and writes the pages and columns of those that hold any."""

    def __init__(self, put: Callable[[str, bytes], None]) -> None:
        self._put = put
        self._held: list[Ragged] = []
        self._rows = self._bytes = self._first = self._columns = 0
        self.nested: set[str] = set()
        self.written: list[Stripe] = []

    def append(self, rows: Ragged) -> None:
        self._held.append(rows)
        self._rows += len(rows)
        self._bytes += len(rows.data)
        while self._rows >= STRIPE_ROWS or (self._bytes >= _STRIPE_BYTES and self._rows >= PAGE_ROWS):
            self.flush(min(STRIPE_ROWS, self._rows // PAGE_ROWS * PAGE_ROWS))

    def flush(self, count: int = STRIPE_ROWS) -> None:
        count = min(count, self._rows)
        whole = Ragged.join(self._held) if self._bytes else no_metadata(self._rows)
        rows, rest = whole.slice(0, count), whole.slice(count, self._rows)
        self._held, self._rows, self._bytes = [rest], len(rest), len(rest.data)
        if len(rows.data):
            for start in range(0, count, PAGE_ROWS):
                page = (self._first + start) // PAGE_ROWS
                self._put(f"metadata.{page:06d}", pages.pack_page(rows.slice(start, start + PAGE_ROWS)))
            slots = {}
            columns = pages.pack_columns(rows)
            self.nested |= columns.nested
            for field, column in columns.packed.items():
                slots[field] = -1 if column is None else self._columns
                if column is not None:
                    self._put(f"column.{self._columns:06d}", column)
                    self._columns += 1
            self.written.append(Stripe(self._first, self._first + count, slots))
        self._first += count

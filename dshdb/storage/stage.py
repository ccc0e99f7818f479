"""Writing segments. Nothing refers to them until `publish` commits a manifest that does."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.storage import block, ids, pages, values
from dshdb.storage.environment import Environment
from dshdb.storage.pages import PAGE_ROWS, STRIPE_ROWS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, Shape
from dshdb.storage.segment import DELETION_PAGE, Segment, SegmentInfo, Stripe
from dshdb.storage.values import Manifest, SegmentMeta

# Records in; the shape of the posting lists and their named parts out.
Indexer = Callable[[Ragged], tuple[Shape | None, Iterable[tuple[str, Array]]]]

# A large change goes in commits of this size, each of which can be tried again. Larger ones outgrow the memory that
# malloc keeps for reuse, and page faults then slow a bulk load by a sixth.
_COMMIT_BYTES = 1 << 23
_STRIPE_BYTES = 1 << 23


class Stage:
    """A change in the making. Its caller holds the writer lock."""

    def __init__(self, environment: Environment, base: Manifest | None) -> None:
        """`base` is the manifest that the change is built on; a new generation has none."""
        self._environment = environment
        self.folder = environment.folder
        self._base = base
        self._next = (base or Manifest()).next_segment
        self._puts: dict[bytes, bytes] = {}
        self._held = 0
        self._sizes: Counter[str] = Counter()
        self._final: dict[bytes, bytes] = {}  # keys that readers see, and so must change with the manifest

    def _put(self, name: str, content: bytes | memoryview | Array) -> None:
        key = values.segment_key(self._next, name)
        self._puts[key] = value = values.with_crc(key, content)
        self._held += len(value)
        self._sizes[name.partition(".")[0]] += len(value)
        if self._held >= _COMMIT_BYTES:
            self._environment.write(self._puts, base=self._base)
            self._puts = {}
            self._held = 0

    def set(self, key: bytes, content: bytes) -> None:
        self._final[key] = values.with_crc(key, content)

    def segment(self, batches: Iterable[Batch], indexer: Indexer) -> SegmentMeta:
        """Stream at least one row into a new segment."""
        self._sizes.clear()
        id_parts = []
        record_sizes = []
        width = 0
        stripes = _Stripes(self._put)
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
            self._put("column.nested", values.pack(sorted(stripes.nested)))
        records = Ragged(data, None if width else offsets_of(np.concatenate(record_sizes)), width)
        if in_block:
            self._put("records.checksums", block.checksums(data))
        else:
            self._put("records", data)
        if records.offsets is not None:
            self._put("records.offsets", records.offsets)
        text_ids = self._put_ids(Ragged.join(id_parts))
        id_parts.clear()
        size = len(data) + self._sizes["ids"] + self._sizes["metadata"]
        shape, parts = indexer(records)
        for name, part in parts:
            self._put(f"index.{name}", part)
        self._put("head", values.pack(SegmentInfo(text_ids, width, stripes.written, shape, dict(self._sizes))))
        self._next += 1
        return SegmentMeta(self._next - 1, len(records), 0, size, len(data) if in_block else 0)

    def _put_ids(self, row_ids: Ragged) -> bool:
        self._put("ids", row_ids.data)
        self._put("ids.lookup", ids.lookup_table(row_ids))
        if row_ids.offsets is not None:
            self._put("ids.offsets", row_ids.offsets)
        return row_ids.offsets is not None

    def copy(self, reader: Reader, segment: Segment, entry: SegmentMeta) -> SegmentMeta:
        """Take a segment of another generation or database as it is, checking all its checksums."""
        for key in reader.keys(values.segment_key(segment.number)):
            self._put(key[9:].decode(), reader.get(key))
        if segment.block_size:
            data = segment.checked_records(reader, 0, segment.count).data
            with closing(block.BlockWriter(block.path_of(self._environment.folder, self._next), 0)) as writer:
                for start in range(0, len(data), _COMMIT_BYTES):
                    writer.append(data[start : start + _COMMIT_BYTES])
                writer.finish()
        self._next += 1
        return entry._replace(number=self._next - 1)

    def deletions(self, number: int, before: Array | None, after: Array) -> None:
        changed = np.flatnonzero(after if before is None else after != before)
        for page in set((changed // DELETION_PAGE).tolist()):
            content = after[page * DELETION_PAGE :][:DELETION_PAGE].tobytes()
            self.set(values.segment_key(number, f"deleted.{page:06d}"), content)

    def publish(self, manifest: Manifest, dropped: Iterable[int] = ()) -> None:
        self.set(values.MANIFEST, manifest._replace(next_segment=self._next).pack())
        drops = [(values.segment_key(number), values.segment_key(number + 1)) for number in dropped]
        self._environment.write(self._puts | self._final, drops, self._base)


class _Stripes:
    """Cuts a stream of metadata into stripes, and writes the pages and columns of those that hold any."""

    def __init__(self, put: Callable[[str, bytes], None]) -> None:
        self._put = put
        self._held: list[bytes] = []
        self._bytes = 0
        self._first = 0
        self._columns = 0
        self.nested: set[str] = set()
        self.written: list[Stripe] = []

    def append(self, rows: Ragged) -> None:
        self._held += rows.tolist() if len(rows.data) else [b""] * len(rows)
        self._bytes += len(rows.data)
        while len(self._held) >= STRIPE_ROWS or (self._bytes >= _STRIPE_BYTES and len(self._held) >= PAGE_ROWS):
            self.flush(min(STRIPE_ROWS, len(self._held) // PAGE_ROWS * PAGE_ROWS))

    def flush(self, count: int = STRIPE_ROWS) -> None:
        rows = self._held[:count]
        self._held = self._held[count:]
        if self._bytes and any(rows):
            for start in range(0, len(rows), PAGE_ROWS):
                page = (self._first + start) // PAGE_ROWS
                self._put(f"metadata.{page:06d}", pages.pack_page(rows[start : start + PAGE_ROWS]))
            slots = {}
            columns = pages.pack_columns(rows)
            self.nested |= columns.nested
            for field, column in columns.packed.items():
                slots[field] = -1 if column is None else self._columns
                if column is not None:
                    self._put(f"column.{self._columns:06d}", column)
                    self._columns += 1
            self.written.append(Stripe(self._first, self._first + len(rows), slots))
            self._bytes -= sum(map(len, rows))
        self._first += len(rows)

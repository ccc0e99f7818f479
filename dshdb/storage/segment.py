"""Reading a published segment. Each part is loaded, and its checksum checked, when it is first needed."""

import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import CorruptionError
from dshdb.base.metadata import decode, list_roots
from dshdb.storage import block, values
from dshdb.storage.pages import PAGE_ROWS, Column, Columns, join_pages, may_nest
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, SegmentRows, Shape, no_metadata
from dshdb.storage.values import SegmentMeta

DELETION_PAGE = 1920  # bytes of a deletion bitmap under one key, so that a delete rewrites little
_CHECKED_AHEAD = 1 << 28  # bytes of rows. Of a larger segment, only those that searches use need to be in memory.
# A column's distinct values are Python objects. Beyond this many in the process, large columns are not cached.
_CACHED_VALUES, _FEW_VALUES = 3_000_000, 20_000
_segments: "weakref.WeakValueDictionary[int, Segment]" = weakref.WeakValueDictionary()


class Stripe(NamedTuple):
    """Rows that have metadata."""

    first: int
    end: int
    columns: dict[str, int]  # the number of each field's; -1 if it is not stored


class SegmentInfo(NamedTuple):
    """What a segment says about itself."""

    text_ids: bool
    width: int  # of a record; 0 if they differ
    stripes: list[Stripe]
    shape: Shape | None
    sizes: dict[str, int]  # bytes by kind of part


class Segment(SegmentRows):
    def __init__(self, folder: Path, entry: SegmentMeta) -> None:
        super().__init__(entry.rows, entry.size)
        self.number = entry.number
        self._cached_values: dict[str, int] = {}  # by field: the distinct values of its columns
        _segments[id(self)] = self
        self.block_size = entry.block_size
        self.path = block.path_of(folder, entry.number)
        self.unchecked = np.ones(-(-entry.block_size // block.CHUNK), np.uint8)
        self.is_checked = False  # whether `check_ahead` is done
        self._unchecked_parts: list[bytes] | None = None
        # The file is mapped at once, because a merge in another process may remove it at any time.
        self.damage: str | None = None
        try:
            self._block = block.load(self.path, entry.block_size) if entry.block_size else None
        except CorruptionError as error:
            self.damage = str(error)

    def part(self, reader: Reader, name: str) -> memoryview:
        return self.cache.get(reader, name, lambda: reader.get(values.segment_key(self.number, name)))

    def _array(self, reader: Reader, name: str, dtype: str) -> Array:
        return np.frombuffer(self.part(reader, name), dtype)

    def head(self, reader: Reader) -> SegmentInfo:
        def load() -> SegmentInfo:
            head = SegmentInfo(*values.unpack(self.part(reader, "head")))
            return head._replace(stripes=[Stripe(*stripe) for stripe in head.stripes])

        return self.cache.get(reader, SegmentInfo, load)

    def ids(self, reader: Reader) -> Ragged:
        def load() -> Ragged:
            data = self._array(reader, "ids", "u1")
            if self.head(reader).text_ids:
                return Ragged(data, self._array(reader, "ids.offsets", "<i8"))
            return Ragged(data, None, 8)

        return self.cache.get(reader, "all ids", load)

    def find_part(self, reader: Reader, name: str) -> memoryview | None:
        return self.cache.get(reader, name, lambda: reader.find(values.segment_key(self.number, name)))

    def lookup(self, reader: Reader) -> Array:
        return self._array(reader, "ids.lookup", "<u8")

    def records(self, reader: Reader) -> Ragged:
        def load() -> Ragged:
            if self.damage:
                raise CorruptionError(self.damage)
            data = self._array(reader, "records", "u1") if self._block is None else self._block
            width = self.head(reader).width
            return Ragged(data, None if width else self._array(reader, "records.offsets", "<i8"), width)

        return self.cache.get(reader, "all records", load)

    def record(self, reader: Reader, row: int) -> Array:
        records = self.records(reader)
        start, end = records.start(row), records.start(row + 1)
        if self._block is not None:
            for chunk in range(start // block.CHUNK, (end - 1) // block.CHUNK + 1):
                if self.unchecked.item(chunk):
                    self.check_chunks(reader, np.array([chunk]))
        return records.data[start:end]

    def checked_records(self, reader: Reader, first: int, end: int) -> Ragged:
        """Return records with their checksums checked. They stay valid after the reader closes."""
        records = self.records(reader)
        if self._block is None:
            return _copy(records.slice(first, end))
        sums = self._array(reader, "records.checksums", "<u4")
        block.check(self.path, self._block, sums, records.start(first), records.start(end))
        return records.slice(first, end)

    def check_chunks(self, reader: Reader, chunks: Array) -> None:
        if self._block is not None:
            sums = self._array(reader, "records.checksums", "<u4")
            for chunk in chunks.tolist():
                block.check(self.path, self._block, sums, chunk * block.CHUNK, (chunk + 1) * block.CHUNK)
                self.unchecked[chunk] = 0

    def check_ahead(self, reader: Reader, budget: int) -> int:
        """Check about this many more bytes of the index, and then of the rows unless they are very many. Return what is
        left of the budget, which is above 0 only if all that has been checked."""
        if self.is_checked:
            return budget
        if self._unchecked_parts is None:
            self._unchecked_parts = reader.keys(values.segment_key(self.number, "index."))
        while budget > 0 and (parts := self._unchecked_parts):
            try:
                budget -= len(reader.get(parts[0]))
            except CorruptionError as error:
                raise CorruptionError(f"{error}; `compact --rebuild` repairs posting lists") from None
            self._unchecked_parts = parts[1:]
        if budget > 0 and self.block_size <= _CHECKED_AHEAD:
            chunks = np.flatnonzero(self.unchecked)[: -(-budget // block.CHUNK)]
            self.check_chunks(reader, chunks)
            budget -= len(chunks) * block.CHUNK
        self.is_checked = budget > 0
        return budget

    def batch(self, reader: Reader, first: int, end: int) -> Batch:
        end = min(end, self.count)
        ids = _copy(self.ids(reader).slice(first, end))
        return Batch(ids, self.checked_records(reader, first, end), self._described(reader, first, end))

    def read_page(self, reader: Reader, page: int) -> memoryview:
        if any(first <= page * PAGE_ROWS < end for first, end, _ in self.head(reader).stripes):
            return reader.get(values.segment_key(self.number, f"metadata.{page:06d}"))
        return memoryview(b"")

    def _described(self, reader: Reader, first: int, end: int) -> Ragged:
        if end - first == 1:
            return Ragged.of([self.metadata(reader, first)])
        if not self.has_metadata(reader):
            return no_metadata(end - first)
        read = self.page if end - first < PAGE_ROWS else self.read_page  # a pass over all rows must not keep them
        pages = [read(reader, page) for page in range(first // PAGE_ROWS, -(-end // PAGE_ROWS))]
        return join_pages(pages).slice(first % PAGE_ROWS, first % PAGE_ROWS + end - first)

    def list_metadata(self, reader: Reader) -> Iterator[Ragged]:
        for first, end, _ in self.head(reader).stripes:
            yield self._described(reader, first, end)

    def has_metadata(self, reader: Reader) -> bool:
        return bool(self.head(reader).stripes)

    def _may_nest(self, reader: Reader, field: str, first: int, end: int) -> bool:
        """Release 1 did not note which columns miss lists."""
        noted = reader.find(values.segment_key(self.number, "column.nested"))
        if noted is None:
            return may_nest(self._described(reader, first, end), field)
        return field in values.unpack(noted)

    def _read_column(self, reader: Reader, field: str, first: int, end: int, slot: int) -> Column:
        if slot >= 0:
            stored = Column.unpack(reader.get(values.segment_key(self.number, f"column.{slot:06d}")))
            if stored.codes.all() or not self._may_nest(reader, field, first, end):
                return stored
        return Column.of([decode(row) for row in self._described(reader, first, end).tolist()], field)

    def _read_columns(self, reader: Reader, field: str) -> Columns:
        found = Columns()
        for first, end, slots in self.head(reader).stripes:
            if roots := [root for root in list_roots(field) if root in slots]:
                found.append(
                    (first, self._read_column(reader, field, first, end, slots[field] if roots == [field] else -1))
                )
        self._cached_values[field] = sum(len(column.distinct) for _, column in found)
        found.is_crowded = self._cached_values[field] > _FEW_VALUES and _count_cached_values() > _CACHED_VALUES
        return found

    def columns(self, reader: Reader, field: str) -> Columns:
        columns = self.cache.get(reader, ("columns", field), self._read_columns, reader, field)
        if columns.is_crowded:
            self.cache.forget(("columns", field))
            self._cached_values.pop(field, None)
        return columns

    def shape(self, reader: Reader) -> Shape | None:
        return self.head(reader).shape

    def postings(self, reader: Reader, name: str) -> Array:
        """`check_ahead` checks these, since a large index must not hold up the first hit. Kernels bear any damage."""
        return np.frombuffer(reader.unread(values.segment_key(self.number, f"index.{name}")), np.uint8)

    def read_deaths(self, reader: Reader, version: int) -> Array:
        """Return the rows that a recent version has removed."""
        return np.frombuffer(reader.get(values.deaths_key(self.number, version)), "<u4")

    def deletions(self, reader: Reader, count: int) -> Array | None:
        """Return a bit for each row, lowest bit first, or None if none is set."""
        if not count:
            return None
        bits = np.zeros(-(-self.count // 8), np.uint8)
        for key in reader.keys(values.segment_key(self.number, "deleted.")):
            page = np.frombuffer(reader.get(key), np.uint8)
            bits[int(key[-6:]) * DELETION_PAGE :][: len(page)] = page
        if int.from_bytes(bits).bit_count() != count:
            raise CorruptionError(f"segment {self.number}: the deletion bitmap does not mark {count} rows")
        return bits


def _count_cached_values() -> int:
    alive = (reference() for reference in _segments.valuerefs())
    return sum(sum(segment._cached_values.copy().values()) for segment in alive if segment)


def _copy(ragged: Ragged) -> Ragged:
    return Ragged(ragged.data.copy(), ragged.offsets, ragged.width)

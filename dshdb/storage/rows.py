"""Immutable runs of rows: what stored segments and the drafts of an open transaction have in common."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.storage import files, ids, pages, values
from dshdb.storage.ids import IdLookup
from dshdb.storage.pages import Column, Columns
from dshdb.storage.reader import Reader

T = TypeVar("T")
_NEAR_ROWS = 64  # reading so many rows in between costs about as much as another read
Shape = dict[str, Any]  # how the index laid out a segment's posting lists


class Stored(NamedTuple):
    """One row of a batch."""

    id: bytes
    record: bytes
    metadata: bytes
    width: int  # of all records; 0 if they differ


class Batch(NamedTuple):
    """Rows on their way to disk. A record is a vector as the index packs it; storage does not look inside."""

    ids: Ragged
    records: Ragged
    metadata: Ragged

    @property
    def size(self) -> int:
        return sum(len(part.data) for part in self)

    def keep(self, mask: Array) -> "Batch":
        return self if mask.all() else Batch(*(part.keep(mask) for part in self))

    def take(self, rows: Array) -> "Batch":
        return Batch(*(part.take(rows) for part in self))

    @staticmethod
    def join(batches: Sequence["Batch"]) -> "Batch":
        return Batch(*(Ragged.join(parts) for parts in zip(*batches, strict=True)))

    @staticmethod
    def of(rows: Sequence[Stored], like: Ragged) -> "Batch":
        """Gather at least one row, with ids of the type that `like` has."""
        names, records, packed, widths = zip(*rows, strict=True)
        return Batch(Ragged.of(names, like.width), Ragged.of(records, widths[0]), Ragged.of(packed))

    def pack(self) -> bytes:
        return values.pack([(part.data.data, part.width or part.sizes().tobytes()) for part in self])

    @staticmethod
    def unpack(content: bytes) -> "Batch":
        def read_part(data: bytes, sizes: int | bytes) -> Ragged:
            if isinstance(sizes, int):
                return Ragged(np.frombuffer(data, np.uint8), None, sizes)
            return Ragged(np.frombuffer(data, np.uint8), offsets_of(np.frombuffer(sizes, np.int64)))

        return Batch(*starmap(read_part, values.unpack(content)))


def no_metadata(rows: int) -> Ragged:
    return Ragged(np.empty(0, np.uint8), np.broadcast_to(np.int64(0), rows + 1))


class Cache:
    """Things that may point into LMDB's map, and are forgotten when the map moves."""

    __slots__ = ("_epoch", "_items", "_room")

    def __init__(self, room: int | None = None) -> None:
        self._epoch = -1
        self._room = room
        self._items: dict[object, Any] = {}

    def get(self, reader: Reader, key: object, make: Callable[..., T], *arguments: object) -> T:
        if self._epoch != reader.environment.epoch:
            self._items = {}
            self._epoch = reader.environment.epoch
        items = self._items
        found: T | None = items.get(key)
        if found is None:
            found = make(*arguments)
            if self._room is not None and len(items) >= self._room:
                items = self._items = dict(list(items.items())[self._room // 2 :])
            found = items.setdefault(key, found)  # another thread may have made it too, and rely on its address
        return found

    def forget(self, key: object) -> None:
        self._items.pop(key, None)


class SegmentRows(ABC):
    """What the methods return may point into LMDB, and is valid only while the reader is open, except where
    noted."""

    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self.size = size
        self.cache = Cache()
        self.unchecked: Array = np.empty(0, np.uint8)  # for each chunk of a block file: 0 once it has been checked

    @abstractmethod
    def ids(self, reader: Reader) -> Ragged: ...

    @abstractmethod
    def records(self, reader: Reader) -> Ragged:
        """Return all records, for kernels. Those of a block file are not checked here; see `unchecked`."""

    @abstractmethod
    def batch(self, reader: Reader, first: int, end: int) -> Batch:
        """Return rows with their checksums checked. They stay valid after the reader closes."""

    @abstractmethod
    def read_page(self, reader: Reader, number: int) -> memoryview:
        """Return a page of metadata, which may be empty if its rows have none."""

    def page(self, reader: Reader, number: int) -> memoryview:
        """Return the same, and keep it in the cache."""
        return self.cache.get(reader, number, self.read_page, reader, number)

    def metadata(self, reader: Reader, row: int) -> bytes:
        if not (page := self.page(reader, row // pages.PAGE_ROWS)):
            return b""
        start, end = pages.read_bounds(page, 4 * (row % pages.PAGE_ROWS))
        return page[start:end].tobytes()

    @abstractmethod
    def columns(self, reader: Reader, field: str) -> Columns: ...

    def some(self, reader: Reader, rows: Array) -> list[Stored]:
        """Read rows in any order, as `batch` does. Neighbours are read together."""
        found = {}
        ordered = np.unique(rows)
        for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > _NEAR_ROWS) + 1) if len(rows) else ():
            first = int(run[0])
            names, records, packed = self.batch(reader, first, int(run[-1]) + 1)
            for row in run.tolist():
                found[row] = Stored(names[row - first], records[row - first], packed[row - first], records.width)
        return [found[row] for row in rows.tolist()]

    def gather(self, reader: Reader, rows: Array) -> Batch:
        """Read at least one row, as `some` does. Rows that follow each other need no copy."""
        if (np.diff(rows) == 1).all():
            return self.batch(reader, int(rows[0]), int(rows[-1]) + 1)
        return Batch.of(self.some(reader, rows), like=self.ids(reader))

    def find_part(self, reader: Reader, name: str) -> memoryview | None:
        """Return a part that can also be made from the rows, if it is stored."""
        return None

    def part(self, reader: Reader, name: str) -> memoryview:
        raise KeyError(name)

    def lookup(self, reader: Reader) -> Array:
        return self.cache.get(reader, "lookup", lambda: ids.lookup_table(self.ids(reader)))

    def open_lookup(self, reader: Reader) -> IdLookup:
        return self.cache.get(reader, IdLookup, lambda: IdLookup(self.ids(reader), self.lookup(reader)))

    def record(self, reader: Reader, row: int) -> Array:
        """Return one whose checksum has been checked, now or before."""
        return self.records(reader).slice(row, row + 1).data

    def has_metadata(self, reader: Reader) -> bool:
        return True

    def shape(self, reader: Reader) -> Shape | None:
        """Return how the index laid out the posting lists, or None if there are none."""
        return None

    def postings(self, reader: Reader, name: str) -> Array:
        raise KeyError(name)


class Spill:
    """Where a large transaction keeps its rows until it commits: a file that has no name."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, prefix="spill-", buffering=0)  # noqa: SIM115
        self._data = np.empty(0, np.uint8)

    def keep(self, part: Ragged) -> Callable[[], Ragged]:
        """Write a part, and return a way to get it back."""
        start = self._file.seek(0, 2)
        rest = part.data
        while len(rest):
            rest = rest[files.write(self._file, rest) :]
        self._data = files.map_file(self._file) if len(part.data) else self._data
        end = start + len(part.data)
        offsets = part.offsets
        width = part.width
        return lambda: Ragged(self._data[start:end], offsets, width)

    def close(self) -> None:
        self._file.close()


def _in_memory(part: Ragged) -> Callable[[], Ragged]:
    return lambda: part


class Draft(SegmentRows):
    """Rows of an open transaction."""

    def __init__(self, batch: Batch, spill: Spill | None = None) -> None:
        super().__init__(len(batch.ids), batch.size)
        self.spilled = spill is not None
        self._ids = batch.ids
        self._records, self._metadata = (
            spill.keep(part) if spill else _in_memory(part) for part in (batch.records, batch.metadata)
        )

    def ids(self, reader: Reader) -> Ragged:
        return self._ids

    def records(self, reader: Reader) -> Ragged:
        return self._records()

    def batch(self, reader: Reader, first: int, end: int) -> Batch:
        return Batch(*(part.slice(first, end) for part in (self._ids, self._records(), self._metadata())))

    def read_page(self, reader: Reader, number: int) -> memoryview:
        return memoryview(
            pages.pack_page(self._metadata().slice(number * pages.PAGE_ROWS, (number + 1) * pages.PAGE_ROWS))
        )

    def columns(self, reader: Reader, field: str) -> Columns:
        def stripe(first: int) -> tuple[int, Column]:
            packed = self._metadata().slice(first, first + pages.STRIPE_ROWS).tolist()
            return first, Column.of([metadata.decode(row) for row in packed], field)

        firsts = range(0, self.count, pages.STRIPE_ROWS)
        return self.cache.get(reader, ("columns", field), lambda: Columns(map(stripe, firsts)))

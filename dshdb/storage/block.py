"""Block files: a segment's records end to end, with no header. Their checksums are kept in LMDB."""

import zlib
from pathlib import Path
from typing import IO

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError
from dshdb.storage import files

CHUNK = 1 << 16  # bytes under one checksum, which is what reading one row must check
_SMALLEST = 1 << 18  # below this the records go into LMDB, which spares a small commit two syncs


def name_of(number: int) -> str:
    return f"{number:08d}.block"


def path_of(folder: Path, number: int) -> Path:
    return folder / name_of(number)


def load(path: Path, size: int) -> Array:
    try:
        with open(path, "rb") as file:
            if (found := file.seek(0, 2)) != size:
                raise CorruptionError(f"{path} has {found:,} bytes and should have {size:,}")
            return files.map_file(file)
    except FileNotFoundError:
        raise CorruptionError(f"{path} is missing") from None


def checksums(data: Array) -> Array:
    return np.array([zlib.crc32(data[start : start + CHUNK].data) for start in range(0, len(data), CHUNK)], "<u4")


def check(path: Path, data: Array, sums: Array, start: int, end: int) -> None:
    """Check the chunks that hold the bytes from `start` up to `end`."""
    first, last = start // CHUNK, -(-end // CHUNK)
    wrong = np.flatnonzero(checksums(data[first * CHUNK : last * CHUNK]) != sums[first:last])
    if len(wrong):
        raise CorruptionError(f"{path} fails its checksum near byte {(first + wrong[0]) * CHUNK:,}")


class BlockWriter:
    """A buffer of records that spills to a block file once it is large enough."""

    def __init__(self, path: Path, smallest: int | None = None) -> None:
        self._path = path
        self._smallest = _SMALLEST if smallest is None else smallest
        self._file: IO[bytes] | None = None
        self._held: list[Array] = []
        self.size = 0

    def append(self, data: Array) -> None:
        self._held.append(data)
        self.size += len(data)
        if self.size >= self._smallest:
            self._file = self._file or files.create(self._path, self._path.with_name("data.mdb"))
            while self._held:
                files.write(self._file, self._held.pop(0))

    def finish(self) -> tuple[Array, bool]:
        """Return all the bytes, and whether they are in a file. If they are, the file has been synced."""
        if self._file is None:
            return np.concatenate(self._held), False
        files.sync(self._file)
        files.sync_folder(self._path.parent)
        return load(self._path, self.size), True

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

"""Zero-copy access to large LMDB values, whose pages are read only when they are used.

py-lmdb touches every page of a value that it returns, which would read a whole index for one query. So a cursor finds
only the key. LMDB 0.9 keeps the value's size and first page beside it, and the bytes come from a map of our own.
"""

import contextlib
import ctypes
import mmap
import os
import struct
import weakref
from pathlib import Path

import numpy as np

from dshdb.base.arrays import Array

_NODE = struct.Struct("<IHH")  # before a key: the value's size, flags, and the key's size
_ON_OVERFLOW_PAGES = 1
_PAGE_HEADER = 16
_SMALLEST = 1 << 16  # bytes
_FEW_QUERIES = 16


class Overflow:
    def __init__(self, path: Path, inode: int, page_size: int) -> None:
        self._path = path
        self._inode = inode
        self._page_size = page_size
        self._bytes: Array = np.empty(0, np.uint8)
        self._queries = 0
        self._sparing: list[weakref.ref[mmap.mmap]] = []  # maps that do not read ahead

    def expect(self, queries: int) -> None:
        """Count coming queries. Read-ahead is off for the first few, and then on, to fill the page cache sooner."""
        self._queries += queries
        while self._sparing and self._queries > _FEW_QUERIES:
            with contextlib.suppress(IndexError):  # another thread took the last
                if found := self._sparing.pop()():
                    found.madvise(mmap.MADV_NORMAL)

    def _map_anew(self) -> Array:
        try:
            with self._path.open("rb") as file:
                if os.fstat(file.fileno()).st_ino == self._inode:
                    new = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                    if self._queries <= _FEW_QUERIES:
                        new.madvise(mmap.MADV_RANDOM)
                        self._sparing.append(weakref.ref(new))
                    self._bytes = np.frombuffer(new, np.uint8)
        except OSError:  # a compaction has removed it, or there is no room for another map
            pass
        return self._bytes

    def value_of(self, key: memoryview) -> memoryview | None:
        """Return the value of a key that points into LMDB's map, or None if it must be fetched as usual."""
        address = np.frombuffer(key, np.uint8).ctypes.data
        within = _NODE.size <= address % self._page_size <= self._page_size - len(key) - 8
        if os.name != "posix" or not within:  # on Windows, a second map could keep the file from growing
            return None
        size, flags, key_size = _NODE.unpack(ctypes.string_at(address - _NODE.size, _NODE.size))
        if (flags, key_size) != (_ON_OVERFLOW_PAGES, len(key)) or size < _SMALLEST:
            return None
        number = ctypes.string_at(address + len(key), 8)
        page = int.from_bytes(number, "little") * self._page_size
        end = page + _PAGE_HEADER + size
        whole = self._bytes if end <= len(self._bytes) else self._map_anew()
        if end > len(whole) or whole[page : page + 8].tobytes() != number:  # a page starts with its own number
            return None
        return whole[page + _PAGE_HEADER : end].data

"""LMDB's memory map: the pins that keep it in place, and a second map for large values."""

import contextlib
import ctypes
import math
import mmap
import os
import struct
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path

import lmdb
import numpy as np

from dshdb.base.arrays import Array

Parked = Callable[[], Callable[[], None] | None]  # a weak reference to the way to end a use

_PAUSE = 0.0005  # seconds between polls
_PATIENCE = 0.05  # seconds for which a resize first holds up new uses


class Use:
    """One reader's or writer's pin on the map.

    This holds the only reference to a read transaction, and dropping it ends the transaction. In a forked child,
    py-lmdb then leaves the parent's reader slot alone, which `abort` or closing the environment would clear.
    """

    __slots__ = ("busy", "parked", "threads", "transaction")

    def __init__(self) -> None:
        self.threads = [threading.get_ident()]  # its own, and those that work for it
        self.busy = False  # inside its block; one that Ctrl-C left behind is not
        self.parked: Parked | None = None  # if it may last for as long as the application likes
        self.transaction: lmdb.Transaction | None = None


class Uses:
    def __init__(self) -> None:
        self._open: set[Use] = set()
        self._closed_to_new = False

    def enter(self, use: Use) -> None:
        """Register a use, waiting while a resize is under way. The usual path takes no lock."""
        self._open.add(use)
        while self._closed_to_new:
            self._open.discard(use)
            time.sleep(_PAUSE)
            self._open.add(use)

    def leave(self, use: Use) -> None:
        use.transaction = None
        self._open.discard(use)

    def forget(self) -> None:
        """Drop all uses. A forked child does this, since they are its parent's."""
        for use in self._open.copy():
            self.leave(use)
        self._closed_to_new = False

    def busy_in_this_thread(self) -> bool:
        """Return whether this thread is inside a use, as when a logging or signal handler calls dshdb."""
        return any(use.busy and threading.get_ident() in use.threads for use in self._open.copy())

    def drain(self, seconds: float = math.inf) -> bool:
        """Wait for the uses that other threads have now, and say whether they ended in time."""
        deadline = time.monotonic() + seconds
        for use in self._open.copy():
            while use in self._open:
                if use.parked and (let_go := use.parked()):
                    let_go()
                if threading.get_ident() in use.threads:
                    break
                if time.monotonic() > deadline:
                    return False
                time.sleep(_PAUSE)
        return True

    def hold_off(self) -> None:
        """Wait until no other thread has a use, and allow none until `resume`.

        Searches go on while a long use, such as a backup's, is waited for. The timeout doubles each time, so that
        long ones which overlap cannot put off a resize for ever.
        """
        patience = _PATIENCE
        self._closed_to_new = True
        while not self.drain(patience):
            self._closed_to_new = False
            self.drain()
            self._closed_to_new = True
            patience *= 2

    def resume(self) -> None:
        self._closed_to_new = False


# Zero-copy access to large LMDB values, whose pages are read only when they are used.
# py-lmdb touches every page of a value that it returns, which would read a whole index for one query. So a cursor
# finds only the key. LMDB 0.9 keeps the value's size and first page beside it, and the bytes come from a map of our
# own.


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

"""One generation's LMDB environment, shared by all handles in a process.

Kernels read LMDB's pages in place, so the map must not move or close under them. It is closed when the last
reference to its `Environment` goes, and resized only while no transaction of this process is open.
"""

import contextlib
import errno
import math
import os
import threading
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import lmdb

from dshdb.errors import CorruptionError, StateError, StorageError
from dshdb.storage import files, values

DATA = "data.mdb"
_FIRST_MAP = 1 << 26  # small enough for `ulimit -v`; it grows as needed
_READERS = 1024
_PATIENCE = 0.05  # seconds for which a resize first holds up new transactions
_DAMAGE = (
    lmdb.CorruptedError, lmdb.PageNotFoundError, lmdb.InvalidError, lmdb.VersionMismatchError, lmdb.BadTxnError,
    lmdb.IncompatibleError, lmdb.BadValsizeError, lmdb.CursorFullError,
)  # fmt: skip

_opened: dict[Path, tuple["weakref.ref[Environment]", lmdb.Environment]] = {}
_opening = threading.RLock()


def _mark_inherited() -> None:
    global _opening
    _opening = threading.RLock()
    for reference, _ in list(_opened.values()):
        if (environment := reference()) is not None:
            environment.stale = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_mark_inherited)


def _close(folder: Path, handle: lmdb.Environment) -> None:
    with _opening:
        handle.close()
        if folder in _opened and _opened[folder][1] is handle:
            del _opened[folder]


def translated(error: lmdb.Error, folder: Path) -> StorageError:
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"{folder / DATA} is damaged: {error}")
    if isinstance(error, lmdb.DiskError):
        return StorageError(errno.ENOSPC, f"cannot write {folder / DATA}: the disk is full")
    return StorageError(f"cannot use {folder / DATA}: {error}")


class Environment:
    def __init__(self, folder: Path, identity: str, locked: bool) -> None:
        self.folder, self.identity, self.locked = folder, identity, locked
        self.stale = False  # inherited through a fork, or its folder was replaced
        self.epoch = 0  # counts resizes: views from an earlier epoch point at nothing
        self.snapshot: Any = None  # the latest one read, kept here so that handles share its caches
        self.codec: Any = None  # what the layers above make of the settings, which never change in a generation
        self.active: dict[int, tuple[int]] = {}  # the thread of each open transaction, in a tuple of its own
        self.resizing = False
        self._resize_lock = threading.Lock()
        try:
            self.lmdb = lmdb.Environment(
                str(folder), map_size=_FIRST_MAP, max_readers=_READERS, readonly=not locked, lock=locked,
                create=False, mode=0o666, lib_version=0,
            )  # fmt: skip
            self.page_size = self.lmdb.stat()["psize"]
            self._inode = (folder / DATA).stat().st_ino
            if locked:
                self.lmdb.reader_check()
        except lmdb.Error as error:
            raise translated(error, folder) from None

    @staticmethod
    def shared(folder: Path, identity: str, *, locked: bool = True) -> "Environment":
        """LMDB allows one open of a folder in a process, so all callers get the same object."""
        with _opening:
            if (entry := _opened.get(folder)) is not None:
                found = entry[0]()
                if found is not None and not found.stale:
                    if found.identity == identity and found.usable():
                        if found.locked or not locked:
                            return found
                        raise StateError(f"{folder.parent} is open as immutable in this process; close that first")
                    found.stale = True
                    while found._others():
                        time.sleep(0.0005)
                _close(folder, entry[1])
            environment = Environment(folder, identity, locked)
            _opened[folder] = weakref.ref(environment), environment.lmdb
            weakref.finalize(environment, _close, folder, environment.lmdb).atexit = False
            return environment

    @staticmethod
    def abandon(folder: Path) -> None:
        """Close a generation that was never switched to, so that the next attempt starts afresh."""
        with _opening:
            if folder in _opened:
                _close(folder, _opened[folder][1])

    def usable(self) -> bool:
        """False too if the data file was removed or replaced, so that a commit to it would be lost."""
        try:
            return not self.stale and (self.folder / DATA).stat().st_ino == self._inode
        except FileNotFoundError:
            return False

    def enter(self, token: object) -> None:
        """Hold off resizes until `leave`. No lock is needed on the usual path."""
        self.active[id(token)] = (threading.get_ident(),)
        while self.resizing:
            self.leave(token)
            time.sleep(0.0005)
            self.active[id(token)] = (threading.get_ident(),)

    def leave(self, token: object) -> None:
        self.active.pop(id(token), None)

    def _others(self) -> dict[int, tuple[int]]:
        """Transactions do not nest, so one of this thread can only be a reader that Ctrl-C left behind."""
        return {key: entry for key, entry in self.active.copy().items() if entry[0] != threading.get_ident()}

    def _drain(self, seconds: float = math.inf) -> bool:
        """Wait for the transactions that are open now, and say whether they ended in time."""
        deadline = time.monotonic() + seconds
        for key, entry in self._others().items():
            while self.active.get(key) is entry:
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.0005)
        return True

    def _hold_off_transactions(self) -> None:
        """Searches go on while a long transaction, such as a backup's, is waited for. The patience with those grows,
        so that long ones which overlap cannot put off a resize for ever."""
        self.resizing, patience = True, _PATIENCE
        while not self._drain(patience):
            self.resizing = False
            self._drain()
            self.resizing, patience = True, 2 * patience

    def resize(self, extra: int = 0) -> None:
        """Map all that other processes have written, with room for `extra` more bytes."""
        with self._resize_lock:
            needed = self.used() + extra
            try:
                self._hold_off_transactions()
                self.epoch += 1
                self.lmdb.set_mapsize(-(-(needed + needed // 2) // _FIRST_MAP) * _FIRST_MAP)
            except lmdb.Error as error:
                self.stale = True  # LMDB has given up the old map, so the environment must be opened again
                raise StorageError(errno.ENOMEM, f"cannot map {needed:,} bytes of {self.folder}: {error}") from None
            finally:
                self.resizing = False

    def info(self) -> Mapping[str, Any]:
        with self._entered():
            return self.lmdb.info()

    def used(self) -> int:
        """The bytes that the data file must have."""
        return int(self.info()["last_pgno"] + 1) * self.page_size

    @contextlib.contextmanager
    def _entered(self) -> Iterator[None]:
        token = object()
        try:
            self.enter(token)
            yield
        finally:
            self.leave(token)

    def write(self, puts: Mapping[bytes, bytes], drops: Iterable[tuple[bytes, bytes]] = ()) -> None:
        """One durable commit that deletes ranges of keys and then stores sealed values."""
        drops = list(drops)
        while True:
            try:
                with self._entered():
                    self._commit(puts, drops)
                break
            except (lmdb.MapFullError, lmdb.MapResizedError):
                self.resize(sum(map(len, puts.values())) + _FIRST_MAP)
            except lmdb.Error as error:
                raise translated(error, self.folder) from None
        # LMDB does not write pages that it took and freed within the commit, which would look like truncation.
        with contextlib.suppress(OSError):
            if (self.folder / DATA).stat().st_size < self.used():
                files.extend(self.folder / DATA, self.used())

    def _commit(self, puts: Mapping[bytes, bytes], drops: list[tuple[bytes, bytes]]) -> None:
        transaction = self.lmdb.begin(write=True, buffers=True)
        try:
            for first, end in drops:
                cursor = transaction.cursor()
                while cursor.set_range(first) and bytes(cursor.key()) < end:
                    cursor.delete()
            for key, value in puts.items():
                transaction.put(key, value)
            files.commit(transaction)
        finally:
            transaction.abort()


class Reader:
    """A read transaction. What `get` returns may be used until the environment's epoch changes, under this or a
    later reader, provided that the key has not been written since."""

    __slots__ = ("environment", "transaction")

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        try:
            while True:
                environment.enter(self)
                try:
                    self.transaction = environment.lmdb.begin(buffers=True)
                    return
                except lmdb.MapResizedError:
                    environment.leave(self)
                    environment.resize()
                except lmdb.ReadersFullError:
                    if not environment.lmdb.reader_check():
                        raise
        except BaseException as error:
            environment.leave(self)
            if isinstance(error, lmdb.Error):
                raise translated(error, environment.folder) from None
            raise

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, kind: object = None, error: BaseException | None = None, trace: object = None) -> None:
        try:
            self.transaction.abort()
        finally:
            self.environment.leave(self)
        if error is not None and isinstance(error, lmdb.Error):
            raise translated(error, self.environment.folder) from None

    def __del__(self) -> None:  # Ctrl-C can strike before a caller has entered its block
        self.environment.leave(self)

    def find(self, key: bytes, *, check: bool = True) -> memoryview | None:
        value = self.transaction.get(key)
        if value is None:
            return None
        if check and not values.intact(key, value):
            raise CorruptionError(f"{values.describe(key)} fails its checksum")
        # Only a value with pages of its own keeps its address when other keys change.
        return value[:-4] if len(value) > self.environment.page_size else memoryview(bytes(value[:-4]))

    def get(self, key: bytes, *, check: bool = True) -> memoryview:
        if (value := self.find(key, check=check)) is None:
            raise CorruptionError(f"{values.describe(key)} is missing")
        return value

    def keys(self, prefix: bytes) -> list[bytes]:
        cursor, found = self.transaction.cursor(), []
        if cursor.set_range(prefix):
            for key in cursor.iternext(values=False):
                if key[: len(prefix)] != prefix:
                    break
                found.append(bytes(key))
        return found

    def last_key(self) -> bytes:
        cursor = self.transaction.cursor()
        return bytes(cursor.key()) if cursor.last() else b""

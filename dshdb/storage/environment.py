"""One generation's LMDB environment, shared by all handles in a process.

Kernels read LMDB's pages in place, so the map must not move or close under them. It is closed when the last
reference to its `Environment` goes, and resized only while no transaction of this process is open.

Every call into LMDB blocks forks: a child could never close an environment that it inherited in mid-call.
"""

import contextlib
import errno
import os
import shutil
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import lmdb

from dshdb.base import forks
from dshdb.base.errors import CorruptionError, StateError, StorageError
from dshdb.storage import files, lock, values
from dshdb.storage.mapping import Overflow, Use, Uses
from dshdb.storage.values import Manifest

T = TypeVar("T")
KeyRange = tuple[bytes, bytes]  # the first key, and the one after the last

DATA = "data.mdb"
_FIRST_MAP = 1 << 26  # small enough for `ulimit -v`; it grows as needed
_READERS = 1024
# LMDB maps its lock file while that is sparse, and on a full disk the first write to it would be a SIGBUS.
_LOCK, _LOCK_BYTES = "lock.mdb", 64 * (_READERS + 2)
_LOOK_SECONDS = 50e-6  # between two checks of the data file, which take 2 µs each; no folder is swapped faster
_NEARLY_FULL = 1 << 20  # bytes
_DAMAGE = (
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.InvalidError,
    lmdb.VersionMismatchError,
    lmdb.BadTxnError,
    lmdb.IncompatibleError,
    lmdb.BadValsizeError,
    lmdb.CursorFullError,
)


class _Opened(NamedTuple):
    environment: "weakref.ref[Environment]"
    handle: lmdb.Environment
    uses: Uses


_opened: dict[Path, _Opened] = {}
_opening = threading.RLock()


def _disown_in_child() -> None:
    for opened in list(_opened.values()):
        opened.uses.forget()
        if (environment := opened.environment()) is not None:
            environment.stale = environment.inherited = True


forks.in_child(_disown_in_child)


def _close(folder: Path, handle: lmdb.Environment) -> None:
    with forks.guard(), _opening:
        handle.close()
        if folder in _opened and _opened[folder].handle is handle:
            del _opened[folder]


def _is_short_write(error: lmdb.Error, folder: Path) -> bool:
    """Recognise a write that filled the disk halfway through, which LMDB reports as an input/output error."""
    try:
        return os.strerror(errno.EIO) in str(error) and shutil.disk_usage(folder).free < _NEARLY_FULL
    except OSError:
        return False


def translated(error: lmdb.Error, folder: Path) -> StorageError:
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"{folder / DATA} is damaged: {error}")
    if isinstance(error, lmdb.DiskError) or _is_short_write(error, folder):
        return StorageError(errno.ENOSPC, f"cannot write {folder / DATA}: the disk is full")
    if "mdb_txn_begin" in str(error) and os.strerror(errno.EAGAIN) in str(error):
        return StorageError(
            errno.EAGAIN,
            f"a process in another container has {folder.parent} open under the same process id, by which LMDB locks; "
            "give the containers one PID namespace, as with docker run --pid=host or --pid=container:NAME",
        )
    return StorageError(f"cannot use {folder / DATA}: {error}")


def forked() -> StateError:
    return StateError("a call or a transaction does not carry over a fork; start a new one in the child")


class Latest(NamedTuple):
    """The last commit, as a writer sees it."""

    manifest: Manifest
    last_key: bytes


class Environment:
    def __init__(self, folder: Path, identity: str, locked: bool) -> None:
        self.folder = folder
        self.data_file = folder / DATA
        self._data_path = str(self.data_file)
        self.identity = identity
        self.locked = locked
        self.inherited = False  # through a fork
        self.stale = False  # it was inherited, or its folder was replaced
        self.epoch = 0  # counts resizes: views from an earlier epoch point at nothing
        self.snapshot: object = None  # the latest one read, kept here so that handles share its caches
        self.codec: object = None  # what the layers above make of the settings, which never change in a generation
        self.uses = Uses()
        self._resize_lock = threading.Lock()
        self._next_look = 0.0
        if locked:
            lock.claim(folder, self)
            files.reserve(folder / _LOCK, _LOCK_BYTES)
        try:
            self.lmdb = lmdb.Environment(
                str(folder),
                map_size=self._map_size(_FIRST_MAP),
                max_readers=_READERS,
                max_spare_txns=0,  # a spare one would keep a reader slot, for a child to clear
                readonly=not locked,
                lock=locked,
                create=False,
                mode=0o666,
                lib_version=0,
            )
            self.page_size = self.lmdb.stat()["psize"]
            self._inode = self.data_file.stat().st_ino
            self.overflow = Overflow(self.data_file, self._inode, self.page_size)
        except lmdb.Error as error:
            raise translated(error, folder) from None

    @staticmethod
    def shared(folder: Path, identity: str, *, locked: bool = True, existing: bool = False) -> "Environment":
        """Return the process's one environment for a folder, since LMDB allows only one open of it.

        If an `existing` one has just been removed, that is an error at once: its readers, such as a backup, may need
        to open another folder before they end.
        """
        with forks.guard(), _opening:
            if (opened := _opened.get(folder)) is not None:
                found = opened.environment()
                if found is not None and found.identity == identity and found.usable():
                    if locked and not found.locked:
                        raise StateError(f"{folder.parent} is open as immutable in this process; close that first")
                    return found
                if existing:
                    (folder / DATA).stat()
                if found is not None:
                    found.retire()
                _close(folder, opened.handle)
            environment = Environment(folder, identity, locked)
            _opened[folder] = _Opened(weakref.ref(environment), environment.lmdb, environment.uses)
            weakref.finalize(environment, _close, folder, environment.lmdb).atexit = False
            environment.clear_dead_readers()
            return environment

    @staticmethod
    def abandon(folder: Path) -> None:
        """Close a generation that was never switched to, so that the next attempt starts afresh."""
        with forks.guard(), _opening:
            if folder in _opened:
                if (environment := _opened[folder].environment()) is not None:
                    environment.stale = True
                _close(folder, _opened[folder].handle)

    def usable(self) -> bool:
        """Return False if it is stale, or if its data file was removed or replaced so that a commit would be lost."""
        try:
            return not self.stale and os.stat(self._data_path).st_ino == self._inode
        except (FileNotFoundError, NotADirectoryError):
            return False

    def is_current(self) -> bool:
        """Answer as `usable` does, but check the file so seldom that every read can afford to ask."""
        if time.monotonic() >= self._next_look:
            if not self.usable():
                return False
            self._next_look = time.monotonic() + _LOOK_SECONDS
        return not self.stale

    def retire(self) -> None:
        """Wait until the environment can be closed."""
        self._require_no_views()
        self.stale = True
        self.uses.drain()

    def _require_no_views(self) -> None:
        if self.uses.busy_in_this_thread():
            raise StateError(
                f"{self.folder.parent} must be mapped anew, which cannot be done in the middle of another of its calls "
                "on this thread; try again when that call has returned"
            )

    def _call(self, work: Callable[[], T]) -> T:
        if self.inherited:
            raise forked()
        use = Use()
        try:
            self.uses.enter(use)
            use.busy = True
            with forks.guard():
                return work()
        finally:
            self.uses.leave(use)

    def info(self) -> Mapping[str, int]:
        return cast(Mapping[str, int], self._call(self.lmdb.info))

    def last_commit(self) -> int:
        return self.info()["last_txnid"]

    def clear_dead_readers(self) -> int:
        """Free the slots of killed readers, which keep old pages from being reused. Return their number."""
        with forks.guard():
            return self.lmdb.reader_check()

    # The map and the file

    def used(self) -> int:
        """Return the number of bytes that the data file must have."""
        return (self.info()["last_pgno"] + 1) * self.page_size

    def _file_size(self) -> int:
        try:
            return self.data_file.stat().st_size
        except FileNotFoundError:
            return 0

    def _map_size(self, wanted: int) -> int:
        """Return at least the file's size. Windows fits the file to the map, and cannot shrink a mapped file."""
        return max(wanted, self._file_size())

    def hole(self) -> int:
        """Return the size of the sparse tail of a file that is as large as the map. It takes no disk space."""
        size = self._file_size()
        return max(size - self.used(), 0) if size >= self.info()["map_size"] else 0

    def resize(self, extra: int = 0) -> None:
        """Map all that other processes have written, with room for `extra` more bytes."""
        self._require_no_views()
        with self._resize_lock:
            needed = self.used() + extra
            size = self._map_size(-(-(needed + needed // 2) // _FIRST_MAP) * _FIRST_MAP)
            try:
                self.uses.hold_off()
                self.epoch += 1
                with forks.guard():
                    self.lmdb.set_mapsize(size)
            except lmdb.Error as error:
                self.stale = True  # LMDB has given up the old map, so the environment must be opened again
                raise StorageError(errno.ENOMEM, f"cannot map {needed:,} bytes of {self.folder}: {error}") from None
            finally:
                self.uses.resume()

    # Write transactions

    def _in_write_transaction(self, work: Callable[[lmdb.Transaction], T], room: int = 0) -> T:
        """Run `work`, which must commit to write anything. If the map is full, grow it by `room` bytes and retry."""

        def attempt() -> T:
            transaction = self.lmdb.begin(write=True, buffers=True)
            try:
                if transaction.id() != self.lmdb.info()["last_txnid"] + 1:
                    raise StorageError(
                        errno.ESTALE,
                        f"the lock table of {self.folder} is out of date: close every handle of the database, in all "
                        "processes, and open it again",
                    )
                return work(transaction)
            finally:
                transaction.abort()

        while True:
            try:
                return self._call(attempt)
            except (lmdb.MapFullError, lmdb.MapResizedError):
                self.resize(room + _FIRST_MAP)
            except lmdb.Error as error:
                raise translated(error, self.folder) from None

    def catch_up(self) -> None:
        """Let readers see the last commit.

        A writer that dies between writing LMDB's header and its lock table leaves the commit before in that table,
        which is where readers look. Beginning a write transaction repairs it.
        """
        self._in_write_transaction(lambda transaction: None)

    def _manifest_in(self, transaction: lmdb.Transaction, expected: Manifest | None) -> Manifest:
        value = transaction.get(values.MANIFEST)
        if value is None or not values.intact(values.MANIFEST, memoryview(value)):
            raise CorruptionError(f"{values.describe(values.MANIFEST)} is missing or fails its checksum")
        manifest = Manifest.unpack(bytes(value)[:-4])
        if expected not in (None, manifest):
            raise StorageError(f"{self.folder.parent} has changed meanwhile, so this change was not made; try again")
        return manifest

    def latest(self, expected: Manifest | None = None) -> Latest:
        """Return the last commit, which a reader may not see yet. Raise if its manifest is not the `expected` one."""

        def look(transaction: lmdb.Transaction) -> Latest:
            manifest = self._manifest_in(transaction, expected)
            with transaction.cursor() as cursor:
                cursor.last()
                return Latest(manifest, bytes(cursor.key()))

        return self._in_write_transaction(look)

    def write(self, puts: Mapping[bytes, bytes], drops: Sequence[KeyRange] = (), base: Manifest | None = None) -> None:
        """Delete ranges of keys and then store checksummed values, in one durable commit.

        It is refused unless the manifest is still `base`. Only a new generation has none.
        """

        def commit(transaction: lmdb.Transaction) -> None:
            if base is not None:
                self._manifest_in(transaction, base)
            for first, end in drops:
                with transaction.cursor() as cursor:
                    while cursor.set_range(first) and bytes(cursor.key()) < end:
                        cursor.delete()
            for key, value in puts.items():
                transaction.put(key, value)
            files.commit(transaction)

        self._in_write_transaction(commit, sum(map(len, puts.values())))
        with contextlib.suppress(OSError):
            self.pad()

    def pad(self) -> int:
        """Give the data file all the pages that it should have, and return a commit for which it has them.

        LMDB does not write pages that it took and freed within a commit, which would look like truncation. The length
        is set only under LMDB's write lock: a merge commits beside the writer, and its new pages would be cut off.
        """

        def extend(transaction: lmdb.Transaction) -> None:
            used = (self.lmdb.info()["last_pgno"] + 1) * self.page_size
            if self._file_size() < used:
                files.extend(self.data_file, used)

        info = self.info()
        if self._file_size() < (info["last_pgno"] + 1) * self.page_size:
            self._in_write_transaction(extend)
        return info["last_txnid"]

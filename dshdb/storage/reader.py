"""A read transaction."""

import contextlib
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import lmdb

from dshdb.base import forks
from dshdb.base.errors import CorruptionError, StateError, from_os
from dshdb.storage import values
from dshdb.storage.environment import Environment, forked, translated
from dshdb.storage.mapping import Parked, Use


class Reader:
    """A read transaction on the LMDB commit whose id is `commit`. What `get` returns stays valid, even under a later
    reader, until the environment's epoch changes or the key is written again."""

    __slots__ = ("_use", "commit", "environment")

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self._use = Use()
        try:
            while not self._begin():
                pass
        except BaseException as error:
            self.close(error)
            raise

    def _begin(self) -> bool:
        environment = self.environment
        use = self._use
        if environment.inherited:
            raise forked()
        environment.uses.enter(use)
        try:
            with forks.guard():
                use.transaction = environment.lmdb.begin(buffers=True)
                self.commit = use.transaction.id()
        except lmdb.MapResizedError:
            environment.uses.leave(use)
            environment.resize()
            return False
        except lmdb.ReadersFullError:
            if not environment.clear_dead_readers():
                raise
            return False
        return True

    def close(self, error: BaseException | None = None) -> None:
        """End the transaction. If `error` is LMDB's, raise it as a StorageError."""
        self.environment.uses.leave(self._use)
        if error is None:
            if self.environment.inherited:  # nothing protected the pages that were read
                raise forked()
        elif isinstance(error, lmdb.Error):
            raise translated(error, self.environment.folder) from None

    def __enter__(self) -> "Reader":
        self._use.busy = True
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.close(error)

    def __del__(self) -> None:  # Ctrl-C can strike before a caller has entered its block
        if self._use.transaction is not None:
            self.environment.uses.leave(self._use)

    def park(self, let_go: Parked) -> None:
        """Stay open outside any block. Whoever needs the map to move calls `let_go`, which must close this reader."""
        self._use.parked = let_go

    @contextlib.contextmanager
    def resumed(self) -> Iterator[None]:
        """Use a parked reader for the length of a block, on any thread."""
        self._use.threads = [threading.get_ident()]
        self._use.busy = True
        try:
            yield
        finally:
            self._use.busy = False

    def lend(self) -> None:
        """Register the calling thread as a worker that shares this reader."""
        self._use.threads.append(threading.get_ident())

    def _transaction(self) -> lmdb.Transaction:
        """Return the open transaction. The caller must be inside `forks.guard`, and keep no reference to it."""
        if self._use.transaction is None:
            raise forked() if self.environment.inherited else StateError("the read has ended")
        return self._use.transaction

    def find(self, key: bytes, *, check: bool = True) -> memoryview | None:
        with forks.guard():
            found = self._transaction().get(key)
        if found is None:
            return None
        value = memoryview(found)
        if check and not values.intact(key, value):
            raise CorruptionError(f"{values.describe(key)} fails its checksum")
        # Only a value with pages of its own keeps its address when other keys change.
        return value[:-4] if len(value) > self.environment.page_size else memoryview(bytes(value[:-4]))

    def get(self, key: bytes, *, check: bool = True) -> memoryview:
        if (value := self.find(key, check=check)) is None:
            raise CorruptionError(f"{values.describe(key)} is missing")
        return value

    def unread(self, key: bytes) -> memoryview:
        """Return a value without verifying its checksum, so that its pages are read only as they are used."""
        with forks.guard(), self._transaction().cursor() as cursor:
            value = self.environment.overflow.value_of(memoryview(cursor.key())) if cursor.set_key(key) else None
        return self.get(key, check=False) if value is None else value[:-4]

    def keys(self, prefix: bytes) -> list[bytes]:
        found = []
        with forks.guard(), self._transaction().cursor() as cursor:
            more = cursor.set_range(prefix)
            while more and cursor.key()[: len(prefix)] == prefix:
                found.append(bytes(cursor.key()))
                more = cursor.next()
        return found


class Packable(Protocol):
    def pack(self) -> bytes: ...


P = TypeVar("P", bound=Packable)


class Stream(Iterator[P]):
    """An iterator whose open reader pins the snapshot. The map cannot move under an open reader, so if it has to, the
    remaining rows are spilled to a temporary file."""

    def __init__(self, reader: Reader, batches: Iterator[P], unpack: Callable[[bytes], P]) -> None:
        self._unpack = unpack
        self._reader: Reader | None = reader
        self._batches = batches
        self._process = os.getpid()
        self._lock = threading.RLock()
        reader.park(weakref.WeakMethod(self._let_go))

    def __next__(self) -> P:
        if self._process != os.getpid():
            raise forked()
        with self._lock:
            if self._reader is None:
                return next(self._batches)
            try:
                with self._reader.resumed():
                    return next(self._batches)
            except BaseException as error:
                self._end(iter(()), error)
                raise

    def _end(self, rest: Iterator[P], error: BaseException | None = None) -> None:
        reader = self._reader
        self._reader = None
        self._batches = rest
        if reader is not None:
            reader.close(error)

    def _let_go(self) -> None:
        with self._lock:
            if self._reader is None:
                return
            try:
                file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, file.close)
                sizes = [file.write(batch.pack()) for batch in self._batches]
                file.seek(0)
            except BaseException as error:  # the stream's reader must learn that rows are missing
                self._end(_raising(error))
                if not isinstance(error, Exception):
                    raise
            else:
                self._end(map(self._unpack, map(file.read, sizes)))


def _raising(error: BaseException) -> Iterator[Any]:
    yield from ()
    raise from_os(error, "keep the rest of the rows in a temporary file") if isinstance(error, OSError) else error

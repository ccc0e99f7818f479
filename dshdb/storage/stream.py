"""Rows of one snapshot, handed out while the application's code runs in between."""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

from dshdb.base.errors import from_os
from dshdb.storage.environment import forked
from dshdb.storage.reader import Reader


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

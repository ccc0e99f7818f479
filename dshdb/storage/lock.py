"""One writer to a folder, across threads, processes and generations.

LMDB's own lock covers one environment, so a writer that waited on it during a compaction would commit into the
retired generation. The system releases our lock when its holder dies.
"""

import os
import sys
import threading
import time
from pathlib import Path

from dshdb.base import forks
from dshdb.base.errors import BusyError, StateError
from dshdb.storage import files

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int) -> None:
        """Do nothing, since closing the file unlocks it."""
else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


_descriptors: set[int] = set()
_holders: set[tuple[Path, int]] = set()


def _forget_in_child() -> None:
    """Close the lock files, through which a forked child would share its parent's locks."""
    for descriptor in _descriptors:
        os.close(descriptor)
    _descriptors.clear()
    _holders.clear()


forks.in_child(_forget_in_child)


class WriterLock:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._holder = (folder, threading.get_ident())
        self._process = os.getpid()
        self._open: list[int] = []
        self.held = False

    def acquire(self, timeout: float) -> None:
        """Wait for the lock. Call `release` afterwards even if this raises."""
        if self._holder in _holders:
            raise StateError(f"this thread is already writing to {self._folder}; transactions do not nest")
        deadline = time.monotonic() + timeout
        # The next writer waits inside a turnstile, so that a writer in a tight loop cannot starve it.
        for name in ("queue.lock", "writer.lock"):
            with forks.guard():
                self._open.append(files.open_shared(self._folder / name, like=self._folder / "CURRENT"))
                _descriptors.add(self._open[-1])
            pause = 0.0001
            while not self._take(self._open[-1]):
                if time.monotonic() >= deadline:
                    raise BusyError(f"another writer has held {self._folder} for over {timeout:g} s; try again later")
                time.sleep(pause)
                pause = min(2 * pause, 0.002)
        self._close(self._open.pop(0))
        self.held = True
        _holders.add(self._holder)

    def release(self) -> None:
        if self.inherited:
            return
        if self.held:
            self.held = False
            _holders.discard(self._holder)
        while self._open:
            self._close(self._open.pop())

    @property
    def inherited(self) -> bool:
        return self._process != os.getpid()

    @staticmethod
    def _take(descriptor: int) -> bool:
        try:
            _lock(descriptor)
        except (BlockingIOError, PermissionError):
            return False
        return True

    @staticmethod
    def _close(descriptor: int) -> None:
        with forks.guard():
            _descriptors.discard(descriptor)
            try:
                _unlock(descriptor)
            finally:
                os.close(descriptor)

"""One writer to a folder, and one machine."""

import contextlib
import functools
import os
import platform
import sys
import threading
import time
import weakref
from pathlib import Path

from dshdb.base import forks
from dshdb.base.errors import BusyError, StateError
from dshdb.storage import files

# One writer to a folder, across threads, processes and generations.
# LMDB's own lock covers one environment, so a writer that waited on it during a compaction would commit into the
# retired generation. The system releases our lock when its holder dies.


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


def _open(path: Path, like: Path) -> int:
    with forks.guard():
        _descriptors.add(descriptor := files.open_shared(path, like))
    return descriptor


def _take(descriptor: int) -> bool:
    try:
        _lock(descriptor)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _close(descriptor: int) -> None:
    with forks.guard():
        _descriptors.discard(descriptor)
        try:
            _unlock(descriptor)
        finally:
            os.close(descriptor)


class MergeLock:
    """Shows that the merge with this number is alive. Only the writer takes or tests one."""

    def __init__(self, generation: Path, number: int) -> None:
        self._path = generation / f"{number:08d}.merge"
        self._descriptor = _open(self._path, generation / "data.mdb")
        self.is_taken = not _take(self._descriptor)  # by another

    def release(self) -> None:
        _close(self._descriptor)
        if not self.is_taken:
            files.discard(self._path)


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
            self._open.append(_open(self._folder / name, self._folder / "CURRENT"))
            pause = 0.0001
            while not _take(self._open[-1]):
                if time.monotonic() >= deadline:
                    raise BusyError(f"another writer has held {self._folder} for over {timeout:g} s; try again later")
                time.sleep(pause)
                pause = min(2 * pause, 0.002)
        _close(self._open.pop(0))
        self.held = True
        _holders.add(self._holder)

    def release(self) -> None:
        if self.inherited:
            return
        if self.held:
            self.held = False
            _holders.discard(self._holder)
        while self._open:
            _close(self._open.pop())

    @property
    def inherited(self) -> bool:
        return self._process != os.getpid()


NAME = "machine.lock"


@functools.cache
def _identify() -> bytes:
    """Return a line that is the same for all containers on one kernel, and a line with the machine's name."""
    name = platform.node()
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        boot = name
    return f"{boot}\n{name}\n".encode()


def claim(folder: Path, holder: object) -> None:
    """Keep other machines out of a generation while `holder` lives, or raise BusyError if one has it open.

    Every process shares a lock on a file, in which the first of them has named its machine.
    """
    if sys.platform == "win32":  # which has no shared locks of this kind
        return
    import fcntl

    descriptor = files.open_shared(folder / NAME, like=folder / "data.mdb")
    release = weakref.finalize(holder, os.close, descriptor)
    with contextlib.suppress(OSError):  # others have it open, or the disk is full
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.pread(descriptor, 1024, 0) != _identify():
            os.ftruncate(descriptor, 0)
            os.pwrite(descriptor, _identify(), 0)
    fcntl.flock(descriptor, fcntl.LOCK_SH)
    boot, _, name = os.pread(descriptor, 1024, 0).partition(b"\n")
    if name and boot != _identify().partition(b"\n")[0]:
        release()
        raise BusyError(
            f"{folder.parent} is open on another machine, {name.decode(errors='replace').strip()}, and only one "
            "machine at a time can use it safely; close it there, or if nothing changes it meanwhile, open it with "
            "immutable=True (--immutable)"
        )

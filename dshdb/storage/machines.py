"""One machine at a time. LMDB's locks and its map do not work between machines that share a network file system."""

import contextlib
import functools
import os
import platform
import sys
import weakref
from pathlib import Path

from dshdb.base.errors import BusyError
from dshdb.storage import files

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

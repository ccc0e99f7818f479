"""The one seam through which a database's files are written, so that tests can break each step."""

import contextlib
import errno
import mmap
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeVar, cast

import lmdb
import numpy as np

from dshdb.base import output
from dshdb.base.arrays import Array
from dshdb.base.errors import StorageError

T = TypeVar("T")

_IN_USE_SECONDS = 2.0  # for which a file that another process has open is waited for


def copy_access(path: Path, like: Path, *, widen: bool = True) -> None:
    """Give a new file or folder the owner, the group and the mode of another, so that it is as private, and open to the
    same people. Its owner can always write to it."""
    with contextlib.suppress(OSError):  # there is no such other, or the file system has no modes
        wanted, found = like.stat(), path.stat()
        mode = stat.S_IMODE(wanted.st_mode) | (0o700 if path.is_dir() else 0o600)
        if widen and (wanted.st_uid, wanted.st_gid) != (found.st_uid, found.st_gid):
            try:
                os.chown(path, wanted.st_uid if os.geteuid() == 0 else -1, wanted.st_gid)
            except OSError:  # another group must not get the rights of this one
                mode &= ~0o070 | (mode & 0o007) << 3
        if (mode := mode if widen else mode & found.st_mode) != stat.S_IMODE(found.st_mode):
            os.chmod(path, mode)


def _open(path: Path, flags: int, like: Path | None) -> int:
    """A file that this creates is private until it has the access of `like`."""
    flags |= getattr(os, "O_BINARY", 0)
    with contextlib.suppress(FileNotFoundError):
        return os.open(path, flags)
    is_modelled = like is not None and like.exists()
    descriptor = os.open(path, flags | os.O_CREAT, 0o600 if is_modelled else 0o666)
    if like is not None:
        copy_access(path, like)
    return descriptor


def open_shared(path: Path, like: Path) -> int:
    """Open a file that several processes lock, and create it if needed."""
    return _open(path, os.O_RDWR, like)


def create(path: Path, like: Path | None = None) -> IO[bytes]:
    return open(_open(path, os.O_WRONLY | os.O_TRUNC, like), "wb")


def write(file: IO[bytes], data: bytes | Array) -> int:
    return file.write(cast(bytes, data))


def sync(file: IO[bytes]) -> None:
    file.flush()
    output.flush_drive(file.fileno())


def sync_folder(path: Path) -> None:
    if sys.platform != "win32":  # Windows cannot open a folder, and journals its entries itself
        descriptor = os.open(path, os.O_RDONLY)
        try:
            output.flush_drive(descriptor)
        finally:
            os.close(descriptor)


def _when_free(act: Callable[[], T]) -> T:
    """Retry `act` while Windows refuses to replace an open file, or to open one that is being replaced."""
    deadline = time.monotonic() + _IN_USE_SECONDS
    while sys.platform == "win32" and time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            return act()
        time.sleep(0.002)
    return act()


def rename(source: Path, target: Path) -> None:
    _when_free(lambda: os.replace(source, target))


def read_replaceable(path: Path) -> bytes:
    return _when_free(path.read_bytes)


def commit(transaction: lmdb.Transaction) -> None:
    transaction.commit()


def replace_durably(path: Path, content: bytes, like: Path | None = None) -> None:
    """Swap a small file for new content, atomically. It keeps its access, or gets that of `like`."""
    partial = path.with_name(path.name + ".new")
    with create(partial, path if path.exists() else like) as file:
        write(file, content)
        sync(file)
    rename(partial, path)
    sync_folder(path.parent)


def overwrite(path: Path, content: bytes, like: Path) -> None:
    """Write over the start of a file, without a sync."""
    with open(open_shared(path, like), "wb", 0) as file:
        file.write(content)


def extend(path: Path, size: int) -> None:
    with open(path, "r+b") as file:
        file.truncate(size)
        sync(file)


def reserve(path: Path, size: int) -> None:
    """Give a file its blocks on the disk, without changing what it holds. One that has them is not opened, since
    closing it would drop this process's locks on it."""
    with contextlib.suppress(FileNotFoundError):
        found = path.stat()
        size = found.st_size or size
        if 512 * getattr(found, "st_blocks", size) >= size:
            return
    if sys.platform == "linux":
        with open(path, "ab", 0) as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise


def discard(path: Path) -> None:
    """Remove a file or folder that nothing refers to. If that fails, a later sweep tries again."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def map_file(file: IO[bytes]) -> Array:
    """Map a non-empty file read-only. The map lives as long as any view of it."""
    return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)


def require_room(where: Path, needed: int, doing: str) -> None:
    if (free := shutil.disk_usage(where).free) < 1.1 * needed:
        raise StorageError(
            errno.ENOSPC,
            f"the disk is full: {doing} needs room for about {1.1 * needed / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB "
            "are free",
        )


def size_of(folder: Path) -> int:
    total = 0
    for path in (Path(inner, name) for inner, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(OSError):  # another process may be removing it
            total += path.stat().st_size if path.is_file() else 0
    return total

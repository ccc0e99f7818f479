"""The pieces of a sharded write, which wait as files in a shard's folder until all have arrived."""

import contextlib
import os
import sys
import time
import zlib
from pathlib import Path

from dshdb.base.errors import CorruptionError, from_os
from dshdb.storage import files

_PREFIX = "INCOMING-"
_ABANDONED = 7 * 24 * 3600  # seconds after which pieces are removed even if their receiver lives

_held: dict[Path, int] = {}  # the first piece of each write under way stays open and locked


def _path(root: Path, token: str, number: int) -> Path:
    return root / f"{_PREFIX}{token}-{number}"


def _lock(descriptor: int, *, exclusive: bool) -> None:
    if sys.platform != "win32":  # where an open file cannot be removed
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)


def receive(root: Path, token: str, number: int, content: bytes) -> None:
    path, like = _path(root, token, number), root / "CURRENT"
    try:
        if number == 0:
            discard_abandoned(root)
        if (first := _path(root, token, 0)) not in _held:
            _held[first] = files.open_shared(first, like)
            _lock(_held[first], exclusive=False)
        with files.create(path, like) as file:
            file.write(content + zlib.crc32(content).to_bytes(4, "little"))
    except OSError as error:
        raise from_os(error, f"write to {root}") from None


def read(root: Path, token: str, number: int) -> bytes:
    path = _path(root, token, number)
    try:
        sealed = path.read_bytes()
    except OSError as error:
        raise from_os(error, f"read {path}") from None
    if len(sealed) < 4 or zlib.crc32(sealed[:-4]).to_bytes(4, "little") != sealed[-4:]:
        raise CorruptionError(f"{path} fails its checksum")
    return sealed[:-4]


def discard(root: Path, token: str) -> None:
    if (descriptor := _held.pop(_path(root, token, 0), None)) is not None:
        os.close(descriptor)
    for path in root.glob(f"{_PREFIX}{token}-*"):
        files.discard(path)


def _is_under_way(first: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), open(first, "r+b") as file:
        if os.fstat(file.fileno()).st_mtime > time.time() - _ABANDONED:
            try:
                _lock(file.fileno(), exclusive=True)
            except BlockingIOError:
                return True
            return not os.fstat(file.fileno()).st_size  # its receiver is about to lock it
    return False


def discard_abandoned(root: Path) -> None:
    """Remove the pieces of writes whose process has died."""
    for token in {path.name.removeprefix(_PREFIX).rpartition("-")[0] for path in root.glob(f"{_PREFIX}*")}:
        if not _is_under_way(_path(root, token, 0)):
            discard(root, token)

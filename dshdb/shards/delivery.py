"""Staged writes: a write of any size that is atomic in each shard, and takes little memory.

Its rows go to each shard in pieces, which wait as files in the shard's folder. When all have arrived, each shard adds
its pieces in one transaction. These tasks run on the shard, and treat a piece as opaque bytes.
"""

import contextlib
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from dshdb.base.errors import CorruptionError, from_os
from dshdb.core.table import AnyTable
from dshdb.shards.tasks import S
from dshdb.storage import files

T = TypeVar("T")
Pieces = Callable[[], Iterator[bytes]]

_PREFIX = "INCOMING-"
_ABANDONED = 7 * 24 * 3600  # seconds after which the pieces of a sender that died are removed


class StagedWrite(NamedTuple):
    """One shard's part of a write. `sent` pieces wait as files; `last` comes inline, so a small write needs no file."""

    token: str
    sent: int = 0
    last: bytes | None = None


def _path(shard: AnyTable, token: str, number: int) -> Path:
    return shard.path / f"{_PREFIX}{token}-{number}"


def receive(shard: AnyTable, token: str, number: int, content: bytes) -> None:
    try:
        for old in shard.path.glob(f"{_PREFIX}*") if number == 0 else ():
            with contextlib.suppress(FileNotFoundError):
                if old.stat().st_mtime < time.time() - _ABANDONED:
                    old.unlink()
        _path(shard, token, number).write_bytes(content + zlib.crc32(content).to_bytes(4, "little"))
    except OSError as error:
        raise from_os(error, f"write to {shard.path}") from None


def _pieces(shard: AnyTable, staged: StagedWrite) -> Iterator[bytes]:
    for number in range(staged.sent):
        path = _path(shard, staged.token, number)
        try:
            sealed = path.read_bytes()
        except OSError as error:
            raise from_os(error, f"read {path}") from None
        if zlib.crc32(sealed[:-4]).to_bytes(4, "little") != sealed[-4:]:
            raise CorruptionError(f"{path} fails its checksum")
        yield sealed[:-4]
    if staged.last is not None:
        yield staged.last


def run_staged(shard: S, staged: StagedWrite, task: Callable[[S, Pieces], T]) -> T:
    return task(shard, lambda: _pieces(shard, staged))


def discard(shard: AnyTable, token: str) -> None:
    for path in shard.path.glob(f"{_PREFIX}{token}-*"):
        files.discard(path)

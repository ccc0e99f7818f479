"""Staged writes: a write of any size that is atomic in each shard, and takes little memory.

Its rows go to each shard in pieces, which wait as files in the shard's folder. When all have arrived, each shard adds
its pieces in one transaction. These tasks run on the shard, and treat a piece as opaque bytes.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from dshdb.core.table import AnyTable
from dshdb.shards.tasks import S
from dshdb.storage import incoming

T = TypeVar("T")
Pieces = Callable[[], Iterator[bytes]]


class StagedWrite(NamedTuple):
    """One shard's part of a write. `sent` pieces wait as files; `last` comes inline, so a small write needs no file."""

    token: str
    sent: int = 0
    last: bytes | None = None


def receive(shard: AnyTable, token: str, number: int, content: bytes) -> None:
    incoming.receive(shard.path, token, number, content)


def _pieces(shard: AnyTable, staged: StagedWrite) -> Iterator[bytes]:
    yield from (incoming.read(shard.path, staged.token, number) for number in range(staged.sent))
    if staged.last is not None:
        yield staged.last


def run_staged(shard: S, staged: StagedWrite, task: Callable[[S, Pieces], T]) -> T:
    return task(shard, lambda: _pieces(shard, staged))


def discard(shard: AnyTable, token: str) -> None:
    incoming.discard(shard.path, token)

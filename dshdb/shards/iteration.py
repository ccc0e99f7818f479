"""Iterators on Dask workers, whose items are fetched one task at a time."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from dshdb.base.errors import StorageError
from dshdb.core.table import AnyTable
from dshdb.shards.tasks import S


class _Cursor:
    def __init__(self, items: Iterator[Any]) -> None:
        self._items = items
        self._turn = -1
        self._answer: list[Any] = []

    def answer(self, turn: int) -> list[Any]:
        """Return the next item, or the same one again if Dask repeats a task."""
        if turn != self._turn:
            self._turn, self._answer = turn, list(islice(self._items, 1))
        return self._answer


_cursors: dict[str, _Cursor] = {}


def begin(shard: S, token: str, task: Callable[[S], Iterator[Any]]) -> None:
    _cursors[f"{token} {shard.path}"] = _Cursor(task(shard))


def more(shard: AnyTable, token: str, turn: int) -> list[Any]:
    """Return a list with the next item, or an empty one at the end."""
    if (cursor := _cursors.get(f"{token} {shard.path}")) is None:
        raise StorageError("its worker was lost during the work, which must be repeated")
    return cursor.answer(turn)


def end(token: str) -> None:
    for key in list(_cursors):
        if key.startswith(token):
            _cursors.pop(key, None)

"""What runs beside a shard, in this process or on a worker. A task gets the shard's open table first."""

import contextlib
import weakref
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from dshdb.base.errors import InputError, StorageError
from dshdb.core.codec import Codec
from dshdb.core.collection import AnyCollection
from dshdb.core.filters import Where
from dshdb.core.join import PIECE, Join, JoinInput, JoinStep, run_steps
from dshdb.core.table import AnyTable, open_backup, resolve_folder
from dshdb.shards import vector_tasks
from dshdb.storage import files, placement, values
from dshdb.storage import folder as folders
from dshdb.storage.ids import Id
from dshdb.storage.placement import MARKER, Marker, ShardId

S = TypeVar("S", bound=AnyTable)
T = TypeVar("T")

_MOST_STEPS = 256  # to a bundle, so that progress shows


class Shard(NamedTuple, Generic[S]):
    folder: str
    owner: str  # a name for the collection's handle, which owns the shard's handle wherever that is open
    open: Callable[[str], S]
    place: ShardId | None = None  # once it is known


_handles: dict[tuple[str, str], AnyTable] = {}


def on_shard(shard: Shard[S], task: Callable[[S], T]) -> T:
    if (handle := _handles.get((shard.owner, shard.folder))) is None:
        handle = shard.open(shard.folder)
        if shard.place not in (None, Marker.read(handle.path).where):  # a task may have moved to another machine
            raise InputError(f"{shard.folder} is not the shard that was opened")
        handle = _handles.setdefault((shard.owner, shard.folder), handle)
    return task(cast(S, handle))


def release(owner: str) -> None:
    for holder, folder in list(_handles):
        if holder == owner and (handle := _handles.pop((holder, folder), None)) is not None:
            handle.close()


def require_empty(folder: str) -> bool:
    """Raise unless the folder is new or empty, and return whether it exists."""
    folders.require_empty(resolve_folder(folder))
    return resolve_folder(folder).exists()


def create(folder: str, marker: Marker, creator: Callable[[str], AnyCollection]) -> None:
    creator(folder).close()
    marker.write(resolve_folder(folder))


def undo_create(folder: str, place: ShardId | None, existed: bool) -> None:
    if Marker.read(path := resolve_folder(folder)).where == place:
        folders.undo_create(path, existed)


def rows(handle: AnyTable, ids: list[Id], where: Where | None) -> dict[Id, object]:
    return {row.id: row for row in handle.rows(ids, where)}


def list_row_batches(handle: AnyTable, where: Where | None) -> Iterator[list[object]]:
    codec, batches = handle.stream(handle.select(None, where))
    return (list(handle.decode_rows(codec, batch)) for batch in batches)


def run_share(_: AnyTable, join: Join, rows: JoinInput, threads: int, share: slice) -> Iterator[list[JoinStep]]:
    """Yield the steps of a join in bundles that are worth a task."""
    bundle, links = list[JoinStep](), 0
    for step in run_steps(join, rows, threads, share):
        bundle.append(step)
        links += len(step.links.first) if step.links else 0
        if links >= 4 * PIECE or len(bundle) == _MOST_STEPS:
            yield bundle
            bundle, links = [], 0
    yield bundle


def verify(handle: AnyTable) -> list[str]:
    problems = handle.verify().problems
    if not problems and (ids := handle.ids()):
        marker = Marker.read(handle.path)
        if len(strays := np.flatnonzero(marker.places_of(ids) != marker.place)):
            problems.append(f"{len(strays):,} rows belong in another shard, such as {ids[strays[0]]!r}")
    return problems


def _copy_notes(source: Path, target: Path) -> None:
    for note in vector_tasks.list_intents(source):
        files.replace_durably(target / note.name, note.read_bytes(), like=note)


def backup(handle: AnyTable, folder: str, has_own_parent: bool) -> None:
    if has_own_parent:  # the shards may be private by the folder that holds them
        with contextlib.suppress(OSError):
            resolve_folder(folder).parent.mkdir(parents=True, exist_ok=True)
        files.copy_access(resolve_folder(folder).parent, handle.path.parent, widen=False)
    handle.backup(folder)
    _copy_notes(handle.path, resolve_folder(folder))


def find_backup(handle: AnyTable, folders: list[str]) -> str:
    """Return the one of the folders that is this shard's backup, once it has been verified."""
    place = Marker.read(handle.path).where
    for folder in folders:
        if (resolve_folder(folder) / MARKER).exists() and Marker.read(resolve_folder(folder)).where == place:
            open_backup(type(handle), folder).close()
            return folder
    raise InputError(f"none of the folders, such as {folders[0]}, is a backup of the shard {handle.path}")


def restore(handle: AnyTable, folder: str) -> None:
    handle.restore(folder)
    for note in vector_tasks.list_intents(handle.path):
        files.discard(note)
    _copy_notes(resolve_folder(folder), handle.path)


_fingerprints: "weakref.WeakKeyDictionary[Codec, int]" = weakref.WeakKeyDictionary()


def take_fingerprint(handle: AnyTable) -> int:
    """Return a checksum of the shard's model, and of how its records are laid out."""
    if (codec := handle.codec()) not in _fingerprints:
        _fingerprints[codec] = zlib.crc32(values.pack([codec.settings["model"], codec.settings.get("shuffle")]))
    return _fingerprints[codec]


def run_with_fingerprint(handle: S, task: Callable[[S], T]) -> tuple[int, T]:
    """Return how the shard scored while it did the task, and the result."""
    while True:
        before, result = take_fingerprint(handle), task(handle)
        if take_fingerprint(handle) == before:
            return before, result


# Staged writes: a write of any size that is atomic in each shard, and takes little memory.
# Its rows go to each shard in pieces, which wait as files in the shard's folder. When all have arrived, each shard
# adds its pieces in one transaction. These tasks run on the shard, and treat a piece as opaque bytes.


Pieces = Callable[[], Iterator[bytes]]


class StagedWrite(NamedTuple):
    """One shard's part of a write. `sent` pieces wait as files; `last` comes inline, so a small write needs no file."""

    token: str
    sent: int = 0
    last: bytes | None = None


def receive(shard: AnyTable, token: str, number: int, content: bytes) -> None:
    placement.receive(shard.path, token, number, content)


def _pieces(shard: AnyTable, staged: StagedWrite) -> Iterator[bytes]:
    yield from (placement.read(shard.path, staged.token, number) for number in range(staged.sent))
    if staged.last is not None:
        yield staged.last


def run_staged(shard: S, staged: StagedWrite, task: Callable[[S, Pieces], T]) -> T:
    return task(shard, lambda: _pieces(shard, staged))


def discard(shard: AnyTable, token: str) -> None:
    placement.discard(shard.path, token)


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

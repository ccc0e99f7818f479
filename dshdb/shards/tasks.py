"""What runs beside a shard, in this process or on a worker. Each task gets the shard's open handle first."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dshdb.collection import folder_of
from dshdb.errors import InputError
from dshdb.filters import UnknownFieldError
from dshdb.shards.placement import Marker
from dshdb.storage import files
from dshdb.storage import folder as folders
from dshdb.storage import metadata as metadata_bytes
from dshdb.storage.ids import taken_error
from dshdb.vectors import SparseVector, table_of


class Shard(NamedTuple):
    folder: str
    owner: str  # a name for the collection's handle, which owns the shard's handle wherever that is open
    opener: Callable[..., Any]
    options: dict[str, Any]
    marker: Marker | None = None


_ATTEMPTS = "ADDS"  # a hash of the ids of each of the last adds

_handles: dict[tuple[str, str], Any] = {}
_opening = threading.Lock()


def on_shard(shard: Shard, task: Callable[..., Any], *arguments: Any) -> Any:
    with _opening:
        if (handle := _handles.get((shard.owner, shard.folder))) is None:
            handle = shard.opener(shard.folder, **shard.options)
            found = Marker.read(handle.path)
            if shard.marker is not None and found[:2] != shard.marker[:2]:  # a task may have moved to another machine
                raise InputError(f"{shard.folder} is not the shard that was opened")
            _handles[shard.owner, shard.folder] = handle
    return task(handle, *arguments)


def release(owner: str) -> None:
    for key in [key for key in list(_handles) if key[0] == owner]:
        if (handle := _handles.pop(key, None)) is not None:
            handle.close()


def require_empty(folder: str) -> bool:
    """Returns whether the folder exists."""
    folders.require_empty(folder_of(folder))
    return folder_of(folder).exists()


def create(folder: str, marker: Marker, creator: Callable[[str], Any]) -> None:
    with creator(folder) as handle:
        marker.write(handle.path)


def undo_create(folder: str, marker: Marker, existed: bool) -> None:
    if Marker.read(path := folder_of(folder))[:2] == marker[:2]:
        folders.undo_create(path, existed)


def describe(handle: Any) -> tuple[Marker, Any, int | None]:
    return Marker.read(handle.path), handle.model, getattr(handle, "length", None)


def call(handle: Any, name: str, arguments: tuple[Any, ...] = (), options: dict[str, Any] | None = None) -> Any:
    """A public method or property. A field that this shard has never seen may be known to another."""
    try:
        found = getattr(handle, name)
        return found(*arguments, **(options or {})) if callable(found) else found
    except UnknownFieldError as unknown:
        return unknown


def taken_ids(handle: Any, ids: list[Any]) -> list[Any]:
    few = 500 * len(ids) < len(handle)  # one lookup costs as much as listing this many ids
    return [id for id in ids if id in handle] if few else sorted(set(handle.ids()).intersection(ids))


def _attempts(handle: Any) -> list[str]:
    try:
        return str((handle.path / _ATTEMPTS).read_text("ascii", "replace")).split()
    except FileNotFoundError:
        return []


def require_same(handle: Any, attempt: str, ids: list[Any], vectors: Any, metadata: list[Any] | None) -> None:
    """An earlier attempt of this very `add` must have reached the shard, which must hold exactly its rows."""
    if len(taken := taken_ids(handle, ids)) < len(ids) or attempt not in _attempts(handle):
        raise taken_error(taken[0])
    for place, id in enumerate(ids):
        row, wanted = handle.get(id), metadata_bytes.encode([metadata[place] if metadata else None])[0]
        same_vector = _sparse(row.vector) == _sparse(vectors[place : place + 1], handle.length)
        if not same_vector or metadata_bytes.encode([row.metadata])[0] != wanted:
            raise taken_error(id)


def _sparse(vector: Any, length: int | None = None) -> SparseVector:
    if isinstance(vector, SparseVector):
        return vector
    _, positions, symbols = table_of(vector, length or len(vector), "the vectors").entries(0, 1, 256)
    return SparseVector(positions, symbols)


def add(handle: Any, attempt: str, ids: list[Any], vectors: Any, metadata: list[Any] | None) -> None:
    """Safe to run again, which Dask does if a worker dies before it has answered."""
    if ids[0] in handle:
        require_same(handle, attempt, ids, vectors, metadata)
    else:
        with handle.transaction():
            handle.add(ids, vectors, metadata)
            files.replace_durably(handle.path / _ATTEMPTS, "\n".join([*_attempts(handle)[-255:], attempt]).encode())


def verify(handle: Any) -> list[str]:
    problems: list[str] = handle.verify().problems
    if not problems and (ids := handle.ids()):
        marker = Marker.read(handle.path)
        if len(strays := np.flatnonzero(marker.places_of(ids) != marker.place)):
            problems.append(f"{len(strays):,} rows belong in another shard, such as {ids[strays[0]]!r}")
    return problems


def backup(handle: Any, folder: str) -> None:
    handle.backup(folder)
    Marker.read(handle.path).write(folder_of(folder))

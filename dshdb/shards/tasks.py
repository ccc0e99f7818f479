"""What runs beside a shard, in this process or on a worker. Each task gets the shard's open handle first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dshdb.collection import folder_of
from dshdb.errors import InputError
from dshdb.filters import UnknownFieldError
from dshdb.shards import adding
from dshdb.shards.placement import Marker
from dshdb.storage import files
from dshdb.storage import folder as folders


class Shard(NamedTuple):
    folder: str
    owner: str  # a name for the collection's handle, which owns the shard's handle wherever that is open
    opener: Callable[..., Any]
    options: dict[str, Any]
    marker: Marker | None = None


_handles: dict[tuple[str, str], Any] = {}


def on_shard(shard: Shard, task: Callable[..., Any], *arguments: Any) -> Any:
    if (handle := _handles.get((shard.owner, shard.folder))) is None:
        handle = shard.opener(shard.folder, **shard.options)
        found = Marker.read(handle.path)
        if shard.marker is not None and found[:2] != shard.marker[:2]:  # a task may have moved to another machine
            raise InputError(f"{shard.folder} is not the shard that was opened")
        handle = _handles.setdefault((shard.owner, shard.folder), handle)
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


def verify(handle: Any) -> list[str]:
    problems: list[str] = handle.verify().problems
    if not problems and (ids := handle.ids()):
        marker = Marker.read(handle.path)
        if len(strays := np.flatnonzero(marker.places_of(ids) != marker.place)):
            problems.append(f"{len(strays):,} rows belong in another shard, such as {ids[strays[0]]!r}")
    return problems


def backup(handle: Any, folder: str) -> None:
    handle.backup(folder)
    for note in adding.notes_in(handle.path):
        files.replace_durably(folder_of(folder) / note.name, note.read_bytes())
    Marker.read(handle.path).write(folder_of(folder))

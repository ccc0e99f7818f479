"""A shard's own files: the marker that routes ids to it, and the pieces of a write on its way."""

import contextlib
import json
import os
import re
import sys
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError, InputError, from_os
from dshdb.storage import files
from dshdb.storage.ids import Id

MARKER = "SHARD"
SLOTS = 4096
_APPENDED_HASH = re.compile(r"(?<=.)#[0-9a-f]{16}\Z")  # spectra that share a title must meet in one shard


def slots_of(ids: Sequence[Id]) -> Array:
    """Hash ids to slots, by SplitMix64's finaliser of an integer or of a text's CRC-32. This must never change."""
    numbers = [zlib.crc32(_APPENDED_HASH.sub("", id).encode()) if isinstance(id, str) else id for id in ids]
    mixed = np.array(numbers, np.int64).view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray((mixed ^ mixed >> np.uint64(31)) % np.uint64(SLOTS), np.int64)


class ShardId(NamedTuple):
    collection: str
    place: int


class Marker(NamedTuple):
    collection: str
    place: int
    owners: tuple[int, ...]  # the routing table: for each slot, the place of its shard

    @staticmethod
    def for_new(count: int) -> list["Marker"]:
        collection = os.urandom(8).hex()
        owners = tuple(slot * count // SLOTS for slot in range(SLOTS))
        return [Marker(collection, place, owners) for place in range(count)]

    @property
    def where(self) -> ShardId:
        return ShardId(self.collection, self.place)

    def places_of(self, ids: Sequence[Id]) -> Array:
        return np.array(self.owners)[slots_of(ids)]

    def checksum(self) -> int:
        return zlib.crc32(json.dumps(self).encode())

    def write(self, folder: Path) -> None:
        try:
            content = json.dumps({"version": 1, **self._asdict(), "crc": self.checksum()}).encode()
            files.replace_durably(folder / MARKER, content, like=folder / "CURRENT")
        except OSError as error:
            raise from_os(error, f"write {folder / MARKER}") from None

    @staticmethod
    def read(folder: Path) -> "Marker":
        try:
            document = json.loads((folder / MARKER).read_bytes())
            if document["version"] != 1:
                raise InputError(f"{folder} is a shard of version {document['version']}; a newer dshdb may read it")
            marker = Marker(document["collection"], document["place"], tuple(document["owners"]))
            if document["crc"] == marker.checksum():
                return marker
        except FileNotFoundError:
            raise InputError(f"{folder} is a database, but no shard of a collection") from None
        except InputError:
            raise
        except OSError as error:
            raise from_os(error, f"read {folder / MARKER}") from None
        except (ValueError, KeyError, TypeError):
            pass
        raise CorruptionError(f"{folder / MARKER} is damaged")


def require_whole(folders: Sequence[str], markers: Sequence[Marker]) -> None:
    """Raise InputError unless the folders are all the shards of one collection, each once, in any order."""
    seen: dict[int, str] = {}
    for folder, marker in zip(folders, markers, strict=True):
        if (marker.collection, marker.owners) != (markers[0].collection, markers[0].owners):
            raise InputError(f"{folder} and {folders[0]} belong to different collections")
        if marker.place in seen:
            raise InputError(f"shard {marker.place} is given twice, as {seen[marker.place]} and as {folder}")
        seen[marker.place] = folder
    if missing := sorted(set(markers[0].owners) - seen.keys()):
        raise InputError(f"the collection has {len(set(markers[0].owners))} shards, and these are missing: {missing}")


def find_shards(parent: object) -> list[str]:
    """Return the folders of the shards that lie directly in this one, if it is a folder."""
    is_path = isinstance(parent, str | os.PathLike)
    return (
        [str(marker.parent.absolute()) for marker in sorted(Path(str(parent)).glob(f"*/{MARKER}"))] if is_path else []
    )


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

"""The small files at the top of a database's folder, and the checks that come before LMDB touches anything."""

import contextlib
import errno
import json
import os
import struct
import time
import zlib
from pathlib import Path
from typing import NamedTuple

from dshdb.base.errors import CorruptionError, ExistsError, NotFoundError, StorageError, from_os
from dshdb.storage import files
from dshdb.storage.environment import DATA, Environment

FORMAT = 4  # of all that is written. An older folder keeps its format until its rows or tags change.
_FEATURES = frozenset({"floats", "tanimoto", "ei"})  # that the CURRENT of format 3 may name
CURRENT, WITNESS = "CURRENT", "COMMITTED"
_UNWRITTEN_PAGES = 64  # how far the data file may lag if a writer died just after its commit


class Current(NamedTuple):
    """Which generation is in use. `identity` tells this database from another that later takes its path."""

    identity: str
    generation: int
    format: int = FORMAT
    features: tuple[str, ...] = ()

    def folder(self, root: Path) -> Path:
        return root / f"gen-{self.generation:06d}"

    def checksum(self) -> int:
        return zlib.crc32(" ".join(map(str, (self.format, self.identity, self.generation, *self.features))).encode())

    def write(self, root: Path, like: Path | None = None) -> None:
        document = {"format": self.format, "identity": self.identity, "generation": self.generation}
        if self.features:
            document["features"] = self.features
        files.replace_durably(root / CURRENT, json.dumps(document | {"crc": self.checksum()}).encode(), like)

    @staticmethod
    def read(root: Path) -> "Current":
        try:
            content = files.read_replaceable(root / CURRENT)
        except (FileNotFoundError, NotADirectoryError):
            if not root.exists():
                raise NotFoundError(errno.ENOENT, f"there is no database at {root}: no such folder") from None
            if root.is_dir() and any(root.glob(f"gen-*/{DATA}")):
                raise CorruptionError(f"{root / CURRENT} is missing, or the database was never finished") from None
            kind = f"a folder without a {CURRENT} file" if root.is_dir() else "a file, and a database is a folder"
            raise StorageError(f"{root} is not a dshdb database: it is {kind}") from None
        except OSError as error:
            raise from_os(error, f"open {root}") from None
        with contextlib.suppress(ValueError, KeyError, TypeError):
            document = json.loads(content)
            if document["format"] > FORMAT:
                raise StorageError(
                    f"{root} has the format version {document['format']}, which is newer than this dshdb reads "
                    f"({FORMAT}); upgrade dshdb"
                )
            current = Current(
                document["identity"], document["generation"], document["format"], tuple(document.get("features", ()))
            )
            if current.format >= 1 and document["crc"] == current.checksum():
                if unknown := sorted(set(current.features) - _FEATURES):
                    raise StorageError(f"{root} needs a newer dshdb, for {', '.join(unknown)}; upgrade dshdb")
                return current
        raise CorruptionError(f"{root / CURRENT} is damaged, or {root} is not a dshdb database")


def require_empty(root: Path) -> None:
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise ExistsError(errno.EEXIST, f"{root} already exists and is not an empty folder")


def claim(root: Path, first: Current) -> None:
    """Of two processes that race to create a database, one fails here."""
    with contextlib.suppress(FileExistsError):
        first.folder(root).mkdir()
        if not (root / CURRENT).exists():
            return
        first.folder(root).rmdir()  # the other has compacted it already
    raise ExistsError(errno.EEXIST, f"{root} already exists and is not an empty folder")


def wait_until_created(root: Path, seconds: float) -> None:
    """Wait while another process is creating a database there."""
    deadline = time.monotonic() + seconds
    while Current("", 1).folder(root).exists() and not (root / CURRENT).exists() and time.monotonic() < deadline:
        time.sleep(0.01)


def undo_create(root: Path, existed: bool) -> None:
    """Leave the folder as `require_empty` found it."""
    for path in list(root.iterdir()) if existed else [root]:
        files.discard(path)


def witness(root: Path, current: Current, environment: Environment) -> None:
    """Note the last commit outside LMDB. Not synced: a note that lags proves less, but never anything wrong."""
    with contextlib.suppress(OSError):
        note = struct.pack("<QQ", current.generation, environment.pad())
        files.overwrite(root / WITNESS, note + struct.pack("<I", zlib.crc32(note)), root / CURRENT)


def _witnessed(root: Path, current: Current) -> int:
    with contextlib.suppress(OSError, struct.error):
        note = (root / WITNESS).read_bytes()
        generation, commit, checksum = struct.unpack("<QQI", note)
        if checksum == zlib.crc32(note[:16]) and generation == current.generation:
            return int(commit)
    return 0


def check_whole(root: Path, current: Current, environment: Environment) -> None:
    """Reading past the end of a map raises SIGBUS, and LMDB takes a damaged header page for an older commit."""
    path = environment.data_file
    witnessed = _witnessed(root, current)
    size = path.stat().st_size
    if size >= 2 * environment.page_size:
        info = environment.info()
        used = (info["last_pgno"] + 1) * environment.page_size
        unfinished = 0 < witnessed < info["last_txnid"]
        size = path.stat().st_size  # a writer may have gone on meanwhile
        if size >= used - unfinished * _UNWRITTEN_PAGES * environment.page_size:
            if info["last_txnid"] < witnessed:
                raise CorruptionError(
                    f"{path} has lost its last commit: restore a backup, or delete {root / WITNESS} to go on without it"
                )
            return
    raise CorruptionError(f"{path} is cut short, at {size:,} bytes")


def open_generation(root: Path, current: Current, *, immutable: bool) -> Environment:
    folder = current.folder(root)
    try:
        if (folder / DATA).stat().st_size < 8192:  # LMDB would take an empty file for a new database
            raise CorruptionError(f"{folder / DATA} is cut short")
        # A read-only mount is often a view of a folder that another process writes, so it needs locks too.
        if not immutable and not all(os.access(path, os.W_OK) for path in (folder, folder / DATA)):
            raise StorageError(
                errno.EACCES,
                f"no permission to write to {root}, which even readers need for their locks; if nothing can change it "
                "meanwhile, also from outside a read-only mount, open it with immutable=True (--immutable)",
            )
        environment = Environment.shared(folder, current.identity, locked=not immutable, existing=True)
        check_whole(root, current, environment)
    except FileNotFoundError:
        raise CorruptionError(f"{folder / DATA} is missing") from None
    except OSError as error:
        raise from_os(error, f"open {root}") from None
    return environment

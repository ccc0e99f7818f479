"""From the argument DB to an open database or library, in one folder or in shards."""

import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeAlias, overload

import typer

import dshdb
from dshdb.base.errors import InputError, OtherKindError
from dshdb.cli import terminal
from dshdb.cli.arguments import AtVersion, Db, Immutable, Scheduler, Without, Workers
from dshdb.core.collection import get_backend
from dshdb.core.history import At, check_message
from dshdb.core.table import AnyTable, resolve_folder
from dshdb.storage import folder as storage
from dshdb.storage import versions
from dshdb.storage.placement import find_shards
from dshdb.vectors.database import BaseDatabase

if TYPE_CHECKING:
    from dshdb.shards.runners import Client
    from dshdb.spectra.library import BaseLibrary


Handle: TypeAlias = "BaseDatabase | BaseLibrary"


class Target(NamedTuple):
    """The arguments that say where a database is."""

    db: Db
    scheduler: Scheduler = None
    workers: Workers = None
    immutable: Immutable = False
    version: AtVersion = None
    message: Annotated[str | None, typer.Option("-m", "--message", metavar="TEXT", help="For the log.")] = None

    @property
    def is_list(self) -> bool:
        """A comma with a space after it is part of a name, as in "Smith, 2024"."""
        return "," in self.db and ", " not in self.db

    @property
    def worker_names(self) -> list[str] | None:
        return self.workers.split(",") if self.workers else None

    def shard_folders(self) -> list[str] | None:
        """Return the shards' folders, or None for an ordinary database, which a single shard is too."""
        path = Path(self.db)
        if not path.exists() and (self.is_list or self.scheduler):
            return self.db.split(",")
        if not (path / storage.CURRENT).exists() and (shards := find_shards(path)):
            return shards
        if self.scheduler:
            raise typer.BadParameter(f"{self.db} is no collection of shards", param_hint="--scheduler")
        return None

    def client(self) -> "contextlib.AbstractContextManager[Client | None]":
        if not self.scheduler:
            return contextlib.nullcontext()
        from dshdb.shards import runners

        return runners.connect(self.scheduler)


ReadTarget = Annotated[Target, Without(("message",))]
WriteTarget = Annotated[Target, Without(("immutable", "version"))]
FolderTarget = Annotated[Target, Without(("immutable", "version", "message"))]  # of what makes no line in the log


@overload
def parse_version(text: str) -> At: ...
@overload
def parse_version(text: None) -> None: ...
def parse_version(text: str | None) -> At | None:
    return int(text) if text and text.isdecimal() else text


def is_database(path: Path) -> bool:
    """Tell whether this is a database, the parent folder of shards, or their folders joined by commas."""
    if not path.exists() and Target(str(path)).is_list:
        return all(is_database(Path(part)) for part in str(path).split(","))
    return ((path / storage.CURRENT).is_file() and any(path.glob("gen-*"))) or bool(find_shards(path))


def _open_any(at: Target, folders: list[str] | None, client: "Client | None", readonly: bool) -> Handle:
    """The stored settings say which kind it is. Only a library needs the spectral modules."""
    how: dict[str, Any] = {"readonly": readonly, "immutable": at.immutable, "at": parse_version(at.version)}
    if folders:
        how |= {"client": client, "workers": at.worker_names}
    try:
        return dshdb.shards.open(folders, **how) if folders else dshdb.open(at.db, **how)
    except OtherKindError:
        return dshdb.shards.open_library(folders, **how) if folders else dshdb.spectra.Library.open(at.db, **how)


@contextlib.contextmanager
def connect(at: Target, *, writing: bool = False) -> Iterator[Handle]:
    if Path(at.db).is_file():
        raise InputError(f"{at.db} is a file, and the first argument must be the database's folder")
    folders = at.shard_folders()
    with (
        at.client() if folders else contextlib.nullcontext() as client,
        _open_any(at, folders, client, not writing) as handle,
    ):
        if not writing:
            yield handle
            return
        backend, message = get_backend(handle), check_message(at.message)
        backend.map(lambda table: setattr(table, "message", message))
        yield handle
        with contextlib.suppress(dshdb.Error):  # the change is made, so the command must not fail and be repeated
            for path, version, is_kept in filter(None, backend.map(_finish)):
                line = shlex.join(["dshdb", "revert", _spell_folder(path, at.db), str(version)])
                terminal.say(
                    f"to undo this: {line}" if is_kept else f"version {version}, before this, is no longer kept"
                )


def _spell_folder(folder: Path, given: str) -> str:
    """Name a folder as the user did: it may be DB itself, or a shard within it."""
    root = resolve_folder(given)
    return str(Path(given, folder.relative_to(root)) if folder.is_relative_to(root) else folder)


def _finish(table: AnyTable) -> tuple[Path, int, bool] | None:
    """Leave the folder merged. Return the version before the command's changes, and whether it is kept."""
    table.merger.wait()
    if table.first_commit is None:
        return None
    reader, snapshot = table.read()
    with reader:
        before, tagged = table.first_commit - 1, versions.read_tags(reader).values()
    return table.path, before, before in snapshot.manifest.list_recent() or before in tagged


@contextlib.contextmanager
def connect_library(at: Target, command: str, *, writing: bool = False) -> Iterator["BaseLibrary"]:
    with connect(at, writing=writing) as handle:
        if isinstance(handle, BaseDatabase):
            raise InputError(f"{at.db} holds vectors, and {command} is for spectra")
        yield handle

"""Where the argument DB points: at a folder, or at shards here or on Dask workers."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from dshdb.base.errors import InputError, OtherKindError
from dshdb.cli.arguments import Db, Immutable, Scheduler, Without, Workers
from dshdb.storage import folder as storage

if TYPE_CHECKING:
    from dshdb.shards.runners import Client
    from dshdb.spectra.library import BaseLibrary


class Target(NamedTuple):
    """The arguments that say where a database is."""

    db: Db
    scheduler: Scheduler = None
    workers: Workers = None
    immutable: Immutable = False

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
        if not (path / "CURRENT").exists() and (markers := sorted(path.glob("*/SHARD"))):
            return [str(marker.parent.absolute()) for marker in markers]
        if self.scheduler:
            raise typer.BadParameter(f"{self.db} is no collection of shards", param_hint="--scheduler")
        return None

    def client(self) -> "contextlib.AbstractContextManager[Client | None]":
        from dshdb.shards import runners

        return runners.connect(self.scheduler) if self.scheduler else contextlib.nullcontext()


WriteTarget = Annotated[Target, Without(("immutable",))]


def is_database(path: Path) -> bool:
    """Tell whether this is a database, the parent folder of shards, or their folders joined by commas."""
    if not path.exists() and Target(str(path)).is_list:
        return all(is_database(Path(part)) for part in str(path).split(","))
    return ((path / storage.CURRENT).is_file() and any(path.glob("gen-*"))) or any(path.glob("*/SHARD"))


@contextlib.contextmanager
def locate(at: Target) -> Iterator[tuple[list[str] | None, "Client | None"]]:
    if Path(at.db).is_file():
        raise InputError(f"{at.db} is a file, and the first argument must be the database's folder")
    folders = at.shard_folders()
    with at.client() if folders else contextlib.nullcontext() as client:
        yield folders, client


def open_library(at: Target, folders: list[str] | None, client: "Client | None", readonly: bool) -> "BaseLibrary":
    from dshdb.spectra import Library

    if folders is None:
        return Library.open(at.db, readonly=readonly, immutable=at.immutable)
    from dshdb import shards

    return shards.open_library(
        folders, client=client, workers=at.worker_names, readonly=readonly, immutable=at.immutable
    )


@contextlib.contextmanager
def library_at(at: Target, command: str, *, writing: bool = False) -> Iterator["BaseLibrary"]:
    with locate(at) as (folders, client):
        try:
            handle = open_library(at, folders, client, not writing)
        except OtherKindError:
            raise InputError(f"{at.db} holds vectors, and {command} is for spectra") from None
        with handle:
            yield handle

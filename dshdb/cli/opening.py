"""From the argument DB to an open database, library or shards of either."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import typer

import dshdb
from dshdb.base.errors import InputError, OtherKindError
from dshdb.cli.face import Face
from dshdb.cli.vector_face import VectorFace

if TYPE_CHECKING:
    from dshdb.cli.spectral_face import SpectralFace
    from dshdb.shards.runners import Client


class Location(NamedTuple):
    """Where a database is, as the arguments say."""

    db: str
    scheduler: str | None = None
    workers: str | None = None
    immutable: bool = False

    @property
    def is_list(self) -> bool:
        """A comma with a space after it is part of a name, as in "Smith, 2024"."""
        return "," in self.db and ", " not in self.db

    @property
    def worker_names(self) -> list[str] | None:
        return self.workers.split(",") if self.workers else None

    def shard_folders(self) -> list[str] | None:
        """None for an ordinary database, which a single shard is too."""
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


def _vectors(at: Location, folders: list[str] | None, client: "Client | None", readonly: bool) -> VectorFace:
    if folders is None:
        database = dshdb.open(at.db, readonly=readonly, immutable=at.immutable)
        return VectorFace(database, database)
    from dshdb import shards

    workers = at.worker_names
    return VectorFace(shards.open(folders, client=client, workers=workers, readonly=readonly, immutable=at.immutable))


def _spectra(at: Location, folders: list[str] | None, client: "Client | None", readonly: bool) -> "SpectralFace":
    from dshdb.cli.spectral_face import SpectralFace
    from dshdb.spectra import Library

    if folders is None:
        library = Library.open(at.db, readonly=readonly, immutable=at.immutable)
        return SpectralFace(library, library)
    from dshdb import shards

    workers = at.worker_names
    return SpectralFace(
        shards.open_library(folders, client=client, workers=workers, readonly=readonly, immutable=at.immutable)
    )


@contextlib.contextmanager
def _reached(at: Location) -> Iterator[tuple[list[str] | None, "Client | None"]]:
    if Path(at.db).is_file():
        raise InputError(f"{at.db} is a file, and the first argument must be the database's folder")
    folders = at.shard_folders()
    with at.client() if folders else contextlib.nullcontext() as client:
        yield folders, client


@contextlib.contextmanager
def opened(at: Location, *, writing: bool = False) -> Iterator[Face]:
    with _reached(at) as (folders, client):
        face: Face
        try:
            face = _vectors(at, folders, client, not writing)
        except OtherKindError:
            face = _spectra(at, folders, client, not writing)
        with face.handle:
            yield face


@contextlib.contextmanager
def opened_library(at: Location, command: str, *, writing: bool = False) -> Iterator["SpectralFace"]:
    with _reached(at) as (folders, client):
        try:
            face = _spectra(at, folders, client, not writing)
        except OtherKindError:
            raise InputError(f"{at.db} holds vectors, and {command} is for spectra") from None
        with face.handle:
            yield face

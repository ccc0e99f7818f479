"""From the argument DB to an open database, library or shards of either."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import typer

import dshdb
from dshdb.base import textfile
from dshdb.base.errors import InputError, OtherKindError
from dshdb.cli import arguments
from dshdb.cli.adapter import Inputs
from dshdb.cli.location import Target, is_database, library_at, locate, open_library
from dshdb.cli.vector_adapter import VectorAdapter
from dshdb.storage import folder as storage

if TYPE_CHECKING:
    from dshdb.cli.spectral_adapter import SpectralAdapter
    from dshdb.shards.runners import Client


Adapter: TypeAlias = "VectorAdapter | SpectralAdapter"
_CREATION_SECONDS = 5.0  # for which a library that another process is making is waited for


def _vectors(at: Target, folders: list[str] | None, client: "Client | None", readonly: bool) -> VectorAdapter:
    if folders is None:
        return VectorAdapter(dshdb.open(at.db, readonly=readonly, immutable=at.immutable))
    open_shards = partial(dshdb.shards.open, readonly=readonly, immutable=at.immutable)
    return VectorAdapter(open_shards(folders, client=client, workers=at.worker_names))


@contextlib.contextmanager
def connect_library(at: Target, command: str, *, writing: bool = False) -> Iterator["SpectralAdapter"]:
    from dshdb.cli.spectral_adapter import SpectralAdapter

    with library_at(at, command, writing=writing) as handle:
        yield SpectralAdapter(handle)


@contextlib.contextmanager
def connect(at: Target, *, writing: bool = False) -> Iterator[Adapter]:
    with locate(at) as (folders, client):
        adapter: Adapter
        try:
            adapter = _vectors(at, folders, client, not writing)
        except OtherKindError:
            from dshdb.cli.spectral_adapter import SpectralAdapter

            adapter = SpectralAdapter(open_library(at, folders, client, not writing))
        with adapter.handle:
            yield adapter


def _holds_vectors(file: Path) -> bool:
    from dshdb.spectra.io import transitions

    if is_database(file):
        with connect(Target(str(file))) as adapter:
            return isinstance(adapter, VectorAdapter)
    if textfile.ending_of(file) in (".csv", ".tsv") and file.is_file():
        with textfile.open_binary(file) as stream:
            return not transitions.is_table(next(textfile.blocks(file, stream, "latin-1"), ""))
    return textfile.ending_of(file) in (
        ".npy",
        ".npz",
        ".csv",
        ".tsv",
        ".bin",
        ".hex",
        ".parquet",
        ".arrow",
        ".fps",
        ".vec",
    )


@contextlib.contextmanager
def library_if_absent(at: Target, inputs: Inputs, tolerance: str | None, *, keep: bool = True) -> Iterator[None]:
    """Make a library for an import, and remove it if that fails. A copy of another library gets its model, and
    otherwise the spectra decide."""
    from dshdb.cli.spectral_inputs import choose_form
    from dshdb.spectra import Library

    arguments.check_tolerance(tolerance)
    db, files = at.db, inputs.files
    folder = Path(db)
    existed = folder.exists()
    if at.shard_folders() or (existed and (folder.is_file() or any(folder.iterdir()))):
        storage.wait_until_created(folder, _CREATION_SECONDS)
        if tolerance is not None:
            with connect(at) as adapter:
                if adapter.handle.info().get("tolerance") != arguments.check_tolerance(tolerance):
                    raise typer.BadParameter(
                        f"{db} exists, and a tolerance is set when a library is made", param_hint="--tolerance"
                    )
        yield
        return
    if any(map(_holds_vectors, files)):
        raise InputError(
            f"there is no database at {db}; for vectors, run first: dshdb create {db} --length N with --metric "
            "cosine for embeddings, --packed for binary codes, or --model FILE"
        )
    model = None
    if is_database(files[0]) and tolerance is None:
        with connect_library(Target(str(files[0])), "add") as source:
            model = source.handle.model
    ionization = None
    if model is None and tolerance is None:
        ionization, tolerance = choose_form(inputs)
    Library.create(db, tolerance, model=model, ionization=ionization, exist_ok=True).close()
    try:
        yield
    except BaseException:
        keep = False
        raise
    finally:
        if not keep:
            with Library.open(db) as library:
                untouched = library.id_type is None
            if untouched:
                storage.undo_create(library.path, existed)

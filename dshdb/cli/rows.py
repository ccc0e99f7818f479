"""Commands that make a database and change or fetch its rows."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import dshdb
from dshdb import textfile
from dshdb.cli import arguments, terminal
from dshdb.cli.arguments import (
    ArrayName,
    Db,
    Files,
    Immutable,
    IndexBytes,
    Scheduler,
    SkipDamaged,
    Sparse,
    Tolerance,
    Where,
    Workers,
)
from dshdb.errors import InputError
from dshdb.exchange import importing, tables
from dshdb.storage.folder import undo_create


def create(
    db: Db,
    model: Annotated[str | None, typer.Option(metavar="FILE", help=arguments.MODEL_HELP)] = None,
    length: Annotated[int | None, typer.Option(min=1, metavar="N", help="The length of the vectors.")] = None,
    sparse: Sparse = False,
    index_bytes: IndexBytes = None,
    tolerance: Tolerance = None,
    shards: Annotated[
        int | None, typer.Option(min=1, max=4096, metavar="N", help="Make this many shards inside DB.")
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Make an empty database: for vectors with --model and --length, and else for spectra.

    Example: dshdb create db --model "hamming(0.8)" --length 2048
    """
    from dshdb import shards as sharding
    from dshdb.shards.collection import subfolders
    from dshdb.spectra import Library

    chosen = None if model is None else arguments.model_from(model)
    arguments.checked_tolerance(tolerance)
    makers: tuple[Any, Any] = Library.create, sharding.create_library
    options: dict[str, Any] = {"tolerance": tolerance, "model": chosen}
    if isinstance(chosen, dshdb.Model):
        if length is None or tolerance is not None:
            raise typer.BadParameter("a model of vectors needs --length, and takes no --tolerance")
        makers = dshdb.create, sharding.create
        options = {"model": chosen, "length": length, "sparse": sparse, "index_bytes": index_bytes}
    elif length is not None or sparse or index_bytes is not None:
        raise typer.BadParameter("--length, --sparse and --index-bytes are for vectors, which need their --model")
    folders = db.split(",") if arguments.is_list(db) or scheduler else None
    if shards:
        folders = subfolders(Path(db).absolute(), shards)
    if folders is None:
        makers[0](db, **options).close()
    else:
        with arguments.cluster(scheduler, workers) as where:
            makers[1](folders, **options, **where).close()
    terminal.say(
        f"created {db}, for {f'vectors of length {length}' if length else 'spectra'}"
        + (f", as {len(folders)} shards" if folders else "")
    )


@contextlib.contextmanager
def _library_if_absent(db: str, files: list[Path], tolerance: str | None, scheduler: str | None) -> Iterator[None]:
    """A library made for an import goes again if the import fails."""
    from dshdb.spectra import Library

    folder = Path(db)
    existed = folder.exists()
    if arguments.shard_folders(db, scheduler) or (existed and (folder.is_file() or any(folder.iterdir()))):
        if tolerance is not None:
            raise typer.BadParameter(
                f"{db} exists, and a tolerance is set when a library is made", param_hint="--tolerance"
            )
        yield
        return
    if any(textfile.ending_of(file) in (".npy", ".npz", ".csv", ".tsv") for file in files):
        raise InputError(
            f"there is no database at {db}; for vectors, run first: dshdb create {db} --model FILE --length N"
        )
    Library.create(db, tolerance).close()
    try:
        yield
    except BaseException:
        with Library.open(db) as library:
            untouched = library.id_type is None
        if untouched:
            undo_create(library.path, existed)
        raise


def add(
    db: Db,
    files: Files,
    replace: Annotated[bool, typer.Option("--replace", help="Replace rows whose id exists.")] = False,
    tolerance: Tolerance = None,
    skip_damaged: SkipDamaged = False,
    array: ArrayName = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Add the rows of files, all or none. Spectra create a library if DB is absent.

    Example: dshdb add lib library.mgf.gz
    """
    from dshdb.spectra import read

    arguments.checked_tolerance(tolerance)
    with (
        _library_if_absent(db, files, tolerance, scheduler),
        arguments.opened(db, scheduler, workers, writing=True) as handle,
    ):
        if arguments.holds_vectors(handle):
            before = len(handle) if replace else 0
            count = handle.add_file(files, replace=replace, array=array)
            added = min(max(len(handle) - before, 0), count) if replace else count
            summary = f"added {added:,}, replaced {count - added:,}"
        else:
            summary = str((handle.upsert if replace else handle.add)(read(*files, skip_damaged=skip_damaged)))
        terminal.say(summary)
        with contextlib.suppress(dshdb.Error):  # the rows are in, so the command must not fail and be repeated
            terminal.say(f"{db} has {len(handle):,} rows")


def _as_document(row: Any) -> dict[str, Any]:
    if not isinstance(row, dshdb.Row):
        return {
            name: getattr(row, name)
            for name in ("id", "precursor_mz", "charge", "ion_mode", "metadata", "mz", "intensity")
        }
    vector = row.vector
    content = (
        {"positions": vector.positions, "symbols": vector.symbols}
        if isinstance(vector, dshdb.SparseVector)
        else {"vector": vector}
    )
    return {"id": row.id, "metadata": row.metadata, **content}


def get(
    db: Db,
    id: Annotated[str, typer.Argument(metavar="ID", help="The row's id.")],
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Print one row as JSON.

    Example: dshdb get lib MSBNK-AAFC-AC000001
    """
    with arguments.opened(db, scheduler, workers, immutable=immutable) as handle:
        terminal.say(tables.as_json(_as_document(handle.get(importing.converted([id], handle.id_type)[0]))))


def delete(
    db: Db,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID", help="The ids of the rows.")] = None,
    where: Where = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Delete rows, by id or by filter. `compact` then gives their space back.

    Example: dshdb delete lib --where contributor=AAFC
    """
    if bool(ids) == bool(where):
        raise typer.BadParameter("give either ids or --where")
    with arguments.opened(db, scheduler, workers, writing=True) as handle:
        wanted = set(importing.converted(ids or [], handle.id_type))
        count = handle.delete(wanted) if ids else handle.delete(where=arguments.filter_from(where, handle))
        terminal.say(f"deleted {count:,}; {db} has {len(handle):,} rows")
    if count < len(wanted):
        terminal.note(f"warning: {len(wanted) - count:,} of the ids did not exist")


def export(
    db: Db,
    out: Annotated[
        Path, typer.Argument(metavar="OUT", help=".npz for vectors; .mgf or .msp, perhaps with .gz, for spectra.")
    ],
    immutable: Immutable = False,
) -> None:
    """Write all rows, ids and metadata to a file that `add` reads back.

    Example: dshdb export lib all.mgf.gz
    """
    with arguments.opened(db, immutable=immutable) as handle:
        arguments.single(handle, "export").export(out)
        terminal.say(f"exported {len(handle):,} rows to {out}")

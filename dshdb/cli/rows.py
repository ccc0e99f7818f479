"""Commands that make a database and change or fetch its rows."""

import contextlib
from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import dshdb
from dshdb.base import sheets
from dshdb.base.errors import InputError
from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import (
    ArrayName,
    DryRun,
    Files,
    IndexBytes,
    Inputs,
    Ionization,
    Packed,
    ReadFlags,
    Sparse,
    Tolerance,
    Where,
)
from dshdb.cli.connect import FolderTarget, Handle, ReadTarget, Target, WriteTarget, connect, is_database
from dshdb.cli.search_flags import filter_from
from dshdb.core import op
from dshdb.core.collection import AnyCollection
from dshdb.vectors.database import BaseDatabase
from dshdb.vectors.files import readers

Metric = StrEnum("Metric", ["cosine", "dot", "euclidean", "tanimoto", "hamming"])
Precision = StrEnum("Precision", ["float16", "float32"])


def create(
    at: FolderTarget,
    model: Annotated[str | None, typer.Option(metavar="FILE", help=arguments.MODEL_HELP)] = None,
    length: Annotated[int | None, typer.Option(min=1, metavar="N", help="The length of the vectors.")] = None,
    metric: Annotated[Metric | None, typer.Option("--metric", help="How vectors without a model rank.")] = None,
    precision: Annotated[Precision | None, typer.Option(help="Of stored floats. Default: float32.")] = None,
    sparse: Sparse = False,
    packed: Packed = False,
    index_bytes: IndexBytes = None,
    text: Annotated[str | None, typer.Option(metavar="FIELD", help="Index its words, for search --text.")] = None,
    tolerance: Tolerance = None,
    ionization: Annotated[Ionization | None, typer.Option(case_sensitive=False, help="For GC-EI spectra.")] = None,
    shards: Annotated[
        int | None, typer.Option(min=1, max=4096, metavar="N", help="Make this many shards inside DB.")
    ] = None,
) -> None:
    """Make an empty database: for vectors with --length and --metric, --model or --packed, and else for spectra.

    Packed codes without a metric or a model rank by Hamming distance.

    Example: dshdb create db --length 384 --metric cosine
    """
    from dshdb import shards as sharding
    from dshdb.shards.collection import subfolders
    from dshdb.spectra import Library

    chosen = None if model is None else arguments.model_from(model)
    arguments.check_tolerance(tolerance)
    folders = at.db.split(",") if at.is_list or at.scheduler else None
    if shards:
        folders = subfolders(Path(at.db).absolute(), shards)
    if isinstance(chosen, dshdb.Model) or ((packed or metric) and chosen is None):
        if length is None or tolerance is not None or ionization:
            raise typer.BadParameter("vectors need --length, and take no --tolerance or --ionization")
        form: dict[str, Any] = {
            "metric": metric and str(metric),
            "precision": precision and str(precision),
            "text": text,
        }
        form |= {"model": chosen, "length": length, "sparse": sparse, "packed": packed, "index_bytes": index_bytes}
        single, sharded = partial(dshdb.create, at.db, **form), partial(sharding.create, **form)
        _make(at, folders, single, sharded, f"vectors of length {length}")
    elif length is not None or sparse or packed or metric or precision or text or index_bytes is not None:
        raise typer.BadParameter("--length and the like are for vectors, which need --metric, --model or --packed")
    else:
        form = {"tolerance": tolerance, "model": chosen, "ionization": ionization}
        _make(at, folders, partial(Library.create, at.db, **form), partial(sharding.create_library, **form), "spectra")


def _make(
    at: Target,
    folders: list[str] | None,
    single: Callable[[], AnyCollection],
    sharded: Callable[..., AnyCollection],
    what: str,
) -> None:
    if folders is None:
        single().close()
        terminal.say(f"created {at.db}, for {what}")
    else:
        with at.client() as client:
            sharded(folders, client=client, workers=at.worker_names).close()
        terminal.say(f"created {at.db}, for {what}, as {len(folders)} shards")


def _add_from(handle: Handle, source: "Handle | Inputs", origin: str | None, replace: bool) -> object:
    """Return what was done."""
    if not isinstance(handle, BaseDatabase):
        from dshdb.cli.spectral_inputs import read_spectra

        if isinstance(source, BaseDatabase):
            raise InputError("the source holds vectors, and this is a library of spectra")
        with read_spectra(source) if isinstance(source, Inputs) else contextlib.nullcontext(source) as spectra:
            return (handle.upsert if replace else handle.add)(spectra, origin=origin)
    before = len(handle)
    if isinstance(source, Inputs):
        encoding = source.reading.text_encoding
        count = handle.add_file(source.files, replace=replace, array=source.array, encoding=encoding, origin=origin)
    elif isinstance(source, BaseDatabase):
        count = len(source)
        (handle.upsert if replace else handle.add)(source, origin=origin)
    else:
        raise InputError("the source holds spectra, and this is a database of vectors")
    added = min(max(len(handle) - before, 0), count) if replace else count
    return f"added {added:,}, replaced {count - added:,}"


def add(
    at: WriteTarget,
    files: Files,
    reading: ReadFlags,
    replace: Annotated[bool, typer.Option("--replace", help="Replace rows whose id exists.")] = False,
    origin: Annotated[str | None, typer.Option(metavar="NAME", help="Give the rows this origin.")] = None,
    tolerance: Tolerance = None,
    array: ArrayName = None,
) -> None:
    """Add the rows of files or of another database, all or none. Spectra create a library if DB is absent.

    Example: dshdb add lib library.mgf.gz
    """
    from dshdb.cli.spectral_inputs import library_if_absent

    inputs = Inputs(files, reading, array)
    with library_if_absent(at, inputs, tolerance), connect(at, writing=True) as handle:
        if len(files) == 1 and is_database(files[0]):
            with connect(Target(str(files[0]))) as source:
                terminal.say(_add_from(handle, source, origin, replace))
        else:
            terminal.say(_add_from(handle, inputs, origin, replace))
        with contextlib.suppress(dshdb.Error):  # the rows are in, so the command must not fail and be repeated
            terminal.say(f"{at.db} has {len(handle):,} rows")


def get(at: ReadTarget, id: Annotated[str, typer.Argument(metavar="ID", help="The row's id.")]) -> None:
    """Print one row as JSON.

    Example: dshdb get lib MSBNK-AAFC-AC000001
    """
    with connect(at) as handle:
        (wanted,) = readers.coerce_ids([id], handle.id_type)
        row = handle.get(wanted)
    if not isinstance(row, dshdb.Row):
        names = ("id", "precursor_mz", "charge", "ion_mode", "metadata", "mz", "intensity")
        document = {name: getattr(row, name) for name in names}
    elif isinstance(row.vector, dshdb.SparseVector):
        document = {
            "id": row.id,
            "metadata": row.metadata,
            "positions": row.vector.positions,
            "symbols": row.vector.symbols,
        }
    else:
        document = {"id": row.id, "metadata": row.metadata, "vector": row.vector}
    terminal.say(sheets.as_json(document))


def delete(
    at: WriteTarget,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID", help="The ids of the rows.")] = None,
    where: Where = None,
    dry_run: DryRun = False,
) -> None:
    """Delete rows, by id or by filter. `revert` brings them back, until `compact` erases them.

    Example: dshdb delete lib --where contributor=AAFC
    """
    if bool(ids) == bool(where):
        raise typer.BadParameter("give either ids or --where")
    with connect(at, writing=not dry_run) as handle:
        wanted, chosen = readers.coerce_ids(list(dict.fromkeys(ids or ())), handle.id_type), filter_from(where, handle)
        if dry_run:
            found = [row.id for row in handle.rows(wanted)] if ids else handle.ids(chosen)
            output.emit(({"id": id} for id in found), ["id"], None, plain=True)
            terminal.note(f"a dry run, so nothing was changed: it would delete {len(found):,} of {len(handle):,} rows")
            return
        count = handle.delete(wanted) if ids else handle.delete(where=chosen)
        terminal.say(f"deleted {count:,}; {at.db} has {len(handle):,} rows")
        if count < len(set(wanted)):
            terminal.note(f"warning: {len(set(wanted)) - count:,} of the ids did not exist")


def export(
    at: ReadTarget,
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT", help=".npz or .parquet for vectors; .mgf or .msp, perhaps with .gz, for spectra."
        ),
    ],
    where: Where = None,
) -> None:
    """Write rows, ids and metadata to a file that `add` reads back.

    Example: dshdb export lib all.mgf.gz
    """
    with connect(at) as handle:
        chosen = filter_from(where, handle)
        handle.export(out, chosen)
        terminal.say(f"exported {handle.count(chosen):,} rows to {out}")


def index_text(
    at: FolderTarget, field: Annotated[str, typer.Argument(metavar="FIELD", help="Of the metadata.")]
) -> None:
    """Index the words of a field, for search --text.

    Example: dshdb index-text db body
    """
    with connect(at, writing=True) as handle:
        if not isinstance(handle, BaseDatabase):
            raise InputError(f"{at.db} holds spectra; --where name~caffeine finds a part of a field")
        handle.index_text(field)
        terminal.say(f"indexed the words of {field}, which {handle.count({field: op.exists()}):,} rows have")

"""Arguments that several commands share, and how they are read."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import dshdb
from dshdb import collection, documents
from dshdb.errors import InputError
from dshdb.theory import named

Db = Annotated[
    str,
    typer.Argument(
        metavar="DB", help="The database's folder. For shards: their parent folder, or their folders joined by commas."
    ),
]
Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="Spectral files or folders, or vectors as .npy, .npz, CSV or TSV."),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Work on shards through this Dask scheduler.")]
Workers = Annotated[
    str | None, typer.Option(metavar="A,B", help="With --scheduler: the worker that holds each folder.")
]
Immutable = Annotated[bool, typer.Option("--immutable", help="Read without locks. Nothing may write meanwhile.")]
ArrayName = Annotated[str | None, typer.Option("--array", metavar="NAME", help="Which array of a .npz file to read.")]
SkipDamaged = Annotated[bool, typer.Option("--skip-damaged", help="Skip and count damaged spectra, and go on.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEST", help="Filter on metadata: field=value, field>=3 (also != < <= >), or JSON. Repeatable."
    ),
]
Tolerance = Annotated[
    str | None, typer.Option(metavar="T", help='Fragment tolerance of spectra, such as "0.01 Da" or "20 ppm".')
]
Sparse = Annotated[bool, typer.Option("--sparse", help="Symbol 0 is the background, and takes no space.")]
IndexBytes = Annotated[int | None, typer.Option(min=0, metavar="N", help="Disk for the index of each vector.")]

MODEL_HELP = f"A model's JSON file, or one of {named.NAMES}."
_OPERATORS = {"!=": "$ne", ">=": "$gte", "<=": "$lte", ">": "$gt", "<": "$lt"}
_NUMERIC_IN_LIBRARIES = ("precursor_mz", "charge", "retention_time")


@contextlib.contextmanager
def wrong_call(option: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def check_tolerance(tolerance: str | None) -> None:
    from dshdb.spectra.tolerance import of_fragments

    with wrong_call("--tolerance"):
        of_fragments("0.01 Da" if tolerance is None else tolerance)


def shard_folders(db: str, scheduler: str | None = None) -> list[str] | None:
    """None for an ordinary database, which a single shard is too."""
    if not Path(db).exists() and ("," in db or scheduler):
        return db.split(",")
    if not (Path(db) / "CURRENT").exists() and (markers := sorted(Path(db).glob("*/SHARD"))):
        return [str(marker.parent.absolute()) for marker in markers]
    if scheduler:
        raise typer.BadParameter(f"{db} is no collection of shards", param_hint="--scheduler")
    return None


@contextlib.contextmanager
def cluster(scheduler: str | None, workers: str | None) -> Iterator[dict[str, Any]]:
    """The arguments that say where shards are."""
    from dshdb.shards import runners

    with runners.connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        yield {"client": client, "workers": workers.split(",") if workers else None}


def _open_one(folder: str, **options: Any) -> Any:
    if collection.kind_of(folder, immutable=options["immutable"]) != "spectra":
        return dshdb.open(folder, **options)
    from dshdb.spectra import Library

    return Library.open(folder, **options)


@contextlib.contextmanager
def opened(
    db: str, scheduler: str | None = None, workers: str | None = None, *, writing: bool = False, immutable: bool = False
) -> Iterator[Any]:
    """A database, a library or shards of either."""
    if Path(db).is_file():
        raise InputError(f"{db} is a file, and the first argument must be the database's folder")
    if (folders := shard_folders(db, scheduler)) is None:
        with _open_one(db, readonly=not writing, immutable=immutable) as handle:
            yield handle
        return
    from dshdb import shards

    with cluster(scheduler, workers) as where:
        try:
            handle = shards.open(folders, **where, readonly=not writing, immutable=immutable)
        except collection.OtherKindError:
            handle = shards.open_library(folders, **where, readonly=not writing, immutable=immutable)
        with handle:
            yield handle


def holds_vectors(handle: Any) -> bool:
    return isinstance(handle.model, dshdb.Model)


def single(handle: Any, command: str) -> Any:
    if not isinstance(handle, collection.Collection):
        raise InputError(f"{command} works on one database at a time; run it on a shard's own folder")
    return handle


def model_from(text: str) -> Any:
    """A model for vectors or for spectra."""
    if not Path(text).exists() and not text.lower().endswith(".json"):
        with wrong_call("the model, which is no file either"):
            return dshdb.Model.named(text)
    from dshdb.spectra import model

    document = documents.load(text)
    spectral = isinstance(document, dict) and document.get("kind") == model.KIND
    return (model.SpectralModel if spectral else dshdb.Model).load(text)


def _value(text: str) -> Any:
    with contextlib.suppress(ValueError):
        if not isinstance(value := json.loads(text), list | dict):
            return value
    return text


def filter_from(tests: list[str] | None, handle: Any) -> dict[str, Any] | None:
    where: dict[str, Any] = {}
    for test in tests or ():
        if test.lstrip().startswith("{"):
            try:
                where |= json.loads(test)
            except ValueError as error:
                raise typer.BadParameter(f"{test} is not valid JSON: {error}", param_hint="--where") from None
            continue
        if not (match := re.fullmatch(r"\s*([^=<>]+?)\s*(!=|>=|<=|==?|>|<)\s*(.*?)\s*", test)):
            raise typer.BadParameter(f"{test!r} is not of the form field=value", param_hint="--where")
        field, relation, text = match.groups()
        value = _value(text)
        if relation == "!=" and not (holds_vectors(handle) or field in _NUMERIC_IN_LIBRARIES or isinstance(value, str)):
            value = text  # the other fields of spectral files are text
        own = where[field] if isinstance(where.get(field), dict) else {"$eq": where[field]} if field in where else {}
        name, operand = (_OPERATORS[relation], value) if relation in _OPERATORS else ("$in", [value, text])
        if name in own:
            raise typer.BadParameter(
                f'{field} is tested twice; for either value use {{"{field}": {{"$in": [...]}}}}', param_hint="--where"
            )
        where[field] = own | {name: operand}
    return where or None

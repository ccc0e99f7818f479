"""Arguments that several commands share, and how they are read."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import dshdb
from dshdb import collection, documents, filters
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
    typer.Argument(metavar="FILE", help="Spectral files or folders, or vectors as .npy, .npz, CSV or TSV."),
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


def checked_tolerance(text: str | None) -> str:
    from dshdb.spectra import tolerance

    text = tolerance.DEFAULT if text is None else text
    with wrong_call("--tolerance"):
        tolerance.of_fragments(text)
    return text


def check_output(out: Path, files: list[Path]) -> None:
    if out.exists() and any(file.exists() and out.samefile(file) for file in files):
        raise typer.BadParameter(f"{out} is an input, and would be overwritten", param_hint="-o")


def is_list(db: str) -> bool:
    """A comma with a space after it is part of a name, as in "Smith, 2024"."""
    return "," in db and ", " not in db


def shard_folders(db: str, scheduler: str | None = None) -> list[str] | None:
    """None for an ordinary database, which a single shard is too."""
    if not Path(db).exists() and (is_list(db) or scheduler):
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


def _tests_in(test: str, handle: Any) -> Iterator[tuple[str, str, Any]]:
    """The field, operator and operand of each test in one --where."""
    if test.lstrip().startswith("{"):
        try:
            fields = json.loads(test)
        except ValueError as error:
            raise InputError(f"{test} is not valid JSON: {error}") from None
        filters.parse(fields)
        for field, value in fields.items():
            yield from ((field, *pair) for pair in (value if isinstance(value, dict) else {"$eq": value}).items())
        return
    if not (match := re.fullmatch(r"\s*([^=<>]+?)\s*(!=|>=|<=|==?|>|<)\s*(.*?)\s*", test)):
        raise InputError(f"{test!r} is not of the form field=value")
    field, relation, text = match.groups()
    value = _value(text)
    if not (holds_vectors(handle) or field in _NUMERIC_IN_LIBRARIES or isinstance(value, str)):
        if relation == "!=":
            value = text
        elif relation in _OPERATORS:
            warnings.warn(f"spectral files give {field} as text, which no number matches", stacklevel=1)
    yield (field, _OPERATORS[relation], value) if relation in _OPERATORS else (field, "$in", [value, text])


def filter_from(tests: list[str] | None, handle: Any) -> dict[str, Any] | None:
    where: dict[str, dict[str, Any]] = {}
    with wrong_call("--where"):
        for field, operator, operand in (one for test in tests or () for one in _tests_in(test, handle)):
            if operator in where.setdefault(field, {}):
                raise InputError(f'{field} has that test twice; for either value use {{"{field}": {{"$in": [...]}}}}')
            where[field][operator] = operand
    return where or None

"""Commands about models."""

import dataclasses
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import dshdb
from dshdb.base.errors import InputError
from dshdb.base.sheets import as_json
from dshdb.cli import arguments, terminal
from dshdb.cli.arguments import AsJson, IndexBytes, Inputs, Packed, ReadFlags, Sparse, Tolerance
from dshdb.cli.connect import WriteTarget, connect
from dshdb.vectors.files import readers

Encoding = StrEnum("Encoding", ["share", "log4", "log2", "rank"])
ModelName = Annotated[str, typer.Argument(metavar="MODEL", help=arguments.MODEL_HELP)]


def fit(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE", help="Spectral files; or true pairs, as two .npy files or one .npz with x and y."
        ),
    ],
    reading: ReadFlags,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="OUT", help="The model's JSON file.")] = Path(
        "model.json"
    ),
    group_by: Annotated[
        str, typer.Option(metavar="FIELD", help="The field that replicate spectra share.")
    ] = "inchikey",
    unlabelled: Annotated[
        bool, typer.Option("--unlabelled", help="Pair spectra by an exact search, not by a field.")
    ] = False,
    across: Annotated[
        str | None, typer.Option(metavar="FIELD", help="Pair only spectra that differ in this field.")
    ] = None,
    tolerance: Tolerance = None,
    encoding: Annotated[Encoding, typer.Option(help="How intensities become symbols.")] = Encoding["share"],
    bins: Annotated[
        bool, typer.Option("--bins", help="Match in fixed bins of twice the tolerance, as the paper does.")
    ] = False,
    packed: Packed = False,
) -> None:
    """Learn a model from replicate spectra, or from true pairs of vectors.

    Example: dshdb fit library.mgf --group-by inchikey -o model.json
    """
    from dshdb import spectra
    from dshdb.cli.spectral_inputs import read_queries
    from dshdb.vectors.files import npz

    tolerance = arguments.check_tolerance(tolerance)
    arguments.check_output(out, files)
    model: dshdb.Model | spectra.SpectralModel
    if files[0].is_dir() or not readers.is_numpy(files[0]):
        model = spectra.fit(
            read_queries(Inputs(files, reading)),
            None if unlabelled else group_by,
            across=across,
            tolerance=tolerance,
            encoding=str(encoding),
            bins=bins,
            ionization=reading.ionization,
        )
    elif len(files) > 2:
        raise typer.BadParameter("true pairs come as two files, the stored vectors first, or as one .npz with x and y")
    else:
        x_array, y_array = ("x", "y") if len(files) == 1 else (None, None)
        with npz.whole(files[0], x_array) as x, npz.whole(files[-1], y_array) as y:
            model = dshdb.Model.fit(x, y, packed=packed)
    model.save(out)
    terminal.say(f"wrote {out}: {repr(model).strip('<>')}")


def set_model(at: WriteTarget, model: ModelName) -> None:
    """Replace a database's model by a refitted one. The rows stay, and the index is built anew.

    Example: dshdb set-model lib model.json
    """
    with connect(at, writing=True) as handle:
        chosen: Any = arguments.model_from(model)  # the handle checks its kind
        handle.set_model(chosen)
    terminal.say(f"{at.db} now uses {model}")


def plan(
    model: ModelName,
    rows: Annotated[int, typer.Option(min=1, metavar="N", help="How many vectors there will be.")] = 1_000_000,
    length: Annotated[int, typer.Option(min=1, metavar="N", help="Their length.")] = 2048,
    sparse: Sparse = False,
    index_bytes: IndexBytes = None,
    json: AsJson = False,
) -> None:
    """Say whether an index is worth it for a model, and what it would cost, before anything is built.

    Example: dshdb plan P1 --rows 1000000 --length 2048
    """
    if not isinstance(chosen := arguments.model_from(model), dshdb.Model):
        raise InputError(f"{model} is a model of spectra, and plan is for vectors")
    planned = dshdb.plan(chosen, rows, length, sparse=sparse, index_bytes=index_bytes)
    terminal.say(as_json(dataclasses.asdict(planned), indent=2) if json else planned)

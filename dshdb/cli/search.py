"""Commands that search."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from dshdb.base.errors import InputError
from dshdb.base.sheets import Line
from dshdb.cli import arguments, output, terminal
from dshdb.cli.adapter import Inputs, Options
from dshdb.cli.arguments import ArrayName, Files, Out, ReadFlags, Without
from dshdb.cli.connect import Adapter, connect, connect_library
from dshdb.cli.location import Target
from dshdb.cli.search_flags import SearchFlags
from dshdb.cli.where import filter_from

_NOT_FOR_PLOTS = tuple(name for name in SearchFlags._fields if name not in ("mode", "precursor_tolerance"))


def _lines(adapter: Adapter, inputs: Inputs, asked: Options) -> Iterator[Line]:
    queries = without_hit = 0
    for found in adapter.search(inputs, asked):
        queries += found.queries
        without_hit += found.without_hit
        yield from found.lines
    if without_hit:
        terminal.note(f"{without_hit:,} of {queries:,} queries have no hit{adapter.advice_without_hit(asked)}")


def search(
    at: Target, files: Files, reading: ReadFlags, flags: SearchFlags, out: Out = None, array: ArrayName = None
) -> None:
    """Find the best rows for each query: a table on a terminal, and TSV in a pipe.

    Example: dshdb search lib queries.mgf --mode open -k 1 -o hits.tsv
    """
    output.check(out, files)
    with connect(at) as adapter:
        options = flags.to_options(filter_from(flags.where, adapter))
        output.emit(_lines(adapter, Inputs(files, reading, array), options), adapter.columns, out)


def evaluate(
    at: Target,
    files: Files,
    reading: ReadFlags,
    flags: Annotated[SearchFlags, Without(("threads",))],
    array: ArrayName = None,
) -> None:
    """Measure recall and speed against an exact search, on up to 20,000 queries. No labels are needed.

    Example: dshdb evaluate db queries.npy -k 1 --recall 0.99
    """
    with connect(at) as adapter:
        terminal.say(
            adapter.evaluate(Inputs(files, reading, array), flags.to_options(filter_from(flags.where, adapter)))
        )


def plot(
    at: Target,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file with the query.")],
    reading: ReadFlags,
    flags: Annotated[SearchFlags, Without(_NOT_FOR_PLOTS)],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="OUT", help="Write .png or .svg.")] = Path("mirror.png"),
    query: Annotated[
        str | None, typer.Option(metavar="ID", help="The query's id. Default: the file's first spectrum.")
    ] = None,
    hit: Annotated[str | None, typer.Option(metavar="ID", help="The library spectrum. Default: the best hit.")] = None,
) -> None:
    """Draw a query above a library spectrum, with the matched peaks marked. Needs the extra "plot".

    Example: dshdb plot lib queries.mgf --mode open -o mirror.png
    """
    from dshdb.cli.spectral_inputs import read_queries

    arguments.check_window(flags.precursor_tolerance)
    with connect_library(at, "plot") as adapter:
        spectra = (spectrum for spectrum in read_queries(Inputs([file], reading)) if query in (None, spectrum.id))
        if (spectrum := next(spectra, None)) is None:
            raise InputError(f"{file} has no spectrum{f' with the id {query!r}' if query else ''}")
        adapter.handle.plot(spectrum, out, hit=hit, **flags.to_options(None) | {"recall": 1})
    terminal.say(f"wrote {out}")

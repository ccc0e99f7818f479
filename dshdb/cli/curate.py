"""Commands that build a library from standards, and check it."""

from pathlib import Path
from typing import Annotated

import typer

from dshdb.cli import output, terminal
from dshdb.cli.arguments import Inputs, Out, ReadFlags, Threads, Tolerance, Where
from dshdb.cli.connect import Target, WriteTarget, connect_library
from dshdb.cli.where import filter_from


def add_standards(
    at: WriteTarget,
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="The standards' names, and formulas or structures.")],
    runs: Annotated[list[Path], typer.Argument(metavar="FILE", help="Their runs, or folders of them.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="The chromatography, to which the times belong.")],
    reading: ReadFlags,
    tolerance: Tolerance = None,
) -> None:
    """Find standards in their runs, and store a spectrum for each adduct and collision energy.

    Example: dshdb add-standards lib standards.csv runs/ --method C18
    """
    from dshdb.cli.spectral_inputs import library_if_absent, read_spectra

    inputs = Inputs(runs, reading)
    with (
        library_if_absent(at, inputs, tolerance),
        connect_library(at, "add-standards", writing=True) as library,
        read_spectra(inputs) as scans,
    ):
        terminal.say(library.add_standards(table, scans, method=method, encoding=reading.text_encoding))


def audit(at: Target, out: Out = None, where: Where = None, threads: Threads = None) -> None:
    """Look for mistakes in a library, and propose corrections. It changes nothing.

    Example: dshdb audit lib -o findings.tsv
    """
    from dshdb.spectra.audit.findings import COLUMNS

    output.check(out, [])
    with connect_library(at, "audit") as library:
        found = library.audit(filter_from(where, library), threads=threads)
    if out or not terminal.is_interactive():
        output.emit(map(vars, found), COLUMNS, out)
    terminal.note(found.summary())
    if len(found) and not out and terminal.is_interactive():
        terminal.note("-o findings.tsv writes them, for dshdb update --from")

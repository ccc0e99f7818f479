"""Commands for a laboratory's own data: an archive of runs, standards, and audits."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from dshdb.base.sheets import Line
from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import Inputs, Out, ReadFlags, Threads, Tolerance, Where, Without
from dshdb.cli.connect import ReadTarget, WriteTarget, connect_library
from dshdb.cli.edit import choose_fields
from dshdb.cli.search_flags import SearchFlags, filter_from

_NOT_FOR_COUNTING = ("k", "max_distance", "recall", "one_per", "epsilon", "threads", "rank_by", "min_score")
_OF_A_SCAN = ("file", "scan", "retention_time")


def add_runs(
    at: WriteTarget,
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Runs, or folders of them.")],
    origin: Annotated[str | None, typer.Option(metavar="NAME", help="A field of each row, such as the study.")] = None,
    tolerance: Tolerance = None,
    threads: Threads = None,
    include_removed: Annotated[bool, typer.Option("--include-removed", help="Also add runs that you deleted.")] = False,
) -> None:
    """Add the MS2 scans of runs to an archive. Run it again, and it adds only what is new.

    Example: dshdb add-runs archive runs/ --origin study-12
    """
    from dshdb.cli.spectral_inputs import library_if_absent

    with (
        library_if_absent(at, Inputs(files, ReadFlags()), tolerance),
        connect_library(at, "add-runs", writing=True) as library,
    ):
        terminal.say(library.add_runs(files, origin=origin, threads=threads, include_removed=include_removed))


def occurrences(
    at: ReadTarget,
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="The spectra to look for.")],
    reading: ReadFlags,
    flags: Annotated[SearchFlags, Without(_NOT_FOR_COUNTING)],
    by: Annotated[str, typer.Option(metavar="A,B", help="The fields to count by.")] = "file",
    min_score: Annotated[float, typer.Option(min=0, max=1, metavar="S", help="The least entropy similarity.")] = 0.7,
    out: Out = None,
) -> None:
    """Count the scans that match each spectrum, by file or by other fields.

    Example: dshdb occurrences archive unknown.mgf --by origin,file
    """
    from dshdb.cli.spectral_inputs import read_queries
    from dshdb.spectra.archive.occurrences import COLUMNS, check_fields

    output.check(out, files)
    arguments.check_window(flags.precursor_tolerance)
    with arguments.wrong_call("--by"):
        fields = check_fields([name for part in by.split(",") if (name := part.strip())])
    with connect_library(at, "occurrences") as library:
        options = flags.to_options(library)

        def list_lines() -> Iterator[Line]:
            seen = []
            for query in read_queries(Inputs(files, reading)):
                seen.append(bool(found := library.occurrences(query, fields, min_score=min_score, **options)))
                yield from ({"query_id": query.id, "query_name": query.metadata.get("name")} | line for line in found)
            if not all(seen):
                terminal.note(f"{seen.count(False):,} of {len(seen):,} queries match nothing")

        output.emit(list_lines(), ["query_id", "query_name", *fields, *COLUMNS], out, plain=True)


def find(
    at: ReadTarget,
    fragment: Annotated[list[float] | None, typer.Option(metavar="MZ", help="Repeatable.")] = None,
    loss: Annotated[list[float] | None, typer.Option(metavar="MZ", help="A neutral loss. Repeatable.")] = None,
    min_intensity: Annotated[
        float, typer.Option(min=0, max=1, metavar="SHARE", help="Of the base peak. Under 0.01, every row is read.")
    ] = 0.01,
    tolerance: Annotated[str | None, typer.Option(metavar="T", help="Default: the library's.")] = None,
    where: Where = None,
    out: Out = None,
) -> None:
    """List the spectra that have all of some fragments and neutral losses.

    Example: dshdb find archive --fragment 184.073 --loss 59.073
    """
    from dshdb.spectra.spectrum import to_metadata

    if not (fragment or loss):
        raise typer.BadParameter("give --fragment or --loss")
    output.check(out, [])
    arguments.check_tolerance(tolerance)
    with connect_library(at, "find") as library:
        chosen = filter_from(where, library)
        ids = library.find(fragment or (), loss or (), min_intensity=min_intensity, tolerance=tolerance, where=chosen)
        known = library.info()["fields"]
        names = [*(_OF_A_SCAN if "run" in known else ()), *choose_fields(library, known)]
        rows = ((row.id, to_metadata(row)) for row in library.rows(ids))
        output.emit(
            ({"id": id} | {name: row.get(name) for name in names} for id, row in rows), ["id", *names], out, plain=True
        )
    terminal.note(f"{len(ids):,} spectra have them")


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


def audit(at: ReadTarget, out: Out = None, where: Where = None, threads: Threads = None) -> None:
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

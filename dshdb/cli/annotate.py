"""The command that makes a study's table of compounds."""

from pathlib import Path
from typing import Annotated

import typer

from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import Inputs, Out, ReadFlags, Report, Threads, Where, Window
from dshdb.cli.connect import Target, connect_library
from dshdb.cli.where import filter_from

_ON_A_TERMINAL = ("change", "feature_id", "precursor_mz", "retention_time", "name", "confidence", "in_blank", "isomers")


def annotate(
    at: Target,
    runs: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Runs, folders of them, exported spectra, or an archive.")
    ],
    reading: ReadFlags,
    features: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="The feature table of MZmine, MS-DIAL or XCMS.")
    ] = None,
    samples: Annotated[Path | None, typer.Option(metavar="TABLE", help="The files' groups, and the blanks.")] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="Use the times of this method's standards.")
    ] = None,
    fdr: Annotated[float, typer.Option(min=0, max=1, metavar="Q", help="The share of rows that may be wrong.")] = 0.05,
    out: Out = None,
    report: Report = None,
    changed_from: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Give only what differs from this earlier result.")
    ] = None,
    precursor_tolerance: Window = None,
    rt_tolerance: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Between scans, and from a standard. Default: 15.")
    ] = None,
    where: Where = None,
    threads: Threads = None,
) -> None:
    """Make a table of compounds by sample, with a confidence for each.

    Example: dshdb annotate lib runs/ --samples samples.csv -o compounds.tsv --report report.html
    """
    from dshdb.cli.spectral_inputs import note_skipped, read_spectra

    tables = [table for table in (features, samples, changed_from) if table]
    output.check(out, [*runs, *tables])
    output.check_report(report)
    for table in (table for table in tables if not table.exists()):
        raise typer.BadParameter(f"there is no file {table}")
    window, runs = arguments.check_window(precursor_tolerance), list({run.resolve(): run for run in runs}.values())
    with connect_library(at, "annotate") as library, read_spectra(Inputs(runs, reading)) as spectra:
        study = library.annotate(
            spectra,
            features,
            samples,
            fdr=fdr,
            method=method,
            rt_tolerance=rt_tolerance,
            where=filter_from(where, library),
            precursor_tolerance=window,
            threads=threads,
            encoding=reading.text_encoding,
        )
    note_skipped(spectra, 1)
    study = study.changed_from(changed_from) if changed_from else study
    if report:
        study.report(report)
        terminal.note(f"wrote {report}")
    if out or not terminal.is_interactive():
        output.emit(iter(study), study.columns, out)
    elif not report:
        named = (line for line in study if line["name"] or line.get("change"))
        output.emit(named, [name for name in _ON_A_TERMINAL if name in study.columns], None, plain=True)
    terminal.note(study.summary())

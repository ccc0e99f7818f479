"""Commands that say which compound each spectrum or feature is, and how sure that is."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import Inputs, Out, ReadFlags, Report, RtTolerance, SpectralFiles, Threads, Where, Window
from dshdb.cli.connect import ReadTarget, WriteTarget, connect_library
from dshdb.cli.search_flags import filter_from

_USUAL_FDR = 0.05
Level = StrEnum("Level", ["compound", "match"])


def identify(
    at: ReadTarget,
    files: SpectralFiles,
    reading: ReadFlags,
    fdr: Annotated[
        float | None,
        typer.Option(min=0, max=1, metavar="Q", help="Keep only q-values up to this. Default: every query."),
    ] = None,
    level: Annotated[
        Level, typer.Option(help="What --fdr counts as right: this very compound, or any match of it or an isomer.")
    ] = Level["compound"],
    out: Out = None,
    report: Report = None,
    precursor_tolerance: Window = None,
    rt_tolerance: RtTolerance = None,
    where: Where = None,
    threads: Threads = None,
) -> None:
    """Give each query its likeliest compound, with probabilities and q-values for it and for its isomers.

    Example: dshdb identify lib run.mzML --fdr 0.05 -o compounds.tsv --report report.html
    """
    from dshdb.cli.spectral_inputs import read_queries
    from dshdb.spectra.identify import result

    output.check(out, files)
    output.check_report(report)
    window = arguments.check_window(precursor_tolerance)
    with connect_library(at, "identify") as library:
        found = library.identify(
            read_queries(Inputs(files, reading)),
            precursor_tolerance=window,
            rt_tolerance=rt_tolerance,
            where=filter_from(where, library),
            threads=threads,
        )
    rate = _USUAL_FDR if fdr is None else fdr
    if report:
        found.report(report, rate, level=str(level))
        terminal.note(f"wrote {report}")
    if out or not (report and terminal.is_interactive()):
        lines = result.to_lines(found if fdr is None else found.accepted(fdr, level=str(level)))
        output.emit(lines, result.COLUMNS, out)
    terminal.note(found.summary(rate))


def calibrate(
    at: WriteTarget,
    group_by: Annotated[str, typer.Option(metavar="FIELD", help="The field that names the compound.")] = "inchikey",
    across: Annotated[
        str | None, typer.Option(metavar="FIELD", help="Match only spectra that differ in it, such as the laboratory.")
    ] = None,
    precursor_tolerance: Window = None,
) -> None:
    """Learn the probabilities of `identify` from a library's own replicates, and say how well they hold.

    Example: dshdb calibrate lib --across contributor
    """
    window = arguments.check_window(precursor_tolerance)
    with connect_library(at, "calibrate", writing=True) as library:
        terminal.say(library.calibrate(group_by, across, precursor_tolerance=window))


_ON_A_TERMINAL = ("change", "feature_id", "precursor_mz", "retention_time", "name", "confidence", "in_blank", "isomers")


def annotate(
    at: ReadTarget,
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
    standards_origin: Annotated[
        str | None, typer.Option(metavar="NAME", help="Rows of this origin count as your standards too.")
    ] = None,
    fdr: Annotated[float, typer.Option(min=0, max=1, metavar="Q", help="The share of rows that may be wrong.")] = 0.05,
    out: Annotated[
        Path | None, typer.Option("-o", "--out", metavar="OUT", help="Write .tsv, .csv, .jsonl or .mztab.")
    ] = None,
    matrix: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write features by sample, under a row of groups.")
    ] = None,
    report: Report = None,
    reviewed: Annotated[Path | None, typer.Option(metavar="TABLE", help="Take the marks of this download.")] = None,
    changed_from: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Give only what differs from this earlier result.")
    ] = None,
    precursor_tolerance: Window = None,
    rt_tolerance: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Between the scans of a peak. Default: 15.")
    ] = None,
    where: Where = None,
    threads: Threads = None,
) -> None:
    """Make a table of compounds by sample, with a confidence for each.

    Example: dshdb annotate lib runs/ --samples samples.csv -o compounds.tsv --report report.html
    """
    from dshdb.cli.spectral_inputs import note_skipped, read_spectra
    from dshdb.spectra.annotate.study import check_format

    tables = [table for table in (features, samples, changed_from, reviewed) if table]
    files = {layout: file for layout, file in (("table", out), ("matrix", matrix)) if file}
    for layout, file in files.items():
        with arguments.wrong_call("-o" if layout == "table" else "--matrix"):
            check_format(file, layout)
        arguments.check_output(file, [*runs, *tables])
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
            standards_origin=standards_origin,
            rt_tolerance=rt_tolerance,
            where=filter_from(where, library),
            precursor_tolerance=window,
            threads=threads,
            encoding=reading.text_encoding,
        )
    note_skipped(spectra, 1)
    study = study.reviewed(reviewed) if reviewed else study
    study = study.changed_from(changed_from) if changed_from else study
    if report:
        study.report(report)
        terminal.note(f"wrote {report}")
    for layout, file in files.items():
        study.write(file, layout=layout)
        terminal.note(f"wrote {file}")
    if not (files or terminal.is_interactive()):
        output.emit(iter(study), study.columns, None)
    elif not (files or report):
        named = (line for line in study if line["name"] or line.get("change"))
        output.emit(named, [name for name in _ON_A_TERMINAL if name in study.columns], None, plain=True)
    terminal.note(study.summary())

"""Commands that compare rows with each other."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dshdb.base import textfile
from dshdb.base.errors import InputError
from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import (
    AtVersion,
    Immutable,
    Inputs,
    Options,
    Out,
    ReadFlags,
    Scheduler,
    Threads,
    Tolerance,
    Where,
    Without,
    Workers,
)
from dshdb.cli.connect import ReadTarget, Target, connect, connect_library, is_database
from dshdb.cli.search_flags import SearchFlags, check_options, filter_from
from dshdb.core import join
from dshdb.core.join import BaseClusters
from dshdb.core.options import NOT_FOR_PAIRS
from dshdb.vectors.database import BaseDatabase

if TYPE_CHECKING:
    from dshdb.spectra import SpectralModel, Spectrum
    from dshdb.spectra.library import BaseLibrary

Sources = Annotated[list[str], typer.Argument(metavar="LIB|FILE", help="A library, or spectral files and folders.")]


def _common_model(libraries: list[Path]) -> "SpectralModel | None":
    from dshdb.spectra.engine.model import parameters_of

    models = {}
    for path in libraries:
        with connect_library(Target(str(path)), "this command") as library:
            models[path] = library.model
    for path, model in models.items():
        if parameters_of(model).document() != parameters_of(models[libraries[0]]).document():
            raise InputError(
                f"{libraries[0]} and {path} have different models, for {models[libraries[0]].tolerance} and "
                f"{model.tolerance}; choose a tolerance for all with --tolerance"
            )
    return next(iter(models.values()), None)


def _short_names(paths: list[Path]) -> dict[Path, Path]:
    """Folders are named only if they tell the files apart."""
    are_distinct = len({path.name for path in paths}) == len(set(paths))
    return {path: Path(path.name) if are_distinct else path for path in paths}


def _with_origins(spectra: "Iterator[Spectrum]", path: Path, name: Path) -> "Iterator[Spectrum]":
    """The origin of a spectrum is its file, also within a folder or an archive."""
    from dshdb.spectra.ingest.overrides import with_origin
    from dshdb.spectra.spectrum import file_of

    for spectrum in spectra:
        file = Path(file_of(spectrum) or path)
        yield with_origin(spectrum, (name / file.relative_to(path) if file.is_relative_to(path) else name).as_posix())


@contextlib.contextmanager
def _open_sources(
    sources: list[str], reading: ReadFlags, tolerance: str | None, at: Target, *, may_be_ei: bool = False
) -> Iterator["BaseLibrary"]:
    """Open the library `at`, if it is the only source and has the tolerance. Otherwise copy all sources into a
    temporary one, with the model of the libraries among them."""
    from dshdb.cli.spectral_inputs import choose_form, read_spectra
    from dshdb.spectra.io.read import get_read_stats
    from dshdb.spectra.temporary import temporary_library

    wanted = arguments.check_tolerance(tolerance)
    paths = list(map(Path, sources))
    if len(sources) == 1 and (at.scheduler or is_database(paths[0])):
        with connect_library(at, "this command") as library:
            if tolerance is None or library.info()["tolerance"] == wanted:
                yield library
                return
    if at.version is not None:
        raise typer.BadParameter("it needs one library as the only source, with its own tolerance", param_hint="--at")
    model = None if tolerance else _common_model(list(filter(is_database, paths)))
    ionization = None
    if not (tolerance or model):
        ionization, tolerance = choose_form(Inputs(paths, reading))
    with temporary_library(tolerance, model, ionization if may_be_ei else None) as library:
        origins = _short_names([path for path in paths if not is_database(path)])
        for path in paths:
            with read_spectra(Inputs([path], reading)) as spectra:
                if is_database(path):
                    summary = library.add(spectra)
                else:
                    summary = library.add(_with_origins(spectra, path, origins[path]))
                    summary.reasons += get_read_stats(spectra).skipped
            if summary.skipped or summary.renamed:
                terminal.note(f"reading {path} into a temporary library: {summary}")
        yield library


def _require_threshold(options: Options) -> Options:
    if not options.keys() & {"min_score", "max_distance"}:
        raise typer.BadParameter("--min-score is needed, or --max-distance for binary codes and Euclidean distance")
    return options


def pairs(at: ReadTarget, flags: Annotated[SearchFlags, Without(NOT_FOR_PAIRS)], out: Out = None) -> None:
    """List each pair of rows that reaches a score, once.

    Example: dshdb pairs lib --mode open --rank-by cosine --min-score 0.9 -o pairs.tsv
    """
    output.check(out, [])
    with connect(at) as handle:
        found = handle.pairs(**_require_threshold(flags.to_options(handle)))
        output.emit((dict(zip(found.columns, pair, strict=True)) for pair in found), found.columns, out, plain=True)


def _report(found: BaseClusters[Any], out: Path | None, *, listed: bool = True) -> None:
    if listed:
        output.emit(join.to_lines(found), join.list_columns(found), out, plain=True)
    terminal.note(join.summarise(found))


def cluster(
    sources: Sources,
    reading: ReadFlags,
    out: Out = None,
    representatives: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write one spectrum for each cluster, as .mgf or .msp.")
    ] = None,
    min_score: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="The mean score at which two clusters merge (default: 21), or that links two vectors."
        ),
    ] = None,
    max_distance: Annotated[float | None, typer.Option(metavar="D", help="That links two vectors.")] = None,
    recall: Annotated[
        float | None, typer.Option(metavar="R", help="Of the links among vectors. Default: 0.99.")
    ] = None,
    tolerance: Tolerance = None,
    precursor_tolerance: Annotated[str, typer.Option(metavar="T", help="Within a cluster.")] = "20 ppm",
    where: Where = None,
    threads: Threads = None,
    version: AtVersion = None,
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Group replicate spectra, or duplicates among vectors, and choose a representative for each group.

    Example: dshdb cluster run1.mzML run2.mzML -o clusters.tsv --representatives unique.mgf
    """
    files, at = list(map(Path, sources)), Target(sources[0], scheduler, workers, immutable, version)
    output.check(out, files)
    if len(sources) == 1 and (scheduler or is_database(files[0])):
        with connect(at) as opened:
            if isinstance(opened, BaseDatabase):
                given: Options = {
                    "min_score": min_score,
                    "max_distance": max_distance,
                    "recall": recall,
                    "threads": threads,
                }
                given |= {
                    "tolerance": tolerance,
                    "representatives": representatives,
                    "where": filter_from(where, opened),
                }
                return _report(opened.cluster(**_require_threshold(check_options(given, opened))), out)
    if max_distance is not None or recall is not None:
        raise typer.BadParameter("--max-distance and --recall are for a database of vectors")
    from dshdb.spectra import write
    from dshdb.spectra.pairwise.slices import stream_representatives

    if representatives:
        arguments.check_output(representatives, files)
        if textfile.ending_of(representatives) not in (".mgf", ".msp"):
            raise typer.BadParameter(f"{representatives} must end in .mgf or .msp", param_hint="--representatives")
    window = arguments.check_window(precursor_tolerance)
    with _open_sources(sources, reading, tolerance, at, may_be_ei=True) as library:
        chosen = filter_from(where, library)
        found = library.cluster(min_score, precursor_tolerance=window, where=chosen, threads=threads)
    if representatives:
        write(representatives, stream_representatives(found))
        terminal.note(f"wrote {representatives}")
    _report(found, out, listed=bool(out) or not (representatives and terminal.is_interactive()))


def network(
    sources: Sources,
    reading: ReadFlags,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="OUT", help="Write .graphml.")],
    min_score: Annotated[float, typer.Option(min=1e-6, max=1, metavar="S", help="The least cosine of an edge.")] = 0.7,
    min_matched_peaks: Annotated[int, typer.Option(min=0, metavar="N", help="That an edge must have.")] = 6,
    neighbours: Annotated[int, typer.Option(min=0, metavar="N", help="The most edges of a node; 0 is any.")] = 10,
    max_component: Annotated[int, typer.Option(min=0, metavar="N", help="Its most nodes; 0 is any.")] = 100,
    max_shift: Annotated[float | None, typer.Option(min=0, metavar="DA", help="Between two precursors.")] = None,
    tolerance: Tolerance = None,
    precursor_filter: Annotated[
        bool, typer.Option("--precursor-filter", help="Drop peaks within 17 Da of the precursor.")
    ] = False,
    window_filter: Annotated[
        bool, typer.Option("--window-filter", help="Keep the six strongest peaks within 50 Da.")
    ] = False,
    annotate: Annotated[str | None, typer.Option(metavar="LIB", help="Identify the nodes in this library.")] = None,
    fdr: Annotated[float, typer.Option(min=0, max=1, metavar="Q", help="The share of names that may be wrong.")] = 0.05,
    features: Annotated[Path | None, typer.Option(metavar="TABLE", help="Gives the nodes their abundances.")] = None,
    where: Where = None,
    threads: Threads = None,
    version: AtVersion = None,
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Make a molecular network as GNPS does, for Cytoscape or networkx.

    Example: dshdb network features.mgf -o network.graphml --annotate lib
    """
    from dshdb.spectra.pairwise.network import summarise

    if out.suffix.lower() not in (".graphml", ".xml"):
        raise typer.BadParameter(f"{out} must end in .graphml", param_hint="-o")
    if not out.absolute().parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    arguments.check_tolerance(tolerance)
    at = Target(sources[0], scheduler, workers, immutable, version)
    with (
        connect_library(Target(annotate), "--annotate") if annotate else contextlib.nullcontext() as known,
        _open_sources(sources, reading, tolerance if len(sources) > 1 else None, at) as library,
    ):
        found = library.network(
            min_score,
            min_matched_peaks=min_matched_peaks,
            neighbours=neighbours,
            max_component=max_component,
            max_shift=max_shift,
            tolerance=tolerance,
            precursor_filter=precursor_filter,
            window_filter=window_filter,
            annotate=known,
            fdr=fdr,
            features=features,
            where=filter_from(where, library),
            threads=threads,
        )
    found.write(out)
    terminal.say(f"wrote {out}: {summarise(found)}")

"""Commands that search."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from dshdb.base import limits
from dshdb.base.sheets import Line
from dshdb.cli import output, terminal
from dshdb.cli.adapter import Adapter, Inputs, SearchCall
from dshdb.cli.arguments import (
    ArrayName,
    Db,
    Files,
    Immutable,
    Out,
    ReadFlags,
    RtTolerance,
    Scheduler,
    Threads,
    Where,
    Window,
    Workers,
)
from dshdb.cli.connect import connect, connect_library
from dshdb.cli.location import Target
from dshdb.cli.where import filter_from
from dshdb.core.handle import SearchOptions

if TYPE_CHECKING:
    from dshdb.spectra.engine.requests import SpectralOptions

Mode = StrEnum("Mode", {"identity": "identity", "open": "open", "neutral_loss": "neutral-loss", "hybrid": "hybrid"})
Measure = StrEnum("Measure", ["likelihood", "entropy", "cosine"])

K = Annotated[
    int | None,
    typer.Option(
        "-k", min=1, max=limits.K, metavar="N", help="Hits for each query. Default: 10, or all with --min-score."
    ),
]
MinScore = Annotated[float | None, typer.Option(metavar="S", help="The least score of a hit.")]
MaxDistance = Annotated[int | None, typer.Option(min=0, metavar="N", help="For codes: the most bits that may differ.")]
Recall = Annotated[
    float, typer.Option(min=1e-6, max=1, metavar="R", help="The share of the best matches to find; 1 is exact.")
]
Epsilon = Annotated[float, typer.Option(min=0, max=10, metavar="E", help="How far the data may differ from the model.")]
ModeOption = Annotated[Mode | None, typer.Option("--mode", help="For spectra: what must match. Default: identity.")]
RankBy = Annotated[Measure | None, typer.Option(help="For spectra: the score. Default: likelihood.")]
AnyIonMode = Annotated[bool, typer.Option("--any-ion-mode", help="Let spectra of opposite ion modes match.")]
MinMatchedPeaks = Annotated[int | None, typer.Option(min=0, metavar="N", help="That a hit must have.")]
MatchCharge = Annotated[bool, typer.Option("--match-charge", help="Leave out spectra of another charge.")]


def only_given(**spectral: object) -> "SpectralOptions":
    return cast(
        "SpectralOptions", {name: value for name, value in spectral.items() if value is not None and value is not False}
    )


def _lines(adapter: Adapter, inputs: Inputs, asked: SearchCall) -> Iterator[Line]:
    queries = without_hit = 0
    for found in adapter.search(inputs, asked):
        queries += found.queries
        without_hit += found.without_hit
        yield from found.lines
    if without_hit:
        terminal.note(f"{without_hit:,} of {queries:,} queries have no hit{adapter.advice_without_hit(asked)}")


def search(
    db: Db,
    files: Files,
    reading: ReadFlags,
    k: K = None,
    min_score: MinScore = None,
    max_distance: MaxDistance = None,
    recall: Recall = 0.99,
    where: Where = None,
    out: Out = None,
    mode: ModeOption = None,
    precursor_tolerance: Window = None,
    rank_by: RankBy = None,
    any_ion_mode: AnyIonMode = False,
    one_per: Annotated[
        str | None, typer.Option(metavar="FIELD", help="One hit for each value, as of inchikey.")
    ] = None,
    rt_tolerance: RtTolerance = None,
    min_matched_peaks: MinMatchedPeaks = None,
    match_charge: MatchCharge = False,
    epsilon: Epsilon = 0.0,
    threads: Threads = None,
    array: ArrayName = None,
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Find the best rows for each query: a table on a terminal, and TSV in a pipe.

    Example: dshdb search lib queries.mgf --mode open -k 1 -o hits.tsv
    """
    output.check(out, files)
    with connect(Target(db, scheduler, workers, immutable)) as adapter:
        general = SearchOptions(min_score=min_score, recall=recall, epsilon=epsilon, where=filter_from(where, adapter))
        spectral = only_given(
            mode=mode,
            precursor_tolerance=precursor_tolerance,
            rank_by=rank_by,
            any_ion_mode=any_ion_mode,
            one_per=one_per,
            rt_tolerance=rt_tolerance,
            min_matched_peaks=min_matched_peaks,
            match_charge=match_charge,
        )
        lines = _lines(adapter, Inputs(files, reading, array), SearchCall(k, general, spectral, threads, max_distance))
        output.emit(lines, adapter.columns, out)


def evaluate(
    db: Db,
    files: Files,
    reading: ReadFlags,
    k: K = None,
    min_score: MinScore = None,
    max_distance: MaxDistance = None,
    recall: Recall = 0.99,
    where: Where = None,
    mode: ModeOption = None,
    precursor_tolerance: Window = None,
    any_ion_mode: AnyIonMode = False,
    epsilon: Epsilon = 0.0,
    array: ArrayName = None,
    immutable: Immutable = False,
) -> None:
    """Measure recall and speed against an exact search, on up to 20,000 queries. No labels are needed.

    Example: dshdb evaluate db queries.npy -k 1 --recall 0.99
    """
    with connect(Target(db, immutable=immutable)) as adapter:
        general = SearchOptions(min_score=min_score, recall=recall, epsilon=epsilon, where=filter_from(where, adapter))
        spectral = only_given(mode=mode, precursor_tolerance=precursor_tolerance, any_ion_mode=any_ion_mode)
        terminal.say(
            adapter.evaluate(Inputs(files, reading, array), SearchCall(k, general, spectral, None, max_distance))
        )


def plot(
    db: Db,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file with the query.")],
    reading: ReadFlags,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="OUT", help="Write .png or .svg.")] = Path("mirror.png"),
    query: Annotated[
        str | None, typer.Option(metavar="ID", help="The query's id. Default: the file's first spectrum.")
    ] = None,
    hit: Annotated[str | None, typer.Option(metavar="ID", help="The library spectrum. Default: the best hit.")] = None,
    mode: ModeOption = None,
    precursor_tolerance: Window = None,
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Draw a query above a library spectrum, with the matched peaks marked. Needs the extra "plot".

    Example: dshdb plot lib queries.mgf --mode open -o mirror.png
    """
    with connect_library(Target(db, scheduler, workers, immutable), "plot") as adapter:
        asked = SearchCall(None, {"recall": 1}, only_given(mode=mode, precursor_tolerance=precursor_tolerance))
        adapter.plot(Inputs([file], reading), asked, query, hit, out)
    terminal.say(f"wrote {out}")

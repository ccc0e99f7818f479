"""Commands that search."""

import io
import sys
from collections.abc import Iterator
from enum import StrEnum
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, Any

import typer

from dshdb import limits, output, results
from dshdb.cli import arguments, terminal
from dshdb.cli.arguments import ArrayName, Db, Files, Immutable, Scheduler, SkipDamaged, Where, Workers
from dshdb.errors import InputError
from dshdb.exchange import importing, tables

Mode = StrEnum("Mode", {"identity": "identity", "open": "open", "neutral_loss": "neutral-loss", "hybrid": "hybrid"})
Measure = StrEnum("Measure", ["likelihood", "entropy", "cosine"])

K = Annotated[
    int | None,
    typer.Option(
        "-k", min=1, max=limits.K, metavar="N", help="Hits for each query. Default: 10, or all with --min-score."
    ),
]
MinScore = Annotated[float | None, typer.Option(metavar="S", help="The least score of a hit.")]
Recall = Annotated[
    float, typer.Option(min=1e-6, max=1, metavar="R", help="The share of the best matches to find; 1 is exact.")
]
Epsilon = Annotated[float, typer.Option(min=0, max=10, metavar="E", help="How far the data may differ from the model.")]
ModeOption = Annotated[Mode | None, typer.Option("--mode", help="For spectra: what must match. Default: identity.")]
Window = Annotated[
    str | None, typer.Option("--precursor-tolerance", metavar="T", help='For identity search. Default: "0.01 Da".')
]
RankBy = Annotated[Measure | None, typer.Option(help="For spectra: the score. Default: likelihood.")]
AnyIonMode = Annotated[bool, typer.Option("--any-ion-mode", help="Let spectra of opposite ion modes match.")]

_FIRST = ["query_id", "rank", "id", "score"]
_OF_SPECTRA = [
    "entropy",
    "cosine",
    "matched_peaks",
    "precursor_difference",
    "name",
    "inchikey",
    "smiles",
    "precursor_mz",
]
# For a terminal: each column's header, and the format of a number.
_SHOWN = {
    "query_id": ("query", ""),
    "rank": ("#", "d"),
    "id": ("id", ""),
    "score": ("score", ".2f"),
    "entropy": ("entropy", ".3f"),
    "cosine": ("cosine", ".3f"),
    "matched_peaks": ("peaks", "d"),
    "precursor_difference": ("Δ m/z", ".4f"),
    "name": ("name", ""),
    "metadata": ("metadata", ""),
}
_SHOWN_ROWS = 2000
_EVALUATED = 20_000  # queries; more would not narrow the interval enough to be worth their exact search


def _options(handle: Any, where: list[str] | None, general: dict[str, Any], **spectral: Any) -> dict[str, Any]:
    from dshdb.spectra.tolerance import of_precursors

    given = {name: value for name, value in spectral.items() if value}
    if given and arguments.holds_vectors(handle):
        raise typer.BadParameter(
            f"--{next(iter(given)).replace('_', '-')} is for spectra, and this database holds vectors"
        )
    with arguments.wrong_call("--precursor-tolerance"):
        of_precursors(given.get("precursor_tolerance", "0 Da"))
    return general | given | {"where": arguments.filter_from(where, handle)}


def _batches(handle: Any, files: list[Path], array: str | None, skip_damaged: bool) -> Iterator[tuple[list[Any], Any]]:
    """Queries with their ids, some at a time. Vectors without ids are numbered through all files."""
    if not arguments.holds_vectors(handle):
        from dshdb.spectra import read
        from dshdb.spectra.importing import chunks, query_ids

        yield from ((query_ids(chunk), chunk) for chunk in chunks(read(*files, skip_damaged=skip_damaged)))
        return
    count = 0
    for file in files:
        for chunk in importing.read(file, handle.length, handle.model.joint.shape[1], array):
            ids = chunk.ids or list(range(count, count + chunk.size))
            count += chunk.size
            yield ids, chunk.vectors


def _rows(handle: Any, batches: Iterator[tuple[list[Any], Any]], options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    queries = empty = 0
    vectors = arguments.holds_vectors(handle)
    for ids, batch in batches:
        found = handle.search_many(batch, **options)
        queries, empty = queries + len(found), empty + sum(not hits for hits in found)
        for row, hit in zip(results.flat(found, ids), chain.from_iterable(found), strict=True):
            yield {name: row[name] for name in _FIRST} | {"metadata": hit.metadata or None} if vectors else row
    if empty:
        advice = " (one reason: no peaks are left once the precursor's are dropped)" * (not vectors)
        if not vectors and options.get("mode", "identity") == "identity":
            advice = "; --mode open also looks at other precursors"
        terminal.note(f"{empty:,} of {queries:,} queries have no hit{advice}")


def _shown(name: str, value: Any) -> str:
    if value is None:
        return ""
    return tables.as_json(value) if name == "metadata" else format(value, _SHOWN[name][1])


def _show(rows: Iterator[dict[str, Any]], columns: list[str]) -> None:
    first = list(islice(rows, _SHOWN_ROWS + 1))
    names = [name for name in columns if name in _SHOWN and any(row.get(name) is not None for row in first)]
    if first:
        cells = [
            [_shown(name, row.get(name)) * (name != "query_id" or row["rank"] == 1) for name in names]
            for row in first[:_SHOWN_ROWS]
        ]
        numeric = [header for header, form in _SHOWN.values() if form]
        terminal.table(
            [_SHOWN[name][0] for name in names],
            cells,
            numeric=numeric,
            optional=["cosine", "Δ m/z", "peaks", "#", "entropy"],
        )
    if len(first) > _SHOWN_ROWS:
        terminal.note(f"these are the first {_SHOWN_ROWS:,} hits; use -o or a pipe for all")


def search(
    db: Db,
    files: Files,
    k: K = None,
    min_score: MinScore = None,
    recall: Recall = 0.99,
    where: Where = None,
    out: Annotated[Path | None, typer.Option("-o", "--out", metavar="OUT", help="Write .tsv, .csv or .jsonl.")] = None,
    mode: ModeOption = None,
    precursor_tolerance: Window = None,
    rank_by: RankBy = None,
    any_ion_mode: AnyIonMode = False,
    epsilon: Epsilon = 0.0,
    threads: Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: all cores.")] = None,
    skip_damaged: SkipDamaged = False,
    array: ArrayName = None,
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Find the best rows for each query: a table on a terminal, and TSV in a pipe.

    Example: dshdb search lib queries.mgf --mode open -k 1 -o hits.tsv
    """
    with arguments.wrong_call("-o"):
        kind = tables.format_of(out) if out else "tsv"
    if out:
        arguments.check_output(out, files)
    with arguments.opened(db, scheduler, workers, immutable=immutable) as handle:
        general = {"k": k, "min_score": min_score, "recall": recall, "epsilon": epsilon, "threads": threads}
        options = _options(
            handle,
            where,
            general,
            mode=mode,
            precursor_tolerance=precursor_tolerance,
            rank_by=rank_by,
            any_ion_mode=any_ion_mode,
        )
        columns = _FIRST + (["metadata"] if arguments.holds_vectors(handle) else _OF_SPECTRA)
        rest = _rows(handle, _batches(handle, files, array, skip_damaged), options)
        if out:
            with output.replacing(out) as file:
                tables.write(text := io.TextIOWrapper(file, "utf-8", newline=""), kind, columns, rest)
                text.detach()
            terminal.note(f"wrote {out}")
        elif sys.stdout.isatty():
            _show(rest, columns)
        else:
            tables.write(sys.stdout, kind, columns, chain(list(islice(rest, 1)), rest))  # no header before an error


def evaluate(
    db: Db,
    files: Files,
    k: K = None,
    min_score: MinScore = None,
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
    from dshdb import vectors

    with arguments.opened(db, immutable=immutable) as handle:
        general = {"k": k, "min_score": min_score, "recall": recall, "epsilon": epsilon}
        options = _options(
            handle, where, general, mode=mode, precursor_tolerance=precursor_tolerance, any_ion_mode=any_ion_mode
        )
        batches = (batch for _, batch in _batches(arguments.single(handle, "evaluate"), files, array, False))
        if arguments.holds_vectors(handle):
            queries: Any = vectors.first_rows(batches, _EVALUATED, handle.length, handle.model.joint.shape[1])
        else:
            queries = list(islice(chain.from_iterable(batches), _EVALUATED))
        terminal.say(handle.evaluate(queries, **options))


def plot(
    db: Db,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file with the query.")],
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
    from dshdb.spectra import plotting, read

    with arguments.opened(db, scheduler, workers, immutable=immutable) as handle:
        if arguments.holds_vectors(handle):
            raise InputError(f"{db} holds vectors, and plot draws spectra")
        if (spectrum := next((s for s in read(file) if query in (None, s.id)), None)) is None:
            raise InputError(f"{file} has no spectrum" + f" with the id {query!r}" * bool(query))
        options = _options(handle, None, {"recall": 1}, mode=mode, precursor_tolerance=precursor_tolerance)
        found = next(
            (one for one in handle.search(spectrum, 1000 if hit else 1, **options) if hit in (None, one.id)), None
        )
        if found is None and hit is None:
            raise InputError(f"the query {spectrum.id!r} has no hit; try --mode open")
        plotting.mirror(out, handle.model, spectrum, handle.get(found.id if found else hit), mode or "identity", found)
    terminal.say(f"wrote {out}")

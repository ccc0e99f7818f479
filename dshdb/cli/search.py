"""Commands that search."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from dshdb.base.errors import InputError
from dshdb.base.sheets import Line
from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import ArrayName, Files, Inputs, Options, Out, ReadFlags, Without
from dshdb.cli.connect import Handle, ReadTarget, connect, connect_library
from dshdb.cli.search_flags import SearchFlags
from dshdb.core.collection import get_backend
from dshdb.core.results import FIRST_COLUMNS, HYBRID_COLUMNS, Results, list_lines, scores_of
from dshdb.storage.ids import Id
from dshdb.vectors.database import BaseDatabase

_EVALUATED = 20_000  # queries; more would not narrow the interval enough to be worth their exact search
_NOT_FOR_PLOTS = tuple(name for name in SearchFlags._fields if name not in ("mode", "precursor_tolerance"))


Batches = Iterator[tuple[Sequence[Id], Any]]


def _read_batches(handle: Handle, inputs: Inputs) -> Batches:
    """Yield queries with their ids. Vectors without ids are numbered through all files."""
    if not isinstance(handle, BaseDatabase):
        from dshdb.cli.spectral_inputs import read_queries
        from dshdb.spectra.spectrum import chunks, query_ids

        yield from ((query_ids(chunk), chunk) for chunk in chunks(read_queries(inputs)))
        return
    from dshdb.vectors.files import readers

    count = 0
    codec, names = get_backend(handle).on_first(lambda table: (table.codec(), table.read_column_names()))
    wanted = readers.read_options(codec, inputs.array, inputs.reading.text_encoding, names)
    for file in inputs.files:
        for chunk in readers.read(file, wanted._replace(alphabet=codec.symbols[1])):
            yield chunk.ids or range(count, count + chunk.size), chunk.vectors
            count += chunk.size


def _gather_vectors(handle: BaseDatabase, batches: Batches, most: int) -> tuple[list[Id], list[Any]]:
    codec = get_backend(handle).on_first(lambda table: table.codec())
    pairs = (pair for ids, batch in batches for pair in zip(ids, codec.take_queries(batch).list_vectors(), strict=True))
    first = list(islice(pairs, most))
    return [id for id, _ in first], [vector for _, vector in first]


def _list_columns(handle: Handle) -> list[str]:
    if isinstance(handle, BaseDatabase):
        return [*FIRST_COLUMNS, *["distance"] * (handle.model is None), "metadata"]
    from dshdb.spectra.engine.hit import list_columns

    return list_columns(handle.model.ionization)


def _advise_without_hit(handle: Handle, options: Options) -> str:
    if isinstance(handle, BaseDatabase) or handle.model.ionization:
        return ""
    if options.get("mode", "identity") == "identity":
        return "; --mode open also looks at other precursors"
    return " (one reason: no peaks are left once the precursor's are dropped)"


def _list_lines(handle: Handle, batches: Batches, options: Options) -> Iterator[Line]:
    queries = without_hit = 0
    for ids, batch in batches:
        found: Results[Any] = handle.search_many(batch, **options)
        queries += len(found)
        without_hit += int(np.count_nonzero(found.counts == 0))
        if isinstance(handle, BaseDatabase):
            for query_id, hits in zip(ids, found, strict=True):
                for rank, hit in enumerate(hits, 1):
                    yield {"query_id": query_id, "rank": rank, **scores_of(hit), "metadata": hit.metadata or None}
        else:
            yield from list_lines(found)
    if without_hit:
        terminal.note(f"{without_hit:,} of {queries:,} queries have no hit{_advise_without_hit(handle, options)}")


def search(
    at: ReadTarget,
    reading: ReadFlags,
    flags: SearchFlags,
    files: Annotated[list[Path] | None, typer.Argument(metavar="FILE", help="The queries: spectra or vectors.")] = None,
    text: Annotated[
        list[str] | None, typer.Option(metavar="WORDS", help="Keywords, alone or for each vector in turn. Repeatable.")
    ] = None,
    out: Out = None,
    array: ArrayName = None,
) -> None:
    """Find the best rows for each query: a table on a terminal, and TSV in a pipe.

    Example: dshdb search lib queries.mgf --mode open -k 1 -o hits.tsv
    """
    if not (files or text):
        raise typer.BadParameter("give a file of queries, or --text")
    output.check(out, files := files or [])
    with connect(at) as handle:
        options, batches, columns = (
            flags.to_options(handle),
            _read_batches(handle, Inputs(files, reading, array)),
            _list_columns(handle),
        )
        if text:
            if not isinstance(handle, BaseDatabase):
                raise typer.BadParameter("it is for vectors; --where name~caffeine finds spectra", param_hint="--text")
            options["text"], columns = text, [*FIRST_COLUMNS, *HYBRID_COLUMNS * bool(files), "metadata"]
            ids, vectors = _gather_vectors(handle, batches, len(text) + 1)
            batches = iter([(ids, vectors) if files else (range(len(text)), None)])
        output.emit(_list_lines(handle, batches, options), columns, out)


def evaluate(
    at: ReadTarget,
    files: Files,
    reading: ReadFlags,
    flags: Annotated[SearchFlags, Without(("threads",))],
    array: ArrayName = None,
) -> None:
    """Measure recall and speed against an exact search, on up to 20,000 queries. No labels are needed.

    Example: dshdb evaluate db queries.npy -k 1 --recall 0.99
    """
    with connect(at) as handle:
        options = flags.to_options(handle)
        if not hasattr(handle, "evaluate"):
            raise InputError("evaluate works on one database at a time; run it on a shard's own folder")
        batches = _read_batches(handle, Inputs(files, reading, array))
        if isinstance(handle, BaseDatabase):
            _, queries = _gather_vectors(handle, batches, _EVALUATED)
        else:
            queries = list(islice(chain.from_iterable(batch for _, batch in batches), _EVALUATED))
        terminal.say(handle.evaluate(queries, **options))


def plot(
    at: ReadTarget,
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
    with connect_library(at, "plot") as library:
        spectra = (spectrum for spectrum in read_queries(Inputs([file], reading)) if query in (None, spectrum.id))
        if (spectrum := next(spectra, None)) is None:
            raise InputError(f"{file} has no spectrum{f' with the id {query!r}' if query else ''}")
        library.plot(spectrum, out, hit=hit, **flags._replace(recall=1).to_options(library))
    terminal.say(f"wrote {out}")

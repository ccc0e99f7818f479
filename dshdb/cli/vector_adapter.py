"""The commands' work on vectors."""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import chain

import typer

from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.cli import arguments
from dshdb.cli.adapter import EVALUATED, HitLines, Inputs, Options, not_for_shards
from dshdb.core import results
from dshdb.core.collection import get_backend
from dshdb.core.evaluation import Evaluation
from dshdb.core.filters import Where
from dshdb.core.join import Pairs
from dshdb.core.results import FIRST_COLUMNS
from dshdb.storage.ids import Id
from dshdb.theory.model import require
from dshdb.vectors import tables
from dshdb.vectors.clusters import VectorClusters
from dshdb.vectors.database import BaseDatabase, Database
from dshdb.vectors.files import readers
from dshdb.vectors.options import VectorOptions
from dshdb.vectors.tables import SparseVector

_USUAL_FIELDS = 30


def _check(options: Options) -> Options:
    for name in sorted(options.keys() - {field.name for field in dataclasses.fields(VectorOptions)}):
        raise typer.BadParameter(f"--{name.replace('_', '-')} is for spectra, and this database holds vectors")
    return options


def _check_join(options: Options) -> Options:
    if not options.keys() & {"min_score", "max_distance"}:
        raise typer.BadParameter("--min-score is needed, or --max-distance for binary codes and Euclidean distance")
    return _check(options)


class VectorAdapter:
    def __init__(self, handle: BaseDatabase) -> None:
        self.handle = handle
        self._form = get_backend(handle).on_first(lambda table: table.codec().form)
        self._hit_columns = [*FIRST_COLUMNS, "distance"] if handle.model is None else [*FIRST_COLUMNS]
        self.columns = [*self._hit_columns, "metadata"]

    def holds_only_text(self, field: str) -> bool:
        """Tell whether files give this field as text, whatever it looks like."""
        return False

    def _counted(self, count: int, before: int, *, replace: bool) -> str:
        added = min(max(len(self.handle) - before, 0), count) if replace else count
        return f"added {added:,}, replaced {count - added:,}"

    def add(self, inputs: Inputs, origin: str | None, *, replace: bool) -> str:
        before = len(self.handle) if replace else 0
        encoding = inputs.reading.text_encoding
        count = self.handle.add_file(
            inputs.files, replace=replace, array=inputs.array, encoding=encoding, origin=origin
        )
        return self._counted(count, before, replace=replace)

    def copy(self, source: object, origin: str | None, *, replace: bool) -> str:
        if not isinstance(source, VectorAdapter):
            raise InputError("the source holds spectra, and this is a database of vectors")
        before = len(self.handle)
        count = len(source.handle)
        put = self.handle.upsert if replace else self.handle.add
        put(source.handle, origin=origin)
        return self._counted(count, before, replace=replace)

    def usual_fields(self, known: list[str]) -> list[str]:
        return [name for name in known if name != "id"][:_USUAL_FIELDS]

    def described(self, where: Where | None) -> Iterator[tuple[Id, Metadata]]:
        return ((row.id, row.metadata) for row in self.handle.rows(where=where))

    def document(self, id: Id) -> Line:
        row = self.handle.get(id)
        document: Line = {"id": row.id, "metadata": row.metadata}
        if isinstance(row.vector, SparseVector):
            return document | {"positions": row.vector.positions, "symbols": row.vector.symbols}
        return document | {"vector": row.vector}

    def _batches(self, inputs: Inputs) -> Iterator[tuple[Sequence[Id], object]]:
        """Yield queries with their ids, in batches. Those without ids are numbered through all files."""
        count = 0
        names = get_backend(self.handle).on_first(lambda table: table.read_column_names())
        wanted = readers.read_options(self._form, inputs.array, inputs.reading.text_encoding, names)
        for file in inputs.files:
            for chunk in readers.read(file, wanted._replace(alphabet=self._form.query_symbols)):
                yield chunk.ids or range(count, count + chunk.size), chunk.vectors
                count += chunk.size

    def search(self, inputs: Inputs, options: Options) -> Iterator[HitLines]:
        _check(options)
        for ids, batch in self._batches(inputs):
            found = self.handle.search_many(batch, **options)
            lines = (
                {name: line[name] for name in self._hit_columns} | {"metadata": hit.metadata or None}
                for line, hit in zip(results.flatten_hits(found, ids), chain.from_iterable(found), strict=True)
            )
            yield HitLines(lines, len(found), sum(not hits for hits in found))

    def pairs(self, options: Options) -> Pairs:
        return self.handle.pairs(**_check_join(options))

    def cluster(self, options: Options) -> VectorClusters:
        return self.handle.cluster(**_check_join(options))

    def advice_without_hit(self, options: Options) -> str:
        return ""

    def evaluate(self, inputs: Inputs, options: Options) -> Evaluation:
        _check(options)
        if not isinstance(self.handle, Database):
            raise not_for_shards("evaluate")
        batches = (batch for _, batch in self._batches(inputs))
        queries = tables.first_rows(batches, EVALUATED, self._form)
        return self.handle.evaluate(queries, **options)

    def set_model(self, name: str) -> None:
        self.handle.set_model(require(arguments.model_from(name)))

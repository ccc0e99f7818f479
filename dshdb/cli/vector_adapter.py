"""The commands' work on vectors."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import typer

from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.cli import arguments
from dshdb.cli.adapter import EVALUATED, Adapter, HitLines, Inputs, SearchCall, not_for_shards
from dshdb.core import results
from dshdb.core.evaluation import Evaluation
from dshdb.core.filters import Where
from dshdb.core.join import Pairs
from dshdb.core.results import FIRST_COLUMNS
from dshdb.storage.ids import Id
from dshdb.theory.model import require
from dshdb.vectors import tables
from dshdb.vectors.database import Database
from dshdb.vectors.files import readers
from dshdb.vectors.handle import VectorHandle, VectorOptions
from dshdb.vectors.tables import SparseVector

_USUAL_FIELDS = 30


def _options(asked: SearchCall) -> VectorOptions:
    for name in asked.spectral:
        raise typer.BadParameter(f"--{name.replace('_', '-')} is for spectra, and this database holds vectors")
    return {**asked.general, "max_distance": asked.max_distance}


class VectorAdapter:
    def __init__(
        self,
        handle: VectorHandle,
        form: tables.VectorSchema,
        column_names: Callable[[], list[str] | None],
        single: Database | None = None,
    ) -> None:
        """`single` is the handle again, unless that is of shards."""
        self._column_names = column_names
        self.handle = handle
        self._form = form
        self._hit_columns = [*FIRST_COLUMNS, "distance"] if handle.model is None else [*FIRST_COLUMNS]
        self.columns = [*self._hit_columns, "metadata"]
        self._single = single

    def _database(self, command: str) -> Database:
        if self._single is None:
            raise not_for_shards(command)
        return self._single

    def holds_only_text(self, field: str) -> bool:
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

    def copy(self, source: Adapter, origin: str | None, *, replace: bool) -> str:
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
        """Queries with their ids, some at a time. Those without ids are numbered through all files."""
        count = 0
        wanted = readers.read_options(self._form, inputs.array, inputs.reading.text_encoding, self._column_names())
        for file in inputs.files:
            for chunk in readers.read(file, wanted._replace(alphabet=self._form.query_symbols)):
                yield chunk.ids or range(count, count + chunk.size), chunk.vectors
                count += chunk.size

    def search(self, inputs: Inputs, asked: SearchCall) -> Iterator[HitLines]:
        options = _options(asked)
        for ids, batch in self._batches(inputs):
            found = self.handle.search_many(batch, asked.k, threads=asked.threads, **options)
            lines = (
                {name: line[name] for name in self._hit_columns} | {"metadata": hit.metadata or None}
                for line, hit in zip(results.flatten_hits(found, ids), chain.from_iterable(found), strict=True)
            )
            yield HitLines(lines, len(found), sum(not hits for hits in found))

    def pairs(self, asked: SearchCall) -> Pairs:
        return self.handle.pairs(threads=asked.threads, **_options(asked))

    def advice_without_hit(self, asked: SearchCall) -> str:
        return ""

    def evaluate(self, inputs: Inputs, asked: SearchCall) -> Evaluation:
        options = _options(asked)
        database = self._database("evaluate")
        batches = (batch for _, batch in self._batches(inputs))
        queries = tables.first_rows(batches, EVALUATED, self._form)
        return database.evaluate(queries, asked.k, **options)

    def set_model(self, name: str) -> None:
        self.handle.set_model(require(arguments.model_from(name)))

"""The commands' work on vectors."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import typer

from dshdb.base.sheets import Line
from dshdb.cli import arguments
from dshdb.cli.face import EVALUATED, Asked, Found, Inputs, not_for_shards
from dshdb.core import results
from dshdb.core.evaluation import Evaluation
from dshdb.core.handle import SearchOptions
from dshdb.core.results import FIRST_COLUMNS
from dshdb.storage.ids import Id
from dshdb.theory.model import require
from dshdb.vectors import tables
from dshdb.vectors.database import Database
from dshdb.vectors.files import importing
from dshdb.vectors.handle import VectorHandle
from dshdb.vectors.tables import SparseVector


def _options(asked: Asked) -> SearchOptions:
    for name in asked.spectral:
        raise typer.BadParameter(f"--{name.replace('_', '-')} is for spectra, and this database holds vectors")
    return asked.general


class VectorFace:
    def __init__(self, handle: VectorHandle, single: Database | None = None) -> None:
        """`single` is the handle again, unless that is of shards."""
        self.handle = handle
        self.columns = [*FIRST_COLUMNS, "metadata"]
        self._single = single

    def _database(self, command: str) -> Database:
        if self._single is None:
            raise not_for_shards(command)
        return self._single

    def holds_only_text(self, field: str) -> bool:
        return False

    def add(self, inputs: Inputs, *, replace: bool) -> str:
        before = len(self.handle) if replace else 0
        count = self.handle.add_file(inputs.files, replace=replace, array=inputs.array)
        added = min(max(len(self.handle) - before, 0), count) if replace else count
        return f"added {added:,}, replaced {count - added:,}"

    def document(self, id: Id) -> Line:
        row = self.handle.get(id)
        document: Line = {"id": row.id, "metadata": row.metadata}
        if isinstance(row.vector, SparseVector):
            return document | {"positions": row.vector.positions, "symbols": row.vector.symbols}
        return document | {"vector": row.vector}

    def _batches(self, inputs: Inputs) -> Iterator[tuple[Sequence[Id], object]]:
        """Queries with their ids, some at a time. Those without ids are numbered through all files."""
        count = 0
        for file in inputs.files:
            for chunk in importing.read(file, self.handle.length, self.handle.model.joint.shape[1], inputs.array):
                yield chunk.ids or range(count, count + chunk.size), chunk.vectors
                count += chunk.size

    def search(self, inputs: Inputs, asked: Asked) -> Iterator[Found]:
        options = _options(asked)
        for ids, batch in self._batches(inputs):
            found = self.handle.search_many(batch, asked.k, threads=asked.threads, **options)
            lines = (
                {name: line[name] for name in FIRST_COLUMNS} | {"metadata": hit.metadata or None}
                for line, hit in zip(results.flat(found, ids), chain.from_iterable(found), strict=True)
            )
            yield Found(lines, len(found), sum(not hits for hits in found))

    def advice_without_hit(self, asked: Asked) -> str:
        return ""

    def evaluate(self, inputs: Inputs, asked: Asked) -> Evaluation:
        options = _options(asked)
        database = self._database("evaluate")
        batches = (batch for _, batch in self._batches(inputs))
        queries = tables.first_rows(batches, EVALUATED, database.length, database.model.joint.shape[1])
        return database.evaluate(queries, asked.k, **options)

    def export(self, out: Path) -> None:
        self._database("export").export(out)

    def set_model(self, name: str) -> None:
        self._database("set-model").set_model(require(arguments.model_from(name)))

"""Vectors in shards."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from dshdb.base import metadata as metadata_bytes
from dshdb.base.arrays import Array
from dshdb.base.errors import Error, InputError, warn
from dshdb.base.output import PathLike
from dshdb.core.filters import Where
from dshdb.core.table import TIMEOUT
from dshdb.shards import collection, delivery, vector_tasks
from dshdb.shards.collection import Folders, ShardSet
from dshdb.shards.runners import Client, Workers
from dshdb.shards.vector_tasks import Digest, VectorRows
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.theory.model import Model
from dshdb.vectors import codec as codecs
from dshdb.vectors import database, tables
from dshdb.vectors import rows as given_rows
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.database import BaseDatabase
from dshdb.vectors.files import readers
from dshdb.vectors.rows import FileImport, MetadataRows, RowSource
from dshdb.vectors.tables import SparseTable
from dshdb.vectors.vector_table import VectorTable

_PIECE_SYMBOLS = 1 << 24
_PIECE_ROWS = 1 << 16


def _require_distinct(ids: list[Id]) -> None:
    encoded = id_bytes.encode(ids)
    id_bytes.require_distinct(encoded, id_bytes.lookup_table(encoded))


def _slice(
    length: int, table: tables.VectorBatch, first: int, end: int, alphabet: int, what: str
) -> Array | SparseTable:
    """Return vectors as an array or a sparse table, checked so that a mistake reaches no shard."""
    if isinstance(table, SparseTable):
        return SparseTable(table.entries(first, end, alphabet), length, what)
    return np.asarray(table.dense(first, end, alphabet))


def _send_queries(form: tables.VectorSchema, queries: object) -> object:
    given = form.queries(queries)
    return _slice(form.length, given, 0, len(given), 256, "the queries")


class ShardedDatabase(BaseDatabase):
    """Vectors in many folders, with the methods of `dshdb.Database` but for `path`, `explain` and `evaluate`."""

    def __init__(self, shards: ShardSet[VectorTable]) -> None:
        super().__init__(shards)
        self._set = shards
        self._form = shards.on_first(lambda table: table.codec().form)
        shards.send_queries = partial(_send_queries, self._form)

    def _pieces(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None
    ) -> Callable[[], Iterator[VectorRows]]:
        names = self._set.check_ids(id_bytes.in_order(ids))
        table = self._form.table(given, "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        described = given_rows.metadata_rows(metadata, len(names), origin)
        _require_distinct(names)
        step = max(1, min(_PIECE_ROWS, _PIECE_SYMBOLS // table.row_size))

        def pieces() -> Iterator[VectorRows]:
            for first in range(0, len(names), step):
                end = min(first + step, len(names))
                vectors = _slice(self._form.length, table, first, end, self._form.stored_symbols, "the vectors")
                yield VectorRows(names[first:end], vectors, None if described is None else described[first:end])

        return pieces

    def _require_new(self, ids: list[Id]) -> None:
        parts = self._set.split_ids(ids)
        for taken in self._set.run(
            {n: partial(vector_tasks.taken_ids, ids=some) for n, some in parts.items()}
        ).values():
            if taken:
                raise id_bytes.taken_error(taken[0])

    def _write(self, pieces: Iterable[VectorRows], *, replace: bool) -> None:
        rounds = ({n: rows.take(places).pack() for n, places in self._set.split(rows.ids).items()} for rows in pieces)
        put = partial(vector_tasks.put, replace=replace)
        with self._set.stage(rounds) as staged_writes:
            self._set.run(
                {n: partial(delivery.run_staged, staged=staged_writes[n], task=put) for n in staged_writes},
                writing=True,
            )

    @contextlib.contextmanager
    def _noted(self, digest: str, numbers: range) -> Iterator[None]:
        self._set.require_writable()
        self._set.on_first(partial(vector_tasks.begin, digest=digest, numbers=numbers))
        yield
        try:
            self._set.on_first(partial(vector_tasks.finish, digest=digest))
        except Error as error:  # raising would invite a repetition, which would add the rows again if the note is gone
            warn(f"all rows were added, but the next add of the same rows may be taken for a repetition: {error}")

    def _copied(self, source: RowSource, origin: str | None, *, replace: bool) -> Iterator[VectorRows]:
        for chunk in given_rows.chunks(source, self._form):
            for rows in self._pieces(*chunk, origin)():
                if not replace:
                    parts = self._set.split(rows.ids)
                    self._set.run({n: partial(vector_tasks.require_addable, rows=rows.take(parts[n])) for n in parts})
                yield rows

    def _put(self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool) -> None:
        if (source := given_rows.as_source(ids, given, metadata, self._form)) is not None:
            return self._write(self._copied(source, origin, replace=replace), replace=replace)
        pieces = self._pieces(ids, given, metadata, origin)
        if replace:
            return self._write(pieces(), replace=True)
        digest = Digest()
        names: list[Id] = []
        for rows in pieces():
            digest.include(rows)
            names += rows.ids
        if str(digest) not in self._set.on_first(vector_tasks.unfinished):
            self._require_new(names)
        with self._noted(str(digest), range(0)):
            self._write(pieces(), replace=False)

    def _add_files(self, job: FileImport) -> int:
        """The files are read twice: first to check them, so that a mistake reaches no shard."""
        file, array, encoding, origin, replace = job
        files = readers.VectorFiles(
            file, readers.read_options(self._form, array, encoding, self._set.on_first(VectorTable.read_column_names))
        )
        id_type = self.id_type
        unfinished = self._set.on_first(vector_tasks.unfinished)

        @functools.cache
        def first_free() -> int:
            reserved = [numbers.stop for numbers in unfinished.values() if numbers]
            return max([int(max(self._set.map(vector_tasks.largest_id))) + 1, *reserved])

        def read(first_number: Callable[[], int]) -> Iterator[tuple[VectorRows, bool]]:
            for part in files.parts(id_type, first_number, replace=replace):
                with readers.naming(part):
                    for rows in self._pieces(part.ids, part.chunk.vectors, part.chunk.metadata, origin)():
                        yield rows, isinstance(part.ids, range)

        with files.rereadable():
            digest = Digest()
            numbers = range(0)
            ids: list[Id] = []
            for rows, numbered in read(first_free):
                digest.include(rows, numbered=numbered)
                ids += rows.ids
                if numbered:
                    numbers = range(first_free(), int(rows.ids[-1]) + 1)
            if str(digest) in unfinished:
                numbers = unfinished[str(digest)]
            elif not replace:
                _require_distinct(ids)
                self._require_new(ids)
            with contextlib.nullcontext() if replace else self._noted(str(digest), numbers):
                if files.columns:
                    self._set.on_first(partial(VectorTable.name_columns, names=files.columns))
                self._write((rows for rows, _ in read(lambda: numbers.start)), replace=replace)
        return len(ids)

    def _stream_batches(self, where: Where | None) -> tuple[VectorCodec, Iterable[Batch]]:
        codec = codecs.build_codec(self._read_settings())

        def batches() -> Iterator[Batch]:
            for ids, vectors, described in given_rows.chunk_rows(self.rows(where=where), self.length):
                records = codec.records(self._form.table(vectors, "the vectors"), 0, len(ids))
                yield Batch(id_bytes.encode(ids), records, metadata_bytes.encode(described))

        return codec, batches()


def create(
    folders: Folders,
    model: Model | None = None,
    length: int | None = None,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    metric: str | None = None,
    precision: str | None = None,
    sparse: bool = False,
    packed: bool = False,
    index_bytes: int | None = None,
) -> ShardedDatabase:
    """Make a collection with a shard in each of the new or empty folders.

    `client` is a `dask.distributed.Client`. `workers` gives, for each folder, the name or address of the worker that
    has it on its disk; without it, every worker must see every folder.
    """
    creator = partial(
        database.create,
        model=model,
        length=length,
        metric=metric,
        precision=precision,
        sparse=sparse,
        packed=packed,
        index_bytes=index_bytes,
    )
    return open(collection.create(folders, creator, client, workers), client=client, workers=workers)


def open(
    folders: Folders | PathLike,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = TIMEOUT,
) -> ShardedDatabase:
    """Open all the shards of a collection, given as their folders in any order, or as their parent folder."""
    opener = partial(VectorTable, readonly=readonly, immutable=immutable, timeout=timeout)
    return ShardedDatabase(ShardSet(folders, opener, client, workers, readonly=readonly or immutable))

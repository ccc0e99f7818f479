"""Vectors in shards."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Unpack

import numpy as np

from dshdb.base import metadata as metadata_bytes
from dshdb.base.arrays import Array
from dshdb.base.errors import Error, InputError, warn
from dshdb.base.output import PathLike
from dshdb.core.connection import TIMEOUT
from dshdb.core.filters import Where
from dshdb.core.results import Hit, Hits, Results
from dshdb.shards import collection, delivery, vector_tasks
from dshdb.shards.collection import Folders, Sharded
from dshdb.shards.runners import Client, Workers
from dshdb.shards.vector_tasks import Digest, VectorRows
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.theory.model import Model
from dshdb.vectors import codec as codecs
from dshdb.vectors import database, tables
from dshdb.vectors import rows as given_rows
from dshdb.vectors.database import Database
from dshdb.vectors.files import npz, readers
from dshdb.vectors.handle import VectorOptions
from dshdb.vectors.joining import JoiningVectors
from dshdb.vectors.rows import MetadataRows, Row, RowSource
from dshdb.vectors.tables import SparseTable

_PIECE_SYMBOLS = 1 << 24
_PIECE_ROWS = 1 << 16


def _require_distinct(ids: list[Id]) -> None:
    encoded = id_bytes.encode(ids)
    id_bytes.require_distinct(encoded, id_bytes.lookup_table(encoded))


class ShardedDatabase(Sharded[Database, Hit, Row], JoiningVectors):
    """The methods are those of `dshdb.Database`."""

    def _load_settings(self) -> None:
        self._model, self._form = self._common(lambda shard: (shard.model, database.form_of(shard)))

    @property
    def model(self) -> Model | None:
        self._follow_model()
        return self._model

    def set_model(self, model: Model) -> None:
        """Replace the model in all shards. Until all have it, searches are refused."""
        self._each(partial(Database.set_model, model=model), writing=True)

    @property
    def length(self) -> int:
        return self._form.length

    def _slice(self, table: tables.VectorBatch, first: int, end: int, alphabet: int, what: str) -> Array | SparseTable:
        """Vectors as a uint8 array or a sparse table, checked here so that a mistake reaches no shard."""
        if isinstance(table, SparseTable):
            return SparseTable(table.entries(first, end, alphabet), self.length, what)
        return np.asarray(table.dense(first, end, alphabet))

    def _pieces(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None
    ) -> Callable[[], Iterator[VectorRows]]:
        names = self._checked_ids(id_bytes.in_order(ids))
        table = self._form.table(given, "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        described = given_rows.metadata_rows(metadata, len(names), origin)
        _require_distinct(names)
        step = max(1, min(_PIECE_ROWS, _PIECE_SYMBOLS // table.row_size))

        def pieces() -> Iterator[VectorRows]:
            for first in range(0, len(names), step):
                end = min(first + step, len(names))
                vectors = self._slice(table, first, end, self._form.stored_symbols, "the vectors")
                yield VectorRows(names[first:end], vectors, None if described is None else described[first:end])

        return pieces

    def _require_new(self, ids: list[Id]) -> None:
        parts = self._split_ids(ids)
        for taken in self._run({n: partial(vector_tasks.taken_ids, ids=some) for n, some in parts.items()}).values():
            if taken:
                raise id_bytes.taken_error(taken[0])

    def _write(self, pieces: Iterable[VectorRows], *, replace: bool) -> None:
        rounds = ({n: rows.take(places).pack() for n, places in self._split(rows.ids).items()} for rows in pieces)
        put = partial(vector_tasks.put, replace=replace)
        with self._delivered(rounds) as parcels:
            self._run({n: partial(delivery.run_staged, parcel=parcels[n], task=put) for n in parcels}, writing=True)

    @contextlib.contextmanager
    def _noted(self, digest: str, numbers: range) -> Iterator[None]:
        self._require_writable()
        self._on_first_shard(partial(vector_tasks.begin, digest=digest, numbers=numbers))
        yield
        try:
            self._on_first_shard(partial(vector_tasks.finish, digest=digest))
        except Error as error:  # raising would invite a repetition, which would add the rows again if the note is gone
            warn(f"all rows were added, but the next add of the same rows may be taken for a repetition: {error}")

    def _copied(self, source: RowSource, origin: str | None, *, replace: bool) -> Iterator[VectorRows]:
        for chunk in given_rows.chunks(source, self._form):
            for rows in self._pieces(*chunk, origin)():
                if not replace:
                    parts = self._split(rows.ids)
                    self._run({n: partial(vector_tasks.require_addable, rows=rows.take(parts[n])) for n in parts})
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
            digest.take_in(rows)
            names += rows.ids
        if str(digest) not in self._on_first_shard(vector_tasks.unfinished):
            self._require_new(names)
        with self._noted(str(digest), range(0)):
            self._write(pieces(), replace=False)

    def add(
        self,
        ids: Id | Iterable[Id] | RowSource,
        vectors: object = None,
        metadata: MetadataRows = None,
        *,
        origin: str | None = None,
    ) -> None:
        """An id that exists is an error, except in repeating an `add` that failed, or if a source has the same row."""
        self._put(ids, vectors, metadata, origin, replace=False)

    def upsert(
        self,
        ids: Id | Iterable[Id] | RowSource,
        vectors: object = None,
        metadata: MetadataRows = None,
        *,
        origin: str | None = None,
    ) -> None:
        self._put(ids, vectors, metadata, origin, replace=True)

    def add_file(
        self,
        file: PathLike | Iterable[PathLike],
        *,
        replace: bool = False,
        array: str | None = None,
        encoding: str | None = None,
        origin: str | None = None,
    ) -> int:
        """The files are read twice: first to check them, so that a mistake reaches no shard."""
        files = readers.VectorFiles(file, readers.read_options(self._form, array, encoding, column_names(self)))
        id_type = self.id_type
        unfinished = self._on_first_shard(vector_tasks.unfinished)

        @functools.cache
        def first_free() -> int:
            reserved = [numbers.stop for numbers in unfinished.values() if numbers]
            return max([int(max(self._each(vector_tasks.largest_id))) + 1, *reserved])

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
                digest.take_in(rows, numbered=numbered)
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
                    self._on_first_shard(partial(database.name_columns, names=files.columns))
                self._write((rows for rows, _ in read(lambda: numbers.start)), replace=replace)
        return len(ids)

    def get(self, id: Id) -> Row:
        return self._on_owner(id, lambda shard: shard.get(id))

    def search(
        self, query: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[VectorOptions]
    ) -> Hits[Hit]:
        if len(results := self.search_many(query, k, threads=threads, **options)) != 1:
            raise InputError(f"one query is needed, and there are {len(results)}; search_many takes several")
        return results[0]

    def search_many(
        self, queries: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[VectorOptions]
    ) -> Results[Hit]:
        given = self._form.table(queries, "the queries")
        table = self._slice(given, 0, len(given), self._form.query_symbols, "the queries")
        options["where"] = self._checked(options.get("where"))
        search = partial(Database.search_many, queries=table, k=k, threads=self._threads(threads), **options)
        by_threshold = options.get("min_score") is not None or options.get("max_distance") is not None
        return Results(self._search(search, k, by_threshold))

    def export(self, file: PathLike, where: Where | None = None) -> None:
        codec = codecs.build_codec(self._settings())

        def batches() -> Iterator[Batch]:
            for ids, vectors, described in given_rows.chunk_rows(self.rows(where=where), self.length):
                records = codec.records(self._form.table(vectors, "the vectors"), 0, len(ids))
                yield Batch(id_bytes.encode(ids), records, metadata_bytes.encode(described))

        npz.write(file, codec, batches())


def form_of(shards: ShardedDatabase) -> tables.VectorSchema:
    return shards._form


def column_names(shards: ShardedDatabase) -> list[str] | None:
    return shards._on_first_shard(database.column_names)


def create(
    folders: Folders,
    model: Model | None = None,
    length: int | None = None,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    sparse: bool = False,
    packed: bool = False,
    index_bytes: int | None = None,
) -> ShardedDatabase:
    """Make a collection with a shard in each of the new or empty folders.

    `client` is a `dask.distributed.Client`. `workers` gives, for each folder, the name or address of the worker that
    has it on its disk; without it, every worker must see every folder.
    """
    creator = partial(
        database.create, model=model, length=length, sparse=sparse, packed=packed, index_bytes=index_bytes
    )
    return open(collection.create(folders, creator, client, workers), client=client, workers=workers)


def open(
    folders: Folders,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = TIMEOUT,
) -> ShardedDatabase:
    """Open all the shards of a collection, given in any order."""
    opener = partial(database.open, readonly=readonly, immutable=immutable, timeout=timeout)
    return ShardedDatabase(folders, opener, client, workers, readonly=readonly or immutable)

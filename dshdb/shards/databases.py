"""Vectors in shards."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Unpack

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import Error, InputError
from dshdb.base.output import PathLike
from dshdb.core.collection import TIMEOUT
from dshdb.core.handle import SearchOptions
from dshdb.core.results import Hit, Hits, Results
from dshdb.shards import adding, collection
from dshdb.shards.adding import Digest, Rows
from dshdb.shards.collection import Folders, Sharded
from dshdb.shards.runners import Client, Workers
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.theory.model import Model
from dshdb.vectors import database, tables
from dshdb.vectors.database import Database, MetadataRows, Row
from dshdb.vectors.files import importing
from dshdb.vectors.tables import SparseTable


def _require_distinct(ids: list[Id]) -> None:
    encoded = id_bytes.encode(ids)
    id_bytes.require_distinct(encoded, id_bytes.lookup_table(encoded))


class ShardedDatabase(Sharded[Database, Hit]):
    """The methods are those of `dshdb.Database`."""

    _HIT = Hit

    def _load_settings(self) -> None:
        self._model, self._length = self._common(lambda shard: (shard.model, shard.length))

    @property
    def model(self) -> Model:
        return self._model

    @property
    def length(self) -> int:
        return self._length

    def _checked(self, given: object, alphabet: int, what: str) -> Array | SparseTable:
        """The vectors as a uint8 array or a sparse table, checked here so that a mistake reaches no shard."""
        table = tables.table_of(given, self.length, what)
        if isinstance(table, SparseTable):
            return SparseTable(table.entries(0, len(table), alphabet), self.length, what)
        return np.asarray(table.dense(0, len(table), alphabet))

    def _rows(self, ids: Id | Iterable[Id], given: object, metadata: MetadataRows) -> Rows:
        names = self._checked_ids(id_bytes.in_order(ids))
        table = self._checked(given, len(self.model.joint), "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        return Rows(names, table, database.metadata_rows(metadata, len(names)))

    def _require_new(self, ids: list[Id]) -> None:
        parts = self._split_ids(ids)
        for taken in self._run({n: partial(adding.taken_ids, ids=some) for n, some in parts.items()}).values():
            if taken:
                raise id_bytes.taken_error(taken[0])

    def _write(self, rows: Rows, *, replace: bool) -> None:
        put = adding.upsert if replace else adding.add
        parts = self._split(rows.ids)
        self._run({n: partial(put, rows=rows.take(places)) for n, places in parts.items()}, writing=True)

    @contextlib.contextmanager
    def _noted(self, digest: str, numbers: range) -> Iterator[None]:
        self._require_writable()
        self._on_first_shard(partial(adding.begin, digest=digest, numbers=numbers))
        yield
        try:
            self._on_first_shard(partial(adding.finish, digest=digest))
        except Error as error:  # raising would invite a repetition, which would add the rows again if the note is gone
            warnings.warn(
                f"all rows were added, but the next add of the same rows may be taken for a repetition: {error}",
                stacklevel=2,
            )

    def _put(self, rows: Rows, *, replace: bool) -> None:
        digest = Digest()
        digest.take_in(rows)
        _require_distinct(rows.ids)
        if replace:
            return self._write(rows, replace=True)
        if str(digest) not in self._on_first_shard(adding.unfinished):
            self._require_new(rows.ids)
        with self._noted(str(digest), range(0)):
            self._write(rows, replace=False)

    def add(self, ids: Id | Iterable[Id], vectors: object, metadata: MetadataRows = None) -> None:
        """An id that exists is an error, except in repeating an `add` that failed."""
        self._put(self._rows(ids, vectors, metadata), replace=False)

    def upsert(self, ids: Id | Iterable[Id], vectors: object, metadata: MetadataRows = None) -> None:
        self._put(self._rows(ids, vectors, metadata), replace=True)

    def add_file(self, file: PathLike | Iterable[PathLike], *, replace: bool = False, array: str | None = None) -> int:
        """The files are read twice: first to check them, so that a mistake reaches no shard."""
        files = importing.VectorFiles(file, self.length, len(self.model.joint), array)
        id_type = self.id_type
        unfinished = self._on_first_shard(adding.unfinished)

        @functools.cache
        def first_free() -> int:
            reserved = [numbers.stop for numbers in unfinished.values() if numbers]
            return max([int(max(self._each(adding.largest_id))) + 1, *reserved])

        def read(first_number: Callable[[], int]) -> Iterator[tuple[Rows, bool]]:
            for part in files.parts(id_type, first_number, replace=replace):
                with importing.naming(part):
                    rows = self._rows(part.ids, part.chunk.vectors, part.chunk.metadata)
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
                for rows, _ in read(lambda: numbers.start):
                    self._write(rows, replace=replace)
        return len(ids)

    def get(self, id: Id) -> Row:
        return self._on_owner(id, lambda shard: shard.get(id))

    def search(
        self, query: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SearchOptions]
    ) -> Hits[Hit]:
        if len(results := self.search_many(query, k, threads=threads, **options)) != 1:
            raise InputError(f"one query is needed, and there are {len(results)}; search_many takes several")
        return results[0]

    def search_many(
        self, queries: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SearchOptions]
    ) -> Results[Hit]:
        table = self._checked(queries, self.model.joint.shape[1], "the queries")
        search = partial(Database.search_many, queries=table, k=k, threads=self._threads(threads), **options)
        return Results(self._search(search, len(table), k, options.get("min_score")))


def create(
    folders: Folders,
    model: Model,
    length: int,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    sparse: bool = False,
    index_bytes: int | None = None,
) -> ShardedDatabase:
    """Make a collection with a shard in each of the new or empty folders.

    `client` is a `dask.distributed.Client`. `workers` gives, for each folder, the name or address of the worker that
    has it on its disk; without it, every worker must see every folder.
    """
    creator = partial(database.create, model=model, length=length, sparse=sparse, index_bytes=index_bytes)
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

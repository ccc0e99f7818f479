"""Vectors in shards."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from dshdb import database, vectors
from dshdb.collection import TIMEOUT
from dshdb.database import MetadataRows, Row
from dshdb.errors import Error, InputError
from dshdb.exchange import importing
from dshdb.output import PathLike
from dshdb.results import Hit, Hits, Results
from dshdb.shards import adding, collection, tasks
from dshdb.shards.adding import Digest, Rows
from dshdb.shards.collection import Folders, Sharded, Workers
from dshdb.shards.runners import Call
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.theory.model import Model
from dshdb.vectors import SparseTable


def _require_distinct(ids: list[Id]) -> None:
    encoded = id_bytes.encode(ids)
    id_bytes.require_distinct(encoded, id_bytes.lookup_table(encoded))


class ShardedDatabase(Sharded[Hit]):
    """The methods are those of `dshdb.Database`."""

    _HIT = Hit

    @property
    def model(self) -> Model:
        model: Model = self._model
        return model

    @property
    def length(self) -> int:
        return int(self._length)

    def _checked(self, given: Any, side: int, what: str) -> Any:
        """The vectors as a uint8 array or a sparse table, checked here so that a mistake reaches no shard."""
        table, alphabet = vectors.table_of(given, self.length, what), self.model.joint.shape[side]
        if isinstance(table, SparseTable):
            return SparseTable(table.entries(0, len(table), alphabet), self.length, what)
        return np.asarray(table.dense(0, len(table), alphabet))

    def _rows(self, ids: Id | Iterable[Id], given: Any, metadata: MetadataRows) -> Rows:
        names = self._checked_ids(id_bytes.in_order(ids))
        table = self._checked(given, 0, "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        return Rows(names, table, database.metadata_rows(metadata, len(names)))

    def _require_new(self, ids: list[Id]) -> None:
        calls = {number: (adding.taken_ids, [ids[at] for at in places]) for number, places in self._split(ids).items()}
        for taken in self._run(calls).values():
            if taken:
                raise id_bytes.taken_error(taken[0])

    def _unfinished(self) -> dict[str, range]:
        unfinished: dict[str, range] = self._on_first_shard(adding.unfinished)
        return unfinished

    def _write(self, rows: Rows, *, replace: bool) -> None:
        calls: dict[int, Call] = {}
        for number, places in self._split(rows.ids).items():
            calls[number] = (tasks.call, "upsert", rows.take(places)) if replace else (adding.add, rows.take(places))
        self._run(calls, writing=True)

    @contextlib.contextmanager
    def _noted(self, digest: str, numbers: range) -> Iterator[None]:
        self._require_writable()
        self._on_first_shard(adding.begin, digest, numbers)
        yield
        try:
            self._on_first_shard(adding.finish, digest)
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
        if str(digest) not in self._unfinished():
            self._require_new(rows.ids)
        with self._noted(str(digest), range(0)):
            self._write(rows, replace=False)

    def add(self, ids: Id | Iterable[Id], vectors: Any, metadata: MetadataRows = None) -> None:
        """An id that exists is an error, except in repeating an `add` that failed."""
        self._put(self._rows(ids, vectors, metadata), replace=False)

    def upsert(self, ids: Id | Iterable[Id], vectors: Any, metadata: MetadataRows = None) -> None:
        self._put(self._rows(ids, vectors, metadata), replace=True)

    def add_file(self, file: PathLike | Iterable[PathLike], *, replace: bool = False, array: str | None = None) -> int:
        """The files are read twice: first to check them, so that a mistake reaches no shard."""
        files = importing.VectorFiles(file, self.length, len(self.model.joint), array)
        id_type, unfinished = self.id_type, self._unfinished()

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
            digest, numbers = Digest(), range(0)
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
        row: Row = self._ask_owner("get", id)
        return row

    def search(self, query: Any, k: int | None = None, **options: Any) -> Hits[Hit]:
        if len(results := self.search_many(query, k, **options)) != 1:
            raise InputError(f"one query is needed, and there are {len(results)}; search_many takes several")
        return results[0]

    def search_many(self, queries: Any, k: int | None = None, **options: Any) -> Results[Hit]:
        table = self._checked(queries, 1, "the queries")
        return self._search(table, len(table), k, options)


def create(
    folders: Folders,
    model: Model,
    length: int,
    *,
    client: Any = None,
    workers: Workers = None,
    sparse: bool = False,
    index_bytes: int | None = None,
) -> ShardedDatabase:
    """Make a collection with a shard in each of the new or empty folders.

    `client` is a `dask.distributed.Client`. `workers` gives, for each folder, the name or address of the worker that
    has it on its disk; without it, every worker must see every folder.
    """
    creator = functools.partial(database.create, model=model, length=length, sparse=sparse, index_bytes=index_bytes)
    return open(collection.create(folders, creator, client, workers), client=client, workers=workers)


def open(
    folders: Folders,
    *,
    client: Any = None,
    workers: Workers = None,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = TIMEOUT,
) -> ShardedDatabase:
    """Open all the shards of a collection, given in any order."""
    return ShardedDatabase(
        folders, database.open, client, workers, readonly=readonly, immutable=immutable, timeout=timeout
    )

"""Vectors in shards."""

import functools
import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from dshdb import database, vectors
from dshdb.arrays import offsets_of
from dshdb.collection import TIMEOUT
from dshdb.database import MetadataRows, Row
from dshdb.errors import InputError
from dshdb.results import Hit, Hits, Results
from dshdb.shards import collection, tasks
from dshdb.shards.collection import Folders, Sharded, Workers
from dshdb.storage import ids as id_bytes
from dshdb.storage import metadata as metadata_bytes
from dshdb.storage.ids import Id
from dshdb.theory.model import Model
from dshdb.vectors import SparseTable

_CHECKED_ROWS = 1 << 14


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

    def _rows(self, table: Any, places: list[int]) -> Any:
        if not isinstance(table, SparseTable):
            return table[places]
        counts = np.diff(table.offsets)
        kept = np.repeat(np.isin(np.arange(len(table)), places), counts)
        return SparseTable(
            (offsets_of(counts[places]), table.positions[kept], table.symbols[kept]), self.length, "the vectors"
        )

    def _parts(self, ids: Id | Iterable[Id], given: Any, metadata: MetadataRows) -> dict[int, tuple[Any, ...]]:
        encoded = id_bytes.in_order(ids)
        names, table = self._checked_ids(encoded), self._checked(given, 0, "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        id_bytes.require_distinct(encoded, id_bytes.lookup_table(encoded))
        described = database.metadata_rows(metadata, len(names))
        for first in range(0, len(described or ()), _CHECKED_ROWS):
            metadata_bytes.encode((described or ())[first : first + _CHECKED_ROWS])
        return {
            number: (
                [names[at] for at in places],
                self._rows(table, places),
                described and [described[at] for at in places],
            )
            for number, places in self._split(names).items()
        }

    def add(self, ids: Id | Iterable[Id], vectors: Any, metadata: MetadataRows = None) -> None:
        """An id that exists is an error, except in repeating an `add` that only some shards took."""
        parts = self._parts(ids, vectors, metadata)
        taken = self._run({number: (tasks.taken_ids, part[0]) for number, part in parts.items()})
        attempt = hashlib.blake2b(repr(sorted(part[0] for part in parts.values())).encode(), digest_size=8).hexdigest()
        clashing = {number: (tasks.require_same, attempt, *parts[number]) for number, found in taken.items() if found}
        if clashing and len(clashing) == len(parts):
            raise id_bytes.taken_error(next(iter(taken.values()))[0])
        self._run(clashing)
        self._run(
            {number: (tasks.add, attempt, *part) for number, part in parts.items() if number not in clashing},
            writing=True,
        )

    def upsert(self, ids: Id | Iterable[Id], vectors: Any, metadata: MetadataRows = None) -> None:
        parts = self._parts(ids, vectors, metadata)
        self._run({number: (tasks.call, "upsert", part) for number, part in parts.items()}, writing=True)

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

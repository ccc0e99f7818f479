"""Vectors in shards."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import Error, warn
from dshdb.base.output import PathLike
from dshdb.core.table import TIMEOUT
from dshdb.index.text.engine import WordQuery
from dshdb.shards import collection, tasks, vector_tasks
from dshdb.shards.collection import Folders, ShardSet
from dshdb.shards.runners import Client, Workers
from dshdb.shards.vector_tasks import Digest
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.theory.model import Model
from dshdb.vectors import database
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.database import BaseDatabase
from dshdb.vectors.files import readers
from dshdb.vectors.rows import FileImport, MetadataRows, NewRows, convert
from dshdb.vectors.table import VectorTable


class ShardedDatabase(BaseDatabase):
    """Vectors in many folders, with the methods of `dshdb.Database` but for `path`, `explain` and `evaluate`."""

    def __init__(self, shards: ShardSet[VectorTable]) -> None:
        super().__init__(shards)
        self._set = shards
        shards.send_queries = self._read_codec().take_queries

    def _share_statistics(self, words: list[WordQuery]) -> list[Array]:
        return [np.sum(same, 0) for same in zip(*self._set.map(lambda table: table.count_words(words)), strict=True)]

    def _take(
        self, codec: VectorCodec, ids: object, given: object, metadata: MetadataRows, origin: str | None
    ) -> NewRows:
        rows = NewRows(codec, ids, given, metadata, origin)
        id_bytes.require_type(rows.ids, self.id_type)
        id_bytes.require_distinct(rows.ids)
        return rows

    def _require_free(self, ids: Ragged) -> None:
        parts = self._set.split_ids(id_bytes.decode(ids))
        self._set.run({n: partial(vector_tasks.require_free, wanted=some) for n, some in parts.items()})

    def _split(self, batch: Batch) -> dict[int, Batch]:
        return {n: batch.take(np.array(places)) for n, places in self._set.split(id_bytes.decode(batch.ids)).items()}

    def _write(self, batches: Iterable[Batch], *, replace: bool) -> None:
        rounds = ({n: part.pack() for n, part in self._split(batch).items()} for batch in batches)
        put = partial(vector_tasks.put, replace=replace)
        with self._set.stage(rounds) as staged_writes:
            work = {n: partial(tasks.run_staged, staged=staged, task=put) for n, staged in staged_writes.items()}
            self._set.run(work, writing=True)

    @contextlib.contextmanager
    def _noted(self, digest: str, numbers: range) -> Iterator[None]:
        self._set.require_writable()
        self._set.on_first(partial(vector_tasks.begin, digest=digest, numbers=numbers))
        yield
        try:
            self._set.on_first(partial(vector_tasks.finish, digest=digest))
        except Error as error:  # raising would invite a repetition, which would add the rows again if the note is gone
            warn(f"all rows were added, but the next add of the same rows may be taken for a repetition: {error}")

    def _copy(self, source: VectorCodec, batches: Iterable[Batch], origin: str | None, *, replace: bool) -> None:
        codec, id_type = self._read_codec(), self.id_type

        def checked() -> Iterator[Batch]:
            for batch in chain.from_iterable(convert(one, source, codec, origin) for one in batches):
                id_bytes.require_type(batch.ids, id_type)
                if not replace:
                    parts = self._split(batch).items()
                    self._set.run({n: partial(vector_tasks.find_new, batch=part) for n, part in parts})
                yield batch

        self._write(checked(), replace=replace)

    def _put_rows(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None:
        codec = self._read_codec()
        rows = self._take(codec, ids, given, metadata, origin)
        if replace:
            return self._write(rows.encode(codec), replace=True)
        digest = Digest()
        for batch in rows.encode(codec):
            digest.include(batch)
        if str(digest) not in self._set.on_first(vector_tasks.unfinished):
            self._require_free(rows.ids)
        with self._noted(str(digest), range(0)):
            self._write(rows.encode(codec), replace=False)

    def _add_files(self, job: FileImport) -> int:
        """The files are read twice: first to check them, so that a mistake reaches no shard."""
        file, array, encoding, origin, replace = job
        codec, id_type, columns = self._read_codec(), self.id_type, self._set.on_first(VectorTable.read_column_names)
        files = readers.VectorFiles(file, readers.read_options(codec, array, encoding, columns))
        unfinished = self._set.on_first(vector_tasks.unfinished)

        @functools.cache
        def first_free() -> int:
            reserved = [numbers.stop for numbers in unfinished.values() if numbers]
            return max([int(max(self._set.map(vector_tasks.largest_id))) + 1, *reserved])

        def read(first_number: Callable[[], int]) -> Iterator[tuple[Batch, Sequence[Id]]]:
            for part in files.parts(id_type, first_number, replace=replace):
                with readers.naming(part):
                    for batch in self._take(codec, part.ids, part.chunk.vectors, part.chunk.metadata, origin).encode(
                        codec
                    ):
                        yield batch, part.ids

        with files.rereadable():
            digest, numbers, ids = Digest(), range(0), list[Id]()
            for batch, ids_of_part in read(first_free):
                digest.include(batch, numbered=isinstance(ids_of_part, range))
                ids += id_bytes.decode(batch.ids)
                if isinstance(ids_of_part, range):
                    numbers = range(first_free(), ids_of_part.stop)
            if str(digest) in unfinished:
                numbers = unfinished[str(digest)]
            elif not replace:
                id_bytes.require_distinct(encoded := id_bytes.encode(ids))
                self._require_free(encoded)
            with contextlib.nullcontext() if replace else self._noted(str(digest), numbers):
                if files.columns:
                    self._set.on_first(partial(VectorTable.name_columns, names=files.columns))
                self._write((batch for batch, _ in read(lambda: numbers.start)), replace=replace)
        return len(ids)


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
    text: str | None = None,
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
        text=text,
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
    at: str | None = None,
) -> ShardedDatabase:
    """Open all the shards of a collection, given as their folders in any order, or as their parent folder."""
    opener = partial(VectorTable, readonly=readonly, immutable=immutable, timeout=timeout, at=collection.check_tag(at))
    return ShardedDatabase(ShardSet(folders, opener, client, workers, readonly=readonly or immutable or at is not None))

"""What databases of vectors and spectral libraries share: search, joins and maintenance, on top of keeping rows."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError, InputError, StateError
from dshdb.base.errors import OtherKindError as OtherKindError  # release 1 had it here
from dshdb.base.output import PathLike
from dshdb.core import evaluation, filters, maintenance, verification
from dshdb.core.codec import Settings
from dshdb.core.connection import C, resolve_folder
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.handle import Info
from dshdb.core.join import Join, Joining, JoinInput, Projection, collect_links, load_input, run_steps
from dshdb.core.keeping import Keeper, R
from dshdb.core.results import H, Hits, HitTable
from dshdb.core.search import BatchResult, PreparedSearch, SearchRequest, thread_count
from dshdb.core.verification import Verification
from dshdb.index.engine import NO_THRESHOLD
from dshdb.index.joins.work import Links
from dshdb.storage import store
from dshdb.storage.reader import Reader
from dshdb.storage.snapshot import Snapshot


@dataclass(slots=True)
class Queries(Generic[C]):
    """Queries in a form of our own, so that none of the caller's code runs while they are searched."""

    count: int
    chunk: int  # how many to encode at a time
    encode: Callable[[C, int, int], Sequence[Array]]  # with the codec in force, from one number up to another


class Collection(Keeper[C, R], Joining, Generic[C, H, R]):
    """`C` is its codec, `H` its hit and `R` its row."""

    _route = 0  # tests force a route

    def _hit_type(self, codec: C) -> type[H]:
        raise NotImplementedError

    def _for_rebuild(self, codec: C) -> C:
        return codec

    # Searching

    def _prepared(self, reader: Reader, snapshot: Snapshot, asked: SearchRequest) -> PreparedSearch[H]:
        if asked.threshold != NO_THRESHOLD:
            return self._prepared(reader, snapshot, asked._replace(threshold=NO_THRESHOLD)).above(asked.threshold)
        if self._route:
            asked = asked._replace(options=asked.options._replace(route=self._route))

        def prepare() -> PreparedSearch[H]:
            codec = self._codec(reader)
            return PreparedSearch(reader, snapshot, codec.engine, asked, self._hit_type(codec))

        return snapshot.cache.get(reader, asked, prepare)

    def _search_one(self, query: Queries[C], asked: SearchRequest) -> Hits[H]:
        reader, snapshot = self._read()
        with reader:
            search = self._prepared(reader, snapshot, asked)
            return search.hits(reader, *search.one(query.encode(self._codec(reader), 0, 1), search.k))

    def _search_many(self, queries: Queries[C], asked: SearchRequest, threads: int | None) -> HitTable[H]:
        workers = thread_count(threads)
        reader, snapshot = self._read()
        with reader:
            search = self._prepared(reader, snapshot, asked)
            encode = partial(queries.encode, self._codec(reader))
            return search.many(reader, encode, queries.count, queries.chunk, workers).hits

    def _timed(
        self, reader: Reader, snapshot: Snapshot, queries: Queries[C], asked: SearchRequest
    ) -> tuple[BatchResult[H], float]:
        search = self._prepared(reader, snapshot, asked)
        encode = partial(queries.encode, self._codec(reader))
        if not queries.count:
            raise InputError("there is no query")
        search.one(encode(0, 1), search.k)  # loads the kernel, outside the time
        started = time.perf_counter()
        run = search.many(reader, encode, queries.count, queries.chunk, 1)
        return run, time.perf_counter() - started

    def _explain(self, queries: Queries[C], asked: SearchRequest) -> Explanation:
        reader, snapshot = self._read()
        with reader:
            run, seconds = self._timed(reader, snapshot, queries, asked)
            return evaluation.explanation(run, len(snapshot), seconds)

    def _evaluate(self, queries: Queries[C], asked: SearchRequest) -> Evaluation:
        reader, snapshot = self._read()
        with reader:
            exact = asked._replace(options=asked.options._replace(recall=1.0))
            run, seconds = self._timed(reader, snapshot, queries, asked)
            exact_run, exact_seconds = self._timed(reader, snapshot, queries, exact)
            return evaluation.evaluation(asked.options.recall, run, seconds, exact_run, exact_seconds)

    # Joining

    def _settings(self) -> Settings:
        return self._current_codec().settings

    def _party(self, where: filters.Where | None, wanted: Projection) -> JoinInput:
        conditions = filters.parse(where, self._NUMBERS_IN_TEXT)
        reader, snapshot = self._read()
        with reader:
            return load_input(reader, snapshot, conditions, wanted)

    def _links(self, join: Join, chosen_rows: JoinInput, threads: int | None) -> Iterator[Links]:
        return collect_links(run_steps(join, chosen_rows, thread_count(threads)))

    # Maintenance

    def _outside_transaction(self, doing: str) -> None:
        if self._own_transaction():
            raise StateError(f"{doing} cannot run inside a transaction")

    @contextlib.contextmanager
    def _maintaining(self, doing: str) -> Iterator[tuple[store.Writer, C]]:
        self._outside_transaction(doing)
        with self._store.writing() as writer:
            with writer.reader() as reader:
                codec = self._codec(reader)
            yield writer, codec

    def info(self) -> Info:
        """Rows, segments, their indexes, bytes by part and what `compact` would free, as plain values."""
        reader, snapshot = self._read()
        with reader:
            return maintenance.info(reader, snapshot, self._codec(reader))

    def compact(self, rebuild: bool = False) -> None:
        """Merge all segments, drop deleted rows and give the space back. Readers go on; writers wait.

        `rebuild` makes all posting lists anew from the vectors, which repairs damage to them. A database of bits from
        release 1 then gains cells, and that release can no longer open it.
        """
        with self._maintaining("compact") as (writer, codec):
            maintenance.compact(writer, self._for_rebuild(codec) if rebuild else codec, rebuild=rebuild)

    def backup(self, folder: PathLike) -> None:
        """Copy the last commit into a new or empty folder, while readers and writers go on."""
        self._outside_transaction("backup")
        target = resolve_folder(folder)
        self._store.catch_up()
        reader, snapshot = self._store.read()
        with reader:
            maintenance.backup(reader, snapshot, self._codec(reader), target)

    def restore(self, backup: PathLike) -> None:
        """Replace everything in the database by what a backup holds, in one step that open handles follow.

        The backup is verified first, and is left as it is. After a failure the database is whole: as it was, or as
        the backup if only the last sync of the folder failed.
        """
        self._outside_transaction("restore")
        self._store.require_writable()
        restore(type(self), self.path, backup, self._store.timeout)

    def verify(self) -> Verification:
        """Read the last commit again from disk. The result has `ok`, and `problems` that name what is damaged."""
        return verification.verify(self._store, self._new_codec)


AnyCollection = Collection[Any, Any, Any]


def open_backup(kind: type[AnyCollection], backup: PathLike) -> AnyCollection:
    """Return a backup that has been verified. It may lie in a folder without write permission."""
    root = resolve_folder(backup)
    opened = kind(root, readonly=True, immutable=root.is_dir() and not os.access(root, os.W_OK), timeout=0)
    if problems := opened.verify().problems:
        opened.close()
        raise CorruptionError(f"the backup {root} is damaged, so nothing was changed: {problems[0]}")
    return opened


def restore(kind: type[AnyCollection], target: PathLike, backup: PathLike, timeout: float) -> None:
    """As the method, also for a `target` that is too damaged to open, or is gone."""
    with open_backup(kind, backup) as source:
        reader, snapshot = source._read()
        with reader:
            maintenance.restore(reader, snapshot, source._codec(reader), resolve_folder(target), timeout)


def party_in(collection: AnyCollection, where: filters.Where | None, wanted: Projection) -> JoinInput:
    return collection._party(where, wanted)

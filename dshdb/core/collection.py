"""What databases of vectors and spectral libraries share: the handle, transactions, deletes and maintenance."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar, cast

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, MissingIdError, OtherKindError, StateError
from dshdb.base.output import PathLike
from dshdb.core import evaluation, filters, maintenance, searching, verification
from dshdb.core.codec import Codec, Settings
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.handle import Info
from dshdb.core.results import Columns, H, Hits
from dshdb.core.searching import Request, Search
from dshdb.core.transaction import Transaction
from dshdb.core.verification import Verification
from dshdb.index.engine import NO_BAR
from dshdb.storage import ids as id_bytes
from dshdb.storage import store, values
from dshdb.storage.ids import Id
from dshdb.storage.manifest import Manifest
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Snapshot
from dshdb.storage.stage import Stage

C = TypeVar("C", bound=Codec)

Kinds = dict[str, Callable[[Settings], Codec]]  # the codec of each kind of database that a face opens

TIMEOUT = 300.0  # seconds that a writer waits for another


@dataclass(slots=True)
class Queries(Generic[C]):
    """Queries in a form of our own, so that none of the caller's code runs while they are searched."""

    count: int
    chunk: int  # how many to encode at a time
    encode: Callable[[C, int, int], Sequence[Array]]  # with the codec in force, from one number up to another


def folder_of(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"the path of a folder is needed, not {path!r}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def initialise(path: PathLike, settings: Settings, fields: Iterable[str] = ()) -> None:
    def fill(stage: Stage) -> Manifest:
        store.first_values(stage, settings, sorted(fields))
        return Manifest()

    store.create(folder_of(path), fill)


class Collection(Generic[C, H]):
    """A handle can be shared between threads, and used after a fork. Every call sees the last commit of any
    process, except inside a transaction."""

    _KINDS: ClassVar[Kinds]
    _OTHER_KIND: ClassVar[str]
    _HIT: type[H]
    _route = 0  # tests force a route

    def __init__(self, path: PathLike, *, readonly: bool, immutable: bool, timeout: float) -> None:
        timeout = limits.real("timeout", timeout, 0)
        self._store = store.Store(folder_of(path), readonly=readonly, immutable=immutable, timeout=timeout)
        self._transactions: dict[int, Transaction] = {}
        try:
            self._require_kind(self._current_codec().settings)
        except BaseException:
            self.close()
            raise

    @property
    def path(self) -> Path:
        return self._store.root

    def close(self) -> None:
        """Searches that are running finish; later calls raise. An open transaction is not committed."""
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {self.path}{', closed' if self._store.closed else ''}>"

    def __reduce__(self) -> NoReturn:
        raise StateError("a handle cannot be pickled; send its path, and open it in the other process")

    # Reading

    def _own_transaction(self) -> Transaction | None:
        transaction = self._transactions.get(threading.get_ident())
        return None if transaction is None or transaction.writer.inherited else transaction

    def _read(self) -> tuple[Reader, Snapshot]:
        """The caller must exit the reader, and must not call a user's code before."""
        if self._transactions and (transaction := self._own_transaction()):
            return transaction.read()
        return self._store.read()

    def _require_kind(self, settings: Settings) -> None:
        if settings["kind"] not in self._KINDS:
            raise OtherKindError(f"{self.path} {self._OTHER_KIND}")

    def _new_codec(self, settings: Settings) -> C:
        self._require_kind(settings)
        return cast(C, self._KINDS[settings["kind"]](settings))

    def _codec(self, reader: Reader) -> C:
        if reader.environment.codec is None:
            reader.environment.codec = self._new_codec(values.unpack(reader.get(values.SETTINGS)))
        return cast(C, reader.environment.codec)

    def _current_codec(self) -> C:
        reader, _ = self._read()
        with reader:
            return self._codec(reader)

    @property
    def id_type(self) -> str | None:
        """Either "int" or "str"; None until the first row is added."""
        reader, snapshot = self._read()
        with reader:
            return snapshot.manifest.id_type

    def __len__(self) -> int:
        reader, snapshot = self._read()
        with reader:
            return len(snapshot)

    def __contains__(self, id: object) -> bool:
        try:
            wanted = id_bytes.encode([id])
        except InputError:
            return False
        reader, snapshot = self._read()
        with reader:
            return any(snapshot.locate(reader, wanted))

    def ids(self) -> list[Id]:
        """The ids of all rows, sorted."""
        reader, snapshot = self._read()
        with reader:
            live = (member.rows.ids(reader).keep(member.mask()) for member in snapshot.members)
            return sorted(id for ids in live for id in id_bytes.decode(ids))

    def _row(self, id: Id) -> tuple[C, Batch]:
        if not id_bytes.is_single(id) or isinstance(id, bool):
            raise InputError(f"an id is a string or an integer, not {id!r}")
        try:
            wanted = id_bytes.encode(id)
        except InputError:
            raise MissingIdError(id) from None
        reader, snapshot = self._read()
        with reader:
            for number, _, rows in snapshot.locate(reader, wanted):
                return self._codec(reader), snapshot.members[number].rows.batch(reader, int(rows[0]), int(rows[0]) + 1)
        raise MissingIdError(id)

    # Searching

    def _prepared(self, reader: Reader, snapshot: Snapshot, asked: Request) -> Search[H]:
        if asked.bar != NO_BAR:
            return self._prepared(reader, snapshot, asked._replace(bar=NO_BAR)).above(asked.bar)
        if self._route:
            asked = asked._replace(options=asked.options._replace(route=self._route))
        return snapshot.cache.get(
            reader, asked, lambda: Search(reader, snapshot, self._codec(reader).engine, asked, self._HIT)
        )

    def _search_one(self, query: Queries[C], asked: Request) -> Hits[H]:
        reader, snapshot = self._read()
        with reader:
            search = self._prepared(reader, snapshot, asked)
            return search.hits(reader, *search.one(query.encode(self._codec(reader), 0, 1), search.k))

    def _search_many(self, queries: Queries[C], asked: Request, threads: int | None) -> Columns[H]:
        workers = searching.thread_count(threads)
        reader, snapshot = self._read()
        with reader:
            search = self._prepared(reader, snapshot, asked)
            encode = partial(queries.encode, self._codec(reader))
            return search.many(reader, encode, queries.count, queries.chunk, workers).hits

    def _timed(
        self, reader: Reader, snapshot: Snapshot, queries: Queries[C], asked: Request
    ) -> tuple[searching.Run[H], float]:
        search = self._prepared(reader, snapshot, asked)
        encode = partial(queries.encode, self._codec(reader))
        if not queries.count:
            raise InputError("there is no query")
        search.one(encode(0, 1), search.k)  # loads the kernel, outside the time
        started = time.perf_counter()
        run = search.many(reader, encode, queries.count, queries.chunk, 1)
        return run, time.perf_counter() - started

    def _explain(self, queries: Queries[C], asked: Request) -> Explanation:
        reader, snapshot = self._read()
        with reader:
            run, seconds = self._timed(reader, snapshot, queries, asked)
            return evaluation.explanation(run, len(snapshot), seconds)

    def _evaluate(self, queries: Queries[C], asked: Request) -> Evaluation:
        reader, snapshot = self._read()
        with reader:
            exact = asked._replace(options=asked.options._replace(recall=1.0))
            run, seconds = self._timed(reader, snapshot, queries, asked)
            exact_run, exact_seconds = self._timed(reader, snapshot, queries, exact)
            return evaluation.evaluation(asked.options.recall, run, seconds, exact_run, exact_seconds)

    # Writing

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Self]:
        """Group changes: all of them are committed when the block ends, or none if it raises.

        The transaction belongs to this thread, sees its own writes, and does not nest. Other writers wait for it.
        """
        thread = threading.get_ident()
        with self._store.writing() as writer:
            with writer.reader() as reader:
                transaction = Transaction(writer, self._codec(reader).engine)
            try:
                self._transactions[thread] = transaction
                yield self
                del self._transactions[thread]  # a change from a handler must not join a commit that is under way
                transaction.commit()
            finally:
                self._transactions.pop(thread, None)
                transaction.close()

    @contextlib.contextmanager
    def _grouping(self) -> Iterator[Transaction]:
        """For a call that makes several changes, all or none. The caller's code may run between them."""
        with contextlib.nullcontext() if self._own_transaction() else self.transaction():
            transaction = self._transactions[threading.get_ident()]
            with transaction.step():
                yield transaction

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Transaction]:
        with self._grouping() as transaction, transaction.undisturbed():
            yield transaction

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: filters.Where | None = None) -> int:
        """Delete the rows with these ids, or those that match `where`. Returns how many existed."""
        conditions = filters.parse(where)
        if (ids is None) == (where is None) or (ids is None and not conditions):
            raise InputError("delete needs either ids or a filter that is not empty")
        wanted = None if ids is None else id_bytes.encode(ids)
        with self._changing() as transaction:
            return transaction.delete_where(conditions) if wanted is None else transaction.delete(wanted)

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

        `rebuild` makes all posting lists anew from the vectors, which repairs damage to them.
        """
        with self._maintaining("compact") as (writer, codec):
            maintenance.compact(writer, codec, rebuild=rebuild)

    def backup(self, folder: PathLike) -> None:
        """Copy the last commit into a new or empty folder, while readers and writers go on."""
        self._outside_transaction("backup")
        target = folder_of(folder)
        self._store.catch_up()
        reader, snapshot = self._store.read()
        with reader:
            maintenance.backup(reader, snapshot, self._codec(reader), target)

    def verify(self) -> Verification:
        """Read the last commit again from disk. The result has `ok`, and `problems` that name what is damaged."""
        return verification.verify(self._store, self._new_codec)


AnyCollection = Collection[Any, Any]

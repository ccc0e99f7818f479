"""One folder of rows: its snapshots, transactions, searches and maintenance."""

import contextlib
import math
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

from dshdb.base import limits, metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError, ExistsError, InputError, MissingIdError, OtherKindError, StateError
from dshdb.base.metadata import MetadataPatch
from dshdb.base.output import PathLike
from dshdb.core import evaluation, filters, generations, history, maintenance, scan
from dshdb.core.backend import Ids, LocalTasks, V
from dshdb.core.codec import CALIBRATION, Codec, Settings, read_codec
from dshdb.core.commit import commit
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import Filter, Where
from dshdb.core.generations import DECLARED
from dshdb.core.history import At, Changes, ContentSum, Past
from dshdb.core.join import Join, JoinInput, JoinStep, Projection, list_pieces, run_steps
from dshdb.core.maintenance import Info, Verification
from dshdb.core.merger import Merger
from dshdb.core.options import SearchOptions
from dshdb.core.results import H, Hits, HitTable, require_one_query
from dshdb.core.scan import FieldStats, Selection
from dshdb.core.search import BatchResult, PreparedSearch, Queries, SearchRequest, check_unread, thread_count
from dshdb.core.transaction import Transaction, current_task
from dshdb.storage import folder, log, placement, store, versions
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.log import Commit
from dshdb.storage.reader import P, Reader, Stream
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Notes, Snapshot
from dshdb.storage.stage import Stage
from dshdb.storage.store import Store, Writer
from dshdb.storage.values import Manifest, Version

C = TypeVar("C", bound=Codec)
R = TypeVar("R")
Kinds = Mapping[str, Callable[[Settings], Codec]]  # the codec of each kind of database that a table opens
TIMEOUT = 300.0  # seconds that a writer waits for another
_PUBLISHING_SECONDS = 2.0
_CREATION_SECONDS = 30.0  # after which a database that is still being created is taken for abandoned


def resolve_folder(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"the path of a folder is needed, not {path!r}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def initialise(
    path: PathLike, codec: Codec, fields: Iterable[str], notes: Notes, *, exist_ok: bool, timeout: float
) -> None:
    """Make a folder that knows these `fields` from the start."""

    def fill(stage: Stage) -> Manifest:
        store.first_values(stage, codec.settings, sorted(fields), notes)
        return Manifest(versions=(Version(0),))

    timeout = limits.check_float("timeout", timeout, 0)
    try:
        store.create(resolve_folder(path), fill)
    except ExistsError:
        if not exist_ok:
            raise
        folder.wait_until_created(resolve_folder(path), min(timeout, _CREATION_SECONDS))


def _require_one(queries: Queries) -> Queries:
    require_one_query(len(queries))
    return queries


def _new_codec(kinds: Kinds, refusal: str, settings: Settings) -> Codec:
    if settings["kind"] not in kinds:
        raise OtherKindError(refusal)
    return kinds[settings["kind"]](settings)


class Table(LocalTasks, ABC, Generic[C, H, R]):
    """The backend of one folder. `C` is its codec, `H` its hit, and `R` a row as users see it.

    Vectors and spectra each have a subclass, which turns their rows and queries into records. The methods that
    `Collection` and `Backend` also have are described there.
    """

    KINDS: ClassVar[Kinds]
    OTHER_KIND: ClassVar[str]  # the end of the error for a folder of another kind
    NUMBERS_IN_TEXT: ClassVar[bool] = False  # whether filters compare numbers with text that gives one
    OWN_FIELDS: ClassVar[tuple[str, ...]] = ()  # which a filter may name, whatever the rows have
    REVERTED_NOTES: ClassVar[tuple[str, ...]] = ()  # which describe the rows, and go back with them
    route = 0  # tests force a route

    def __init__(
        self, path: PathLike, *, readonly: bool, immutable: bool, timeout: float, at: At | None = None
    ) -> None:
        timeout = limits.check_float("timeout", timeout, 0)
        self.store = Store(
            resolve_folder(path), readonly=readonly or at is not None, immutable=immutable, timeout=timeout
        )
        self.new_codec = partial(_new_codec, self.KINDS, f"{self.path} {self.OTHER_KIND}")
        self.merger = Merger(self.store, self.new_codec)
        self.message: str | None = None  # for all commits that have none of their own
        self.first_commit: int | None = None  # the first version that this handle has made
        self._transactions: dict[int, Transaction] = {}
        self._past: Past | None = None
        try:
            if (settings := self.codec().settings)["kind"] not in self.KINDS:  # another handle has made the codec
                self.new_codec(settings)
            if at is not None:
                reader, snapshot = self.read()
                with reader:
                    self._past = Past(reader, snapshot, at, self.new_codec)
            if not self.store.readonly:
                self.migrate()
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def decode_rows(self, codec: C, batch: Batch) -> Iterable[R]: ...

    @abstractmethod
    def decode_row(self, codec: C, id: Id, record: Array, packed: bytes) -> R: ...

    @abstractmethod
    def take_queries(self, given: Any, options: Any) -> Queries: ...

    def migrate(self) -> None:
        """Bring what an earlier release stored up to date, if it would give wrong results."""

    def require_searchable(self, reader: Reader, snapshot: Snapshot) -> None:
        """Raise unless the rows need no migration."""

    def describe_hits(self, reader: Reader, snapshot: Snapshot, queries: Any, found: HitTable[H]) -> HitTable[H]:
        """Add what the kernels do not give."""
        return found

    def check_patch(self, change: MetadataPatch) -> MetadataPatch:
        if change.reset:
            raise InputError("reset is for a library of spectra, which keeps corrections apart")
        return change

    def apply_patch(self, codec: C, batch: Batch, change: MetadataPatch) -> Batch:
        rows = [change.apply(metadata.decode(packed)) for packed in batch.metadata.tolist()]
        return batch._replace(metadata=metadata.encode(rows))

    @property
    def path(self) -> Path:
        return self.store.root

    def close(self) -> None:
        self.merger.stop()
        self.store.close()

    def describe(self) -> str:
        return f"at {self.path}{', closed' if self.store.closed else ''}"

    # Reading

    def _own_transaction(self) -> Transaction | None:
        transaction = self._transactions.get(threading.get_ident())
        if transaction is None or transaction.writer.inherited:
            return None
        return transaction if transaction.task is None or transaction.task is current_task() else None

    def read(self) -> tuple[Reader, Snapshot]:
        """Open a reader, which the caller must exit before it calls any code of a user."""
        if self._transactions and (transaction := self._own_transaction()):
            return transaction.read()
        return self._past.read(self.store) if self._past else self.store.read()

    def read_codec(self, reader: Reader) -> C:
        codec: C = self._past.codec if self._past else read_codec(reader, self.new_codec)
        return codec

    def codec(self) -> C:
        reader, _ = self.read()
        with reader:
            return self.read_codec(reader)

    def read_note(self, name: str) -> Any:
        """Return a value that is stored beside the settings, or None."""
        reader, snapshot = self.read()
        with reader:
            return snapshot.notes(reader).get(name)

    def read_field_names(self) -> frozenset[str]:
        """Return every field that a row ever had."""
        reader, snapshot = self.read()
        with reader:
            return snapshot.fields(reader)

    def read_id_type(self) -> str | None:
        reader, snapshot = self.read()
        with reader:
            return snapshot.manifest.id_type

    def __len__(self) -> int:
        reader, snapshot = self.read()
        with reader:
            return len(snapshot)

    def __contains__(self, id: object) -> bool:
        reader, snapshot = self.read()
        with reader:
            return snapshot.find(reader, id) is not None

    def select(self, ids: Ids | None, where: Where | None) -> Selection:
        return Selection(None if ids is None else id_bytes.encode(ids), filters.parse(where, self.NUMBERS_IN_TEXT))

    def count(self, where: Where | None = None) -> int:
        conditions = filters.parse(where, self.NUMBERS_IN_TEXT)
        reader, snapshot = self.read()
        with reader:
            filters.require_fields(reader, snapshot, conditions)
            return scan.count(reader, snapshot, conditions) if conditions else len(snapshot)

    def ids(self, where: Where | None = None) -> list[Id]:
        conditions = filters.parse(where, self.NUMBERS_IN_TEXT)
        reader, snapshot = self.read()
        with reader:
            filters.require_fields(reader, snapshot, conditions)
            return sorted(id for some in scan.ids(reader, snapshot, conditions) for id in id_bytes.decode(some))

    def list_values(self, field: str, where: Where | None = None) -> list[Any]:
        conditions = filters.parse(where, self.NUMBERS_IN_TEXT)
        reader, snapshot = self.read()
        with reader:
            return list(scan.list_values(reader, snapshot, field, conditions))

    def _open_stream(
        self, conditions: Filter, start: Callable[[Reader, Snapshot], Iterator[P]], unpack: Callable[[bytes], P]
    ) -> tuple[C, Stream[P]]:
        reader, snapshot = self.read()
        try:
            with reader.resumed():
                filters.require_fields(reader, snapshot, conditions)
                return self.read_codec(reader), Stream(reader, start(reader, snapshot), unpack)
        except BaseException as error:
            reader.close(error)
            raise

    def stream(self, choice: Selection) -> tuple[C, Stream[Batch]]:
        return self._open_stream(choice.conditions, partial(scan.batches, choice=choice), Batch.unpack)

    def rows(self, ids: Ids | None = None, where: Where | None = None) -> Iterator[R]:
        codec, batches = self.stream(self.select(ids, where))
        return (row for batch in batches for row in self.decode_rows(codec, batch))

    def collect_field_stats(self) -> FieldStats:
        stats = FieldStats()
        for batch in self.stream(Selection(None, ()))[1]:
            stats.include(batch)
        return stats

    def get(self, id: Id) -> R:
        reader, snapshot = self.read()
        with reader:
            if found := snapshot.find(reader, id):
                rows, row = found
                id = id if type(id) in (int, str) else id_bytes.decode_one(rows.ids(reader), row)
                return self.decode_row(
                    self.read_codec(reader), id, rows.record(reader, row), rows.metadata(reader, row)
                )
        if not id_bytes.is_single(id) or isinstance(id, bool):
            raise InputError(f"an id is a string or an integer, not {id!r}")
        raise MissingIdError(id)

    # Writing

    @contextlib.contextmanager
    def transaction(self, handle: V, message: str | None = None) -> Iterator[V]:
        message = history.check_message(message) or self.message
        thread = threading.get_ident()
        if (open_one := self._transactions.get(thread)) and not (open_one.writer.inherited or self._own_transaction()):
            raise StateError(
                f"another task of this thread has a transaction open on {self.path}, and waiting for it would block "
                "both; guard the writes with an asyncio.Lock, or do not await inside a transaction"
            )
        with self._writing() as writer:
            with writer.reader() as reader:
                transaction = Transaction(writer, self.read_codec(reader), current_task(), message)
            try:
                self._transactions[thread] = transaction
                yield handle
                del self._transactions[thread]  # a change from a handler must not join a commit that is under way
                manifest = commit(transaction)
            finally:
                self._transactions.pop(thread, None)
                transaction.close()
        if manifest.version > writer.snapshot.manifest.version:
            self.first_commit = self.first_commit or manifest.version
            self.merger.after_commit(manifest, transaction.codec.engine)

    def _writing(self) -> contextlib.AbstractContextManager[Writer]:
        """However short the timeout is, it must not end because of this handle's own merge."""
        return self.store.writing(max(self.store.timeout, _PUBLISHING_SECONDS * self.merger.is_busy))

    @contextlib.contextmanager
    def savepoint(self, action: str = "") -> Iterator[Transaction]:
        """Make several changes, all or none, in a transaction of their own if none is open. The log names `action`."""
        with contextlib.nullcontext() if self._own_transaction() else self.transaction(None):
            transaction = self._transactions[threading.get_ident()]
            with transaction.step(action):
                yield transaction

    @contextlib.contextmanager
    def change(self, action: str = "") -> Iterator[Transaction]:
        with self.savepoint(action) as transaction, transaction.non_reentrant():
            yield transaction

    def write_note(self, name: str, value: object) -> None:
        """Store a value beside the settings."""
        with self.change("calibrate" if name == CALIBRATION else "") as transaction:
            transaction.note(name, value)

    def declare_fields(self, names: frozenset[str]) -> None:
        if self.store.readonly and names <= self.read_field_names():
            return
        if not names <= set(self.read_note(DECLARED) or ()):
            with self.change() as transaction:
                transaction.declare(names)
                transaction.note(DECLARED, sorted(names.union(self.read_note(DECLARED) or ())))

    def delete(self, ids: Ids | None, where: Where | None = None) -> int:
        wanted, conditions = self.select(ids, where)
        if ids is not None and where is not None:
            raise InputError(
                "delete takes either ids or a filter, and not both; rows(ids, where) finds those that fit both"
            )
        if ids is None and not conditions:
            raise InputError("delete needs either ids or a filter that is not empty")
        with self.change("delete") as transaction:
            return transaction.delete_where(conditions) if wanted is None else transaction.delete(wanted)

    # Searching

    def prepare(self, reader: Reader, snapshot: Snapshot, asked: SearchRequest) -> PreparedSearch[H]:
        if asked.min_score != -math.inf:
            return self.prepare(reader, snapshot, asked._replace(min_score=-math.inf)).above(asked.min_score)
        if self.route:
            asked = asked._replace(options=asked.options._replace(route=self.route))

        def prepare() -> PreparedSearch[H]:
            self.require_searchable(reader, snapshot)
            codec = self.read_codec(reader)
            return PreparedSearch(reader, snapshot, codec, asked._replace(options=codec.adapt(asked.options)))

        search = snapshot.cache.get(reader, asked, prepare)
        if search.unchecked:
            search.unchecked = check_unread(reader, search.unchecked)
        return search

    def to_request(self, options: SearchOptions) -> SearchRequest:
        return options.unfiltered if options.where is None else options.to_request(self.NUMBERS_IN_TEXT)

    def search(self, query: Any, options: SearchOptions) -> Hits[H]:
        request, taken = self.to_request(options), _require_one(self.take_queries(query, options))
        reader, snapshot = self.read()
        with reader:
            found = self.prepare(reader, snapshot, request).one(reader, taken)
            return Hits(self.describe_hits(reader, snapshot, query, found).to_hits())

    def find_hits(self, reader: Reader, snapshot: Snapshot, queries: Queries, options: SearchOptions) -> HitTable[H]:
        search = self.prepare(reader, snapshot, self.to_request(options))
        return search.many(reader, queries, thread_count(options.threads)).hits

    def search_many(self, queries: Any, options: SearchOptions) -> HitTable[H]:
        taken = self.take_queries(queries, options)
        reader, snapshot = self.read()
        with reader:
            return self.describe_hits(reader, snapshot, queries, self.find_hits(reader, snapshot, taken, options))

    def _timed(
        self, reader: Reader, snapshot: Snapshot, queries: Queries, asked: SearchRequest
    ) -> tuple[BatchResult[H], float]:
        search = self.prepare(reader, snapshot, asked)
        if not len(queries):
            raise InputError("there is no query")
        search.one(reader, queries)  # loads the kernel, outside the time
        started = time.perf_counter()
        return search.many(reader, queries, 1), time.perf_counter() - started

    def explain(self, query: Any, options: SearchOptions) -> Explanation:
        asked, queries = self.to_request(options), _require_one(self.take_queries(query, options))
        reader, snapshot = self.read()
        with reader:
            run, seconds = self._timed(reader, snapshot, queries, asked)
            return evaluation.explanation(run, len(snapshot), seconds)

    def evaluate(self, given: Any, options: SearchOptions) -> Evaluation:
        asked, queries = self.to_request(options), self.take_queries(given, options)
        reader, snapshot = self.read()
        with reader:
            exact = asked._replace(options=asked.options._replace(recall=1.0))
            run, seconds = self._timed(reader, snapshot, queries, asked)
            exact_run, exact_seconds = self._timed(reader, snapshot, queries, exact)
            return evaluation.evaluation(asked.options.recall, run, seconds, exact_run, exact_seconds)

    def stream_join_input(self, where: Where | None, wanted: Projection) -> Iterator[JoinInput]:
        conditions = filters.parse(where, self.NUMBERS_IN_TEXT)

        def start(reader: Reader, snapshot: Snapshot) -> Iterator[JoinInput]:
            self.require_searchable(reader, snapshot)
            return list_pieces(reader, snapshot, conditions, wanted)

        return self._open_stream(conditions, start, JoinInput.unpack)[1]

    def run_join(self, join: Join, rows: JoinInput, threads: int | None) -> Iterator[JoinStep]:
        return run_steps(join, rows, thread_count(threads))

    # History

    def log(self, limit: int | None) -> list[Commit]:
        reader, snapshot = self.read()
        with reader:
            return list(islice(log.read(reader, snapshot.manifest.version), limit))

    def tags(self) -> dict[str, int]:
        reader, _ = self.read()
        with reader:
            return versions.read_tags(reader)

    def tag(self, name: str, at: At | None) -> int:
        self.require_no_transaction("tag")
        with self._writing() as writer:
            return history.add_tag(writer, name, at)

    def untag(self, name: str) -> bool:
        self.require_no_transaction("untag")
        with self._writing() as writer:
            return history.remove_tag(writer, name)

    def diff(self, since: At, to: At | None) -> Changes:
        transaction = self._own_transaction()
        reader, head = (transaction.writer.reader(), transaction.writer.snapshot) if transaction else self.store.read()
        with reader:
            own = transaction.snapshot if transaction else self._past.select(reader, head) if self._past else head
            new = own if to is None else versions.load(reader, head, to)
            return history.list_changes(reader, versions.load(reader, head, since), new, self.read_codec(reader))

    def find_other_codec(self, at: At) -> Codec | None:
        """Return that of a version, if it has another model than the present one."""
        reader, head = self.store.read()
        with reader:
            then = self.new_codec(versions.load(reader, head, at).settings(reader))
            return None if then.describe_content() == self.read_codec(reader).describe_content() else then

    def revert_model(self, at: At) -> None:
        if then := self.find_other_codec(at):
            self.rewrite("set_model", lambda _: cast(C, then))
            self.first_commit = self.first_commit or self.log(1)[0].version

    def revert(self, at: At) -> None:
        with self.change("revert") as transaction:
            transaction.message = transaction.message or f"back to {at}"
            history.revert(transaction, at, self.REVERTED_NOTES)

    def sum_content(self) -> ContentSum:
        reader, snapshot = self.read()
        with reader:
            return ContentSum.read(reader, snapshot, self.read_codec(reader))

    # Maintenance

    def require_no_transaction(self, doing: str) -> None:
        if self._own_transaction():
            raise StateError(f"{doing} cannot run inside a transaction")

    def rewrite(self, doing: str, change: Callable[[C], C | None], *, rebuild: bool = True) -> None:
        """Compact with the codec that `change` makes of the stored one, if any. Anything but "compact" is a version."""
        self.require_no_transaction(doing)
        self.merger.stop()
        with self.store.writing() as writer:
            with writer.reader() as reader:
                codec = change(self.read_codec(reader))
            if codec is not None:
                occasion = None if doing == "compact" else generations.Occasion(doing, self.message)
                generations.compact(
                    writer, self.new_codec, codec, rebuild=rebuild, own_fields=self.OWN_FIELDS, occasion=occasion
                )
                placement.discard_abandoned(self.path)

    def compact(self, rebuild: bool = False) -> dict[str, int]:
        self.rewrite("compact", lambda codec: codec.for_rebuild() if rebuild else codec, rebuild=rebuild)
        reader, snapshot = self.read()
        with reader:
            return history.count_held(reader, snapshot, self.read_codec(reader))

    def info(self) -> Info:
        reader, snapshot = self.read()
        with reader:
            return Info(maintenance.info(reader, snapshot, self.read_codec(reader)))

    def backup(self, folder: PathLike) -> None:
        self.require_no_transaction("backup")
        target = resolve_folder(folder)
        self.store.catch_up()
        reader, snapshot = self.read()
        with reader:
            generations.backup(reader, snapshot, self.new_codec, target)

    def restore(self, backup: PathLike) -> None:
        self.require_no_transaction("restore")
        self.store.require_writable()
        self.merger.stop()
        restore(type(self), self.path, backup, self.store.timeout)
        self.migrate()

    def verify(self) -> Verification:
        return maintenance.verify(self.store, self.new_codec)


AnyTable = Table[Any, Any, Any]


def open_backup(kind: type[AnyTable], backup: PathLike) -> AnyTable:
    """Return a backup that has been verified. It may lie in a folder without write permission."""
    root = resolve_folder(backup)
    opened = kind(root, readonly=True, immutable=root.is_dir() and not os.access(root, os.W_OK), timeout=0)
    if problems := opened.verify().problems:
        opened.close()
        raise CorruptionError(f"the backup {root} is damaged, so nothing was changed: {problems[0]}")
    return opened


def restore(kind: type[AnyTable], target: PathLike, backup: PathLike, timeout: float) -> None:
    """Restore a folder that may be too damaged to open, or may be gone."""
    with contextlib.closing(open_backup(kind, backup)) as source:
        reader, snapshot = source.read()
        with reader:
            generations.restore(reader, snapshot, source.new_codec, resolve_folder(target), timeout)

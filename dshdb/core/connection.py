"""An open database: its snapshots, its codec and its transactions."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar, cast

from dshdb.base import limits
from dshdb.base.errors import ExistsError, InputError, OtherKindError, StateError
from dshdb.base.output import PathLike
from dshdb.core import tasks
from dshdb.core.codec import Codec, Settings
from dshdb.core.transaction import Transaction
from dshdb.storage import folder, store, values
from dshdb.storage.manifest import Manifest
from dshdb.storage.reader import Reader
from dshdb.storage.snapshot import Snapshot
from dshdb.storage.stage import Stage

C = TypeVar("C", bound=Codec)
Kinds = dict[str, Callable[[Settings], Codec]]  # the codec of each kind of database that a face opens
TIMEOUT = 300.0  # seconds that a writer waits for another
_CREATION_SECONDS = 30.0  # after which a database that is still being created is taken for abandoned


def resolve_folder(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"the path of a folder is needed, not {path!r}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def initialise(path: PathLike, settings: Settings, fields: Iterable[str], *, exist_ok: bool, timeout: float) -> None:
    def fill(stage: Stage) -> Manifest:
        store.first_values(stage, settings, sorted(fields), {})
        return Manifest()

    timeout = limits.check_float("timeout", timeout, 0)
    try:
        store.create(resolve_folder(path), fill)
    except ExistsError:
        if not exist_ok:
            raise
        folder.wait_until_created(resolve_folder(path), min(timeout, _CREATION_SECONDS))


class Connection(Generic[C]):
    """A handle can be shared between threads, and used after a fork. Every call sees the last commit of any
    process, except inside a transaction."""

    _KINDS: ClassVar[Kinds]
    _OTHER_KIND: ClassVar[str]

    def __init__(self, path: PathLike, *, readonly: bool, immutable: bool, timeout: float) -> None:
        timeout = limits.check_float("timeout", timeout, 0)
        self._store = store.Store(resolve_folder(path), readonly=readonly, immutable=immutable, timeout=timeout)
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
        if transaction is None or transaction.writer.inherited:
            return None
        return transaction if transaction.task is None or transaction.task is tasks.current_task() else None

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

    # Writing

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Self]:
        """Group changes: all of them are committed when the block ends, or none if it raises.

        The transaction belongs to this thread or asyncio task, sees its own writes, and does not nest. Other threads
        and processes wait for it. Other tasks of this thread read the last commit, and their writes are refused.
        """
        thread = threading.get_ident()
        if (open_one := self._transactions.get(thread)) and not (open_one.writer.inherited or self._own_transaction()):
            raise StateError(
                f"another task of this thread has a transaction open on {self.path}, and waiting for it would block "
                "both; guard the writes with an asyncio.Lock, or do not await inside a transaction"
            )
        with self._store.writing() as writer:
            with writer.reader() as reader:
                transaction = Transaction(writer, self._codec(reader).engine, tasks.current_task())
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
        with self._grouping() as transaction, transaction.non_reentrant():
            yield transaction


def codec_of(connection: Connection[C]) -> C:
    return connection._current_codec()


def settings_of(connection: Connection[C]) -> Settings:
    return codec_of(connection).settings


def note_of(connection: Connection[C], name: str) -> Any:
    """None if there is none."""
    reader, snapshot = connection._read()
    with reader:
        return snapshot.notes(reader).get(name)


def put_note(connection: Connection[C], name: str, value: object, *, upgrade: bool) -> None:
    """Release 1 drops notes when it compacts, so one that must last needs the `upgrade`."""
    with connection._changing() as transaction:
        transaction.needs_upgrade |= upgrade
        transaction.note(name, value)

"""A handle on a database's folder: it follows the current generation, and hands out snapshots and the writer lock."""

import contextlib
import os
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lmdb.verify

from dshdb.errors import StateError, StorageError, from_os
from dshdb.storage import block, files, folder, values
from dshdb.storage.environment import DATA, Environment, Reader
from dshdb.storage.folder import Current
from dshdb.storage.lock import WriterLock
from dshdb.storage.manifest import Manifest
from dshdb.storage.snapshot import Snapshot
from dshdb.storage.stage import Stage

# Fills a stage for a new generation, and returns the manifest to publish there.
Filler = Callable[[Stage], Manifest]


def _write_generation(root: Path, current: Current, fill: Filler) -> Environment:
    """A complete and durable generation, which CURRENT does not name yet."""
    environment = Environment.shared(current.folder(root), current.identity)
    stage = Stage(environment, 1)
    stage.publish(fill(stage))
    files.sync_folder(environment.folder)
    files.sync_folder(root)
    return environment


def create(root: Path, fill: Filler) -> None:
    """Make a database in a new or empty folder. If that fails, the folder is left as it was."""
    current = Current(os.urandom(8).hex(), 1)
    try:
        folder.require_empty(root)
        existed = root.exists()
        root.mkdir(parents=True, exist_ok=True)
        current.folder(root).mkdir()  # of two processes that race, one fails here
        try:
            environment = _write_generation(root, current, fill)
            current.write(root)
            folder.witness(root, current, environment)
            files.sync_folder(root.parent)
        except BaseException:
            folder.undo_create(root, existed)
            raise
    except OSError as error:
        raise from_os(error, f"create {root}") from None


def first_values(stage: Stage, settings: dict[str, Any], fields: list[str]) -> None:
    stage.set(values.SETTINGS, values.pack(settings))
    stage.set(values.FIELDS, values.pack(fields))


class Store:
    """Safe to share between threads, and to use after a fork."""

    def __init__(self, root: Path, *, readonly: bool, immutable: bool, timeout: float) -> None:
        self.root, self.timeout = root, timeout
        self.readonly, self._immutable = readonly or immutable, immutable
        self.closed = False
        self.current = Current.read(root)
        self._environment: Environment | None = None
        self._follow()

    def close(self) -> None:
        """Searches that are running keep the environment open until they end."""
        self.closed, self._environment = True, None

    def require_open(self) -> None:
        if self.closed:
            raise StateError(f"the database {self.root} is closed")

    def _follow(self) -> Environment:
        """The environment of the generation that CURRENT names now."""
        while True:
            self.require_open()
            current, environment = Current.read(self.root), self._environment
            if current.identity != self.current.identity:
                raise StorageError(f"{self.root} was replaced by another database; open it again")
            if environment and environment.folder == current.folder(self.root) and environment.usable():
                return environment
            try:
                opened = folder.open_generation(
                    self.root, current, writable=not self.readonly, immutable=self._immutable
                )
            except StorageError:
                if Current.read(self.root) == current:  # otherwise a compaction removed it just now
                    raise
            else:
                self.current, self._environment = current, opened
                if self.closed:
                    self._environment = None
                return opened

    def read(self, *, afresh: bool = False) -> tuple[Reader, Snapshot]:
        """The last commit, and an open reader that the caller must exit. `afresh` trusts nothing cached."""
        environment = self._environment
        while True:
            if environment is None or environment.stale:
                environment = self._follow()
            reader = Reader(environment)
            try:
                snapshot: Snapshot | None = None if afresh else environment.snapshot
                if snapshot is not None and snapshot.commit == reader.transaction.id():
                    if not snapshot.manifest.retiring:
                        return reader, snapshot
                else:
                    snapshot = Snapshot.load(reader, snapshot)
                missing = any(segment.damage for segment in snapshot.segments)
                overtaken = missing and environment.lmdb.info()["last_txnid"] != snapshot.commit
                if not overtaken:
                    environment.snapshot = snapshot
                    in_use = Current.read(self.root).folder(self.root) if snapshot.manifest.retiring else None
                    if in_use in (None, environment.folder):
                        return reader, snapshot
            except BaseException as error:
                reader.__exit__(None, error)
                if isinstance(error, OSError):
                    raise from_os(error, f"read {self.root}") from None
                raise
            reader.__exit__()
            environment = None

    def check_structure(self) -> list[str]:
        """Walk LMDB's pages without LMDB, which a damaged page could crash."""
        environment, problems = self._follow(), []
        folder.check_whole(self.root, Current.read(self.root), environment)
        for _ in range(5):
            with Reader(environment) as reader:  # keeps writers from reusing the pages that we walk
                try:
                    problems = lmdb.verify.verify(str(environment.folder))  # type: ignore[no-untyped-call]
                except (lmdb.verify.VerifyError, OSError, ValueError, IndexError, struct.error) as error:
                    problems = [str(error)]
                overtaken = environment.lmdb.info()["last_txnid"] != reader.transaction.id()
            if not (problems and overtaken):
                break
            environment = self._follow()
        return [f"{environment.folder / DATA}: {problem}" for problem in problems]

    @contextlib.contextmanager
    def writing(self) -> Iterator["Writer"]:
        self.require_open()
        if self.readonly:
            raise StateError(f"{self.root} was opened read-only")
        lock = WriterLock(self.root)
        try:
            with self.naming_errors():
                lock.acquire(self.timeout)
                writer = Writer(self, self._follow(), lock)
            yield writer
        finally:
            lock.release()

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise from_os(error, f"write to {self.root}") from None


class Writer:
    """The right to change a database, while the lock is held. `snapshot` is the state that it starts from."""

    def __init__(self, store: Store, environment: Environment, lock: WriterLock) -> None:
        self._store, self._lock = store, lock
        self._current = Current.read(store.root)
        self.environment, self.naming_errors = environment, store.naming_errors
        reader, self.snapshot = store.read()
        reader.__exit__()

    @property
    def inherited(self) -> bool:
        return self._lock.inherited

    def reader(self) -> Reader:
        self._store.require_open()
        if self.inherited:
            raise StateError("a transaction does not carry over a fork; start a new one in the child")
        return Reader(self.environment)

    def _sweep(self) -> None:
        """Remove what the manifest on disk does not name: leftovers of failed changes, and merged blocks."""
        environment, root = self.environment, self._store.root
        with Reader(environment) as reader:
            manifest = Manifest.unpack(reader.get(values.MANIFEST))
            unpublished = values.segment_key(manifest.next_segment)
            orphans = reader.last_key() >= unpublished
        named = {block.path_of(environment.folder, entry.number).name for entry in manifest.entries}
        for name in os.listdir(environment.folder):
            if name not in named and (name.endswith(".block") or name.startswith("spill-")):
                files.discard(environment.folder / name)
        for name in os.listdir(root):
            if name.startswith("gen-") and name != environment.folder.name:
                files.sync_folder(root)  # CURRENT must be durable before the generation that it named goes
                files.discard(root / name)
        if orphans:
            environment.write({}, [(unpublished, b"\xff")])

    @contextlib.contextmanager
    def staging(self) -> Iterator[Stage]:
        """A stage to fill and publish. What is left unpublished is removed."""
        self.reader().__exit__()
        with self.naming_errors():
            self._sweep()
            self.environment.lmdb.reader_check()  # a killed reader would keep old pages from being used again
            try:
                yield Stage(self.environment, self.snapshot.manifest.next_segment)
            finally:
                with contextlib.suppress(OSError):
                    self._sweep()
                    folder.witness(self._store.root, self._current, self.environment)

    def replace_generation(self, fill: Filler) -> None:
        """Write the next generation and switch to it. The rename of CURRENT is the moment of the change."""
        root, following = self._store.root, self._current._replace(generation=self._current.generation + 1)
        with self.naming_errors():
            self._sweep()
            following.folder(root).mkdir()
            environment = None
            try:
                environment = _write_generation(root, following, fill)
                manifest = self.snapshot.manifest
                Stage(self.environment, manifest.next_segment).publish(manifest._replace(retiring=True))
                following.write(root)
            finally:
                if environment is not None and Current.read(root) == following:
                    self.environment, self._current = environment, following
                else:
                    Environment.abandon(following.folder(root))
                with contextlib.suppress(OSError):
                    self._sweep()
                    folder.witness(root, self._current, self.environment)
            self._store.read()[0].__exit__()

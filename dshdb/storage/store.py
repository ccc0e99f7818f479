"""A handle on a database's folder: it follows the current generation, and hands out snapshots and the writer lock."""

import contextlib
import errno
import os
import random
import struct
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import cast

import lmdb.verify

from dshdb.base.errors import CorruptionError, StateError, StorageError, from_os
from dshdb.storage import block, files, folder, values
from dshdb.storage.environment import DATA, Environment
from dshdb.storage.folder import Current
from dshdb.storage.lock import MergeLock, WriterLock
from dshdb.storage.reader import Reader
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Notes, Snapshot
from dshdb.storage.stage import Stage
from dshdb.storage.values import Manifest, MergeClaim

# Fills a stage for a new generation, and returns the manifest to publish there.
Filler = Callable[[Stage], Manifest]

# Elsewhere LMDB locks with semaphores, which a dead writer never gives back. A reader must not wait for those.
_LOCKS_RECOVER = sys.platform in ("linux", "win32")
_OPEN_ATTEMPTS = 4
_WALKS = 5  # of LMDB's pages, if commits overtake them


def _write_generation(root: Path, current: Current, fill: Filler, like: Path | None) -> Environment:
    """A complete and durable generation, which CURRENT does not name yet. It has the access of the one `like`."""
    new = current.folder(root)
    if like is not None:
        files.copy_access(new, like)
        for name in (DATA, "lock.mdb"):
            files.create(new / name, like / DATA).close()
    environment = Environment.shared(new, current.identity)
    stage = Stage(environment, None)
    stage.publish(fill(stage))
    files.sync_folder(environment.folder)
    files.sync_folder(root)
    return environment


def create(root: Path, fill: Filler, like: Path | None = None) -> None:
    """Make a database in a new or empty folder. If that fails, the folder is left as it was.

    `like` is the generation that it is a copy of, whose access it gets.
    """
    current = Current(os.urandom(8).hex(), 1)
    try:
        folder.require_empty(root)
        existed = root.exists()
        root.mkdir(parents=True, exist_ok=True)
        folder.claim(root, current)
        try:
            if like is not None:
                files.copy_access(root, like.parent, widen=not existed)
            environment = _write_generation(root, current, fill, like)
            current.write(root, like and like.parent / folder.CURRENT)
            folder.witness(root, current, environment)
            files.sync_folder(root.parent)
        except BaseException:
            folder.undo_create(root, existed)
            raise
    except OSError as error:
        raise from_os(error, f"create {root}") from None


def replace_damaged(root: Path, fill: Filler, timeout: float, like: Path) -> None:
    """Write a new generation of a database that cannot be read. Open handles follow if CURRENT is intact."""
    lock = WriterLock(root)
    try:
        lock.acquire(timeout)
        old = list(root.glob("gen-" + "[0-9]" * 6 + "*"))
        try:
            current = Current.read(root)
        except CorruptionError:
            current = Current(os.urandom(8).hex(), 0)
        generation = max([current.generation, *(int(path.name[4:10]) for path in old)]) + 1
        following = Current(current.identity, generation)
        following.folder(root).mkdir()
        try:
            environment = _write_generation(
                root, following, fill, next((one for one in old if (one / DATA).exists()), like)
            )
        except BaseException:
            Environment.abandon(following.folder(root))
            files.discard(following.folder(root))
            raise
        following.write(root)
        folder.witness(root, following, environment)
        for path in old:
            files.discard(path)
    except OSError as error:
        raise from_os(error, f"write to {root}") from None
    finally:
        lock.release()


def first_values(stage: Stage, settings: Mapping[str, object], fields: list[str], notes: Notes) -> None:
    stage.set(values.SETTINGS, values.pack(settings))
    stage.set(values.FIELDS, values.pack(fields))
    if notes:
        stage.set(values.NOTES, values.pack(notes))


def _flaws(root: Path, current: Current, environment: Environment) -> list[str]:
    try:
        folder.check_whole(root, current, environment)
        problems = lmdb.verify.verify(str(environment.folder))  # type: ignore[no-untyped-call]
    except CorruptionError as error:
        return [str(error)]
    except (lmdb.verify.VerifyError, OSError, ValueError, IndexError, struct.error) as error:
        problems = [str(error)]
    return [f"{environment.data_file}: {problem}" for problem in problems]


class Store:
    """Safe to share between threads, and to use after a fork."""

    def __init__(self, root: Path, *, readonly: bool, immutable: bool, timeout: float) -> None:
        self.root = root
        self.timeout = timeout
        self.readonly = readonly or immutable
        self._immutable = immutable
        self.closed = False
        self.current = Current.read(root)
        self._environment: Environment | None = None
        self._open()

    def _open(self) -> None:
        """The first process to open a folder fills LMDB's lock table in. If it dies at that, those that waited for
        it find the table empty, and must let go for one of them to be the first."""
        for attempt in range(1, _OPEN_ATTEMPTS + 1):
            try:
                self.catch_up()
                return
            except StorageError as error:
                if error.errno != errno.ESTALE:
                    raise
                self._environment = None
                problem = str(error)
            time.sleep(attempt * random.SystemRandom().uniform(0, 0.025))
        raise StorageError(problem)

    def catch_up(self) -> None:
        """Make sure that readers see the last commit on disk, even that of a writer who died in making it."""
        environment = self._follow()
        if environment.locked and _LOCKS_RECOVER:
            last = environment.last_commit()
            with Reader(environment) as reader:
                behind = reader.commit < last
            if behind:
                environment.catch_up()

    def close(self) -> None:
        """Searches that are running keep the environment open until they end."""
        self.closed = True
        self._environment = None

    def require_open(self) -> None:
        if self.closed:
            raise StateError(f"the database {self.root} is closed")

    def _follow(self) -> Environment:
        """Open the environment of the generation that CURRENT names now."""
        while True:
            self.require_open()
            current = Current.read(self.root)
            environment = self._environment
            if current.identity != self.current.identity:
                raise StorageError(f"{self.root} was replaced by another database; open it again")
            if environment and environment.folder == current.folder(self.root) and environment.usable():
                return environment
            try:
                opened = folder.open_generation(self.root, current, immutable=self._immutable)
            except StorageError:
                if Current.read(self.root) == current:  # otherwise a compaction removed it just now
                    raise
            else:
                self.current = current
                self._environment = opened
                if self.closed:
                    self._environment = None
                return opened

    def read(self, *, afresh: bool = False) -> tuple[Reader, Snapshot]:
        """The last commit, and an open reader that the caller must exit. `afresh` trusts nothing cached."""
        environment = self._environment
        while True:
            if environment is None or not environment.is_current():
                environment = self._follow()
            reader = Reader(environment)
            known = None if afresh else cast("Snapshot | None", environment.snapshot)
            if known is not None and known.commit == reader.commit and not known.manifest.retiring:
                return reader, known
            try:
                if (snapshot := self._load(reader, known)) is not None:
                    return reader, snapshot
            except BaseException as error:
                reader.close(error)
                if isinstance(error, OSError):
                    raise from_os(error, f"read {self.root}") from None
                raise
            reader.close()
            environment = None

    def _load(self, reader: Reader, known: Snapshot | None) -> Snapshot | None:
        """Load a snapshot, or return None if a merge or a compaction has overtaken the reader."""
        environment = reader.environment
        snapshot = known if known is not None and known.commit == reader.commit else Snapshot.load(reader, known)
        missing = any(cast(Segment, member.rows).damage for member in snapshot.stored.values())
        if missing and environment.last_commit() != snapshot.commit:
            reader.close()
            self.catch_up()
            return None
        environment.snapshot = snapshot
        if snapshot.manifest.retiring and Current.read(self.root).folder(self.root) != environment.folder:
            return None
        return snapshot

    def has_left(self, environment: Environment) -> bool:
        """Tell whether a generation has been replaced, or the whole folder is gone."""
        with contextlib.suppress(StorageError):
            return Current.read(self.root).folder(self.root) != environment.folder
        return True

    def check_structure(self) -> list[str]:
        """Walk LMDB's pages without LMDB, which a damaged page could crash."""
        self.catch_up()
        tries = 0
        while True:
            environment = self._follow()
            current = Current.read(self.root)
            with Reader(environment) as reader:  # keeps writers from reusing the pages that we walk
                problems = _flaws(self.root, current, environment)
                overtaken = environment.last_commit() != reader.commit
            if problems and Current.read(self.root).folder(self.root) != environment.folder:
                continue  # a compaction has removed it
            tries += 1
            if not (problems and overtaken) or tries == _WALKS:
                return problems

    def require_writable(self) -> None:
        self.require_open()
        if self.readonly:
            raise StateError(f"{self.root} was opened read-only")

    @contextlib.contextmanager
    def writing(self, timeout: float | None = None) -> Iterator["Writer"]:
        self.require_writable()
        lock = WriterLock(self.root)
        try:
            with self.naming_errors():
                lock.acquire(self.timeout if timeout is None else timeout)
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
        self._store = store
        self._lock = lock
        self._current = Current.read(store.root)
        self.environment = environment
        self.naming_errors = store.naming_errors
        environment.catch_up()
        reader, self.snapshot = store.read()
        reader.close()

    @property
    def inherited(self) -> bool:
        return self._lock.inherited

    def reader(self) -> Reader:
        self._store.require_open()
        return Reader(self.environment)

    def _sweep(self, expected: Manifest | None = None) -> None:
        """Remove what the manifest on disk does not name: leftovers of failed changes, and merged blocks."""
        environment = self.environment
        root = self._store.root
        manifest, last_key = environment.latest(expected)
        named = set(map(block.name_of, manifest.list_numbers()))
        for name in os.listdir(environment.folder):
            if name not in named and (name.endswith(".block") or name.startswith("spill-")):
                files.discard(environment.folder / name)
        for name in os.listdir(root):
            if name.startswith("gen-") and name != environment.folder.name:
                files.sync_folder(root)  # CURRENT must be durable before the generation that it named goes
                files.discard(root / name)
        if last_key >= (unpublished := values.segment_key(manifest.next_segment)):
            environment.write({}, [(unpublished, b"\xff")], manifest)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Stage]:
        """A stage to fill and publish. What is left unpublished is removed."""
        self._store.require_open()
        with self.naming_errors():
            self._sweep(self.snapshot.manifest)
            self.environment.clear_dead_readers()
            try:
                yield Stage(self.environment, self.snapshot.manifest)
            finally:
                with contextlib.suppress(OSError):
                    self._sweep()
                    folder.witness(self._store.root, self._current, self.environment)

    def drop_dead_merges(self, manifest: Manifest) -> Manifest:
        """Return a manifest without the claims of merges whose thread has ended."""

        def is_alive(claim: MergeClaim) -> bool:
            with self.naming_errors():
                (lock := MergeLock(self.environment.folder, claim.first)).release()
            return lock.is_taken

        return manifest._replace(merges=tuple(filter(is_alive, manifest.merges))) if manifest.merges else manifest

    def raise_format(self) -> None:
        """Call this before a change that an older release would misread. All older data stays valid."""
        if self._current.format < folder.FORMAT:
            newer = Current(self._current.identity, self._current.generation)
            with self.naming_errors():
                newer.write(self._store.root)
            self._current = newer

    def replace_generation(self, fill: Filler) -> None:
        """Write the next generation, and switch to it. The rename of CURRENT is the moment of the change."""
        root = self._store.root
        following = Current(self._current.identity, self._current.generation + 1)
        with self.naming_errors():
            self._sweep(self.snapshot.manifest)
            following.folder(root).mkdir()
            environment = None
            try:
                environment = _write_generation(root, following, fill, self.environment.folder)
                manifest = self.snapshot.manifest
                Stage(self.environment, manifest).publish(manifest._replace(retiring=True))
                following.write(root)
            finally:
                if environment is not None and Current.read(root) == following:
                    self.environment = environment
                    self._current = following
                else:
                    Environment.abandon(following.folder(root))
                with contextlib.suppress(OSError):
                    self._sweep()
                    folder.witness(root, self._current, self.environment)
            reader, _ = self._store.read()  # moves the handle on, so that it lets go of the old generation
            reader.close()

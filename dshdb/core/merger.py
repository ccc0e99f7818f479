"""Merges beside the writer. A merge is only an optimisation, so one that is killed or given up loses nothing.

It takes the writer's lock twice, briefly: to claim its inputs and the numbers of its segments in the manifest, and to
publish them with the deletions that were made meanwhile. A locked file shows that the claim is alive.
"""

import atexit
import contextlib
import logging
import threading
import time
import weakref
from collections.abc import Iterator

import numpy as np

from dshdb.base import progress
from dshdb.base.errors import BusyError, Error
from dshdb.core import merge, text
from dshdb.core.codec import NewCodec, read_codec
from dshdb.core.merge import SegmentRecipe
from dshdb.index.engine import AnyEngine
from dshdb.storage import files, versions
from dshdb.storage.lock import MergeLock
from dshdb.storage.snapshot import Member
from dshdb.storage.stage import Stage
from dshdb.storage.store import Store, Writer
from dshdb.storage.values import Manifest, MergeClaim, SegmentMeta
from dshdb.storage.versions import Lifetimes

_AT_ONCE = 2  # merges of a folder, so that a long one does not let small segments pile up
_MANY_SEGMENTS = 32  # beyond these, each slows a writer down by the pause
_PAUSE, _LONGEST_PAUSE = 0.002, 0.1  # seconds
_GRACE = 0.1  # seconds that closing waits for a merge to end by itself
_RETRY = 60.0  # seconds after a merge has failed


class _Stopped(BaseException):
    """Unwinds a merge that is given up."""


class Merger:
    """The merges that one handle has started."""

    def __init__(self, store: Store, new_codec: NewCodec) -> None:
        self._store = store
        self._new_codec = new_codec
        self._threads: list[threading.Thread] = []
        self._is_stopping = False
        self._is_starting = False  # a thread has yet to make its claim
        self._next_try = 0.0

    @property
    def is_busy(self) -> bool:
        return any(map(threading.Thread.is_alive, self._threads))

    def after_commit(self, manifest: Manifest, engine: AnyEngine) -> None:
        """Start the merge that is due, if any. Call this without the writer's lock."""
        surplus = len(manifest.entries) - _MANY_SEGMENTS
        if len(manifest.merges) < _AT_ONCE and time.monotonic() >= self._next_try:
            is_busy = self.is_busy
            if not (is_busy and self._is_starting) and merge.choose_large(manifest, engine):
                self._start()
                if surplus > 0 and not (is_busy or manifest.merges):  # short-lived processes have finished none
                    self.wait()
                    return
        if surplus > 0 and manifest.merges:
            time.sleep(min(surplus * _PAUSE, _LONGEST_PAUSE))

    def _start(self) -> None:
        thread = threading.Thread(target=self._run, name="dshdb-merge", daemon=True)
        self._is_starting = True
        _running.add(self)
        with contextlib.suppress(RuntimeError):  # there is no thread to be had, or Python is ending
            thread.start()
            self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def wait(self, seconds: float | None = None) -> None:
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(seconds)

    def stop(self) -> None:
        """Give up what does not end soon. Afterwards no thread touches the folder."""
        self.wait(_GRACE)
        self._is_stopping = True
        self.wait()
        self._is_stopping = False

    def _check(self, *progress: object) -> None:
        if self._is_stopping:
            raise _Stopped

    def _run(self) -> None:
        progress.listener.set(self._check)
        try:
            while self._merge_once():
                pass
        except _Stopped:
            pass
        except (Error, OSError, MemoryError) as error:
            self._next_try = time.monotonic() + _RETRY
            logging.getLogger("dshdb").warning(
                "a merge in %s was put off, and no row is lost: %s", self._store.root, error
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Writer]:
        """Wait for the lock in turns, since its holder may be the one who waits for this thread."""
        with contextlib.ExitStack() as stack:
            while True:
                with contextlib.suppress(BusyError):
                    writer = stack.enter_context(self._store.writing(_GRACE / 2))
                    break
                self._check()
            yield writer

    def _merge_once(self) -> bool:
        with contextlib.ExitStack() as stack:
            with self._writing() as writer:
                self._is_starting = False
                self._check()
                if (job := self._claim(writer, stack)) is None:
                    return False
            claim, kept, recipe = job
            try:
                written = self._write(writer, claim, kept, recipe)
                with self._writing() as later:
                    with later.reader() as reader:
                        text_field = later.snapshot.notes(reader).get(text.NOTE)
                    if later.environment is writer.environment and text_field == recipe.text_field:
                        self._publish(later, claim, dict(zip(claim.inputs, kept, strict=True)), written)
            except BaseException:
                stack.close()
                self._tidy()
                if self._store.has_left(writer.environment):  # a compaction has done the merge
                    return False
                raise
        return True

    def _claim(
        self, writer: Writer, stack: contextlib.ExitStack
    ) -> tuple[MergeClaim, list[Member], SegmentRecipe] | None:
        snapshot = writer.snapshot
        manifest = writer.drop_dead_merges(snapshot.manifest)
        with writer.reader() as reader:
            recipe = SegmentRecipe.read(reader, snapshot, read_codec(reader, self._new_codec))
            if len(manifest.merges) >= _AT_ONCE or not (chosen := merge.choose_large(manifest, recipe.codec.engine)):
                return None
            pairs = [pair for pair in zip(snapshot.members, manifest.entries, strict=True) if pair[1].number in chosen]
            lifetimes = [Lifetimes.read(reader, *pair) for pair in pairs]
        members, entries = zip(*pairs, strict=True)
        files.require_room(writer.environment.folder, 2 * sum(entry.kept_size for entry in entries), "a merge")
        with writer.staging() as stage:
            claim = MergeClaim(stage.reserve(len(entries)), tuple(entry.number for entry in entries))
            stack.callback(MergeLock(writer.environment.folder, claim.first).release)
            stage.publish(manifest._replace(merges=(*manifest.merges, claim)))
        return claim, merge.select_kept(members, lifetimes, manifest.list_recent().start), recipe

    def _write(self, writer: Writer, claim: MergeClaim, kept: list[Member], recipe: SegmentRecipe) -> list[SegmentMeta]:
        with writer.naming_errors():
            stage = Stage(writer.environment, None, claim.numbers)
            written = merge.write(stage, kept, recipe, writer.reader)
            stage.flush()
        return written

    def _publish(self, writer: Writer, claim: MergeClaim, kept: dict[int, Member], written: list[SegmentMeta]) -> None:
        manifest = writer.snapshot.manifest
        if claim not in manifest.merges:
            return
        with writer.reader() as reader:
            now = {pair[1].number: pair for pair in versions.list_segments(writer.snapshot)}
            lifetimes = [
                Lifetimes.read(reader, *now.pop(number))
                if number in now
                else Lifetimes(*np.zeros((2, one.rows.count), int))
                for number, one in kept.items()
            ]
        with writer.staging() as stage:
            written = merge.carry_over(stage, written, list(kept.values()), lifetimes, manifest.list_recent().start)
            others = tuple(one for one in manifest.merges if one != claim)
            stage.publish(
                manifest.with_segments([*(entry for _, entry in now.values()), *written])._replace(merges=others)
            )

    def _tidy(self) -> None:
        """Remove what a merge has left. If that cannot be done now, the next commit does it."""
        with contextlib.suppress(Error), self._store.writing(0) as writer, writer.staging() as stage:
            stage.publish(writer.drop_dead_merges(writer.snapshot.manifest))


_running: "weakref.WeakSet[Merger]" = weakref.WeakSet()


@atexit.register
def _stop_all() -> None:
    for merger in list(_running):
        merger.stop()

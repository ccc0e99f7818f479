"""Changes that become visible together. They stay in memory, or in a spill file, until the commit."""

import contextlib
import sys
from collections.abc import Iterable, Iterator

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import StateError
from dshdb.core import filters, merge
from dshdb.core.codec import Codec
from dshdb.storage import ids
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, Draft, SegmentRows, Spill
from dshdb.storage.snapshot import Located, Member, Snapshot
from dshdb.storage.store import Writer

_MANY_ROWS = 4096  # drafts with so many are not worth copying into one
_DRAFT_BYTES = 1 << 25  # a larger draft goes to the spill file


def current_task() -> object | None:
    """Return the running task of asyncio or trio, if any. Neither is imported for that."""
    asyncio, trio = sys.modules.get("asyncio"), sys.modules.get("trio")
    for find in (
        getattr(asyncio, "current_task", None),
        getattr(getattr(trio, "lowlevel", None), "current_task", None),
    ):
        try:
            if find and (task := find()) is not None:
                return task  # type: ignore[no-any-return]
        except RuntimeError:  # no loop of that kind is running
            continue
    return None


class Transaction:
    """`snapshot` is what its own thread sees. Snapshots are immutable, so undoing a step is going back to one."""

    def __init__(self, writer: Writer, codec: Codec, task: object | None, message: str | None) -> None:
        self.writer = writer
        self.task = task  # the coroutine that it belongs to, if it was opened in one
        self.codec = codec
        self.message = message
        self.actions: dict[str, None] = {}  # for the log
        self.snapshot = writer.snapshot
        self._spill: Spill | None = None
        self._changing = False

    def read(self) -> tuple[Reader, Snapshot]:
        return self.writer.reader(), self.snapshot

    def close(self) -> None:
        if self._spill:
            self._spill.close()

    @contextlib.contextmanager
    def step(self, action: str) -> Iterator[None]:
        """A call that fails changes nothing, even if the caller goes on with the transaction."""
        if self._changing:
            raise StateError("a database cannot be changed in the middle of another change on the same thread")
        before = self.snapshot
        try:
            yield
        except BaseException:
            self.snapshot = before
            raise
        if action and self.snapshot is not before:
            self.actions[action] = None

    @contextlib.contextmanager
    def non_reentrant(self) -> Iterator[None]:
        """Refuse the steps that a logging or signal handler might take between a check and what relies on it."""
        try:
            self._changing = True
            yield
        finally:
            self._changing = False

    def _change(self, members: Iterable[Member], fields: Iterable[str] = (), id_type: str | None = None) -> None:
        manifest = self.snapshot.manifest
        changed = Snapshot(manifest._replace(id_type=manifest.id_type or id_type), [m for m in members if m.live])
        changed.new_fields = self.snapshot.new_fields.union(fields)
        changed.stored = self.snapshot.stored
        changed.new_notes = self.snapshot.new_notes
        self.snapshot = changed

    def note(self, name: str, value: object) -> None:
        self._change(self.snapshot.members)
        self.snapshot.new_notes = self.snapshot.new_notes | {name: value}

    def declare(self, fields: Iterable[str]) -> None:
        self._change(self.snapshot.members, fields)

    def reserve_ids(self, wanted: Ragged, *, replace: bool) -> int:
        """Check the ids of new rows, and with `replace` delete the rows that have them. Returns how many."""
        ids.require_type(wanted, self.snapshot.manifest.id_type)
        ids.require_distinct(wanted)
        with self.writer.reader() as reader:
            taken = list(self.snapshot.locate(reader, wanted))
        if taken and not replace:
            raise ids.taken_error(ids.decode_one(wanted, min(int(found.places.min()) for found in taken)))
        return self._remove(taken)

    def append(self, batch: Batch, fields: Iterable[str] | None = None) -> None:
        """Add rows whose ids `reserve_ids` has checked. A caller that knows their new `fields` saves a look at them."""
        fields = metadata.list_fields(batch.metadata) if fields is None else fields
        members = [*self.snapshot.members, self._draft(batch)]
        loose = [member for member in members if isinstance(member.rows, Draft) and not member.rows.spilled]
        if sum(member.rows.size for member in loose) >= _DRAFT_BYTES:
            joined = loose
        else:
            small = [member for member in loose if member.live < _MANY_ROWS]
            joined = [small[place] for place in merge.due([member.live for member in small])]
        if joined:
            with self.writer.reader() as reader:
                whole = Batch.join([member.live_batch(reader, 0, member.rows.count) for member in joined])
            members = [*(member for member in members if member not in joined), self._draft(whole)]
        self._change(members, fields, ids.type_of(batch.ids))

    def _draft(self, batch: Batch) -> Member:
        if batch.size < _DRAFT_BYTES:
            return Member(Draft(batch))
        with self.writer.naming_errors():
            self._spill = self._spill or Spill(self.writer.environment.folder)
            return Member(Draft(batch, self._spill))

    def delete(self, wanted: Ragged) -> int:
        ids.require_type(wanted, self.snapshot.manifest.id_type)
        with self.writer.reader() as reader:
            return self._remove(list(self.snapshot.locate(reader, wanted)))

    def delete_where(self, conditions: filters.Filter) -> int:
        found = []
        with self.writer.reader() as reader:
            filters.require_fields(reader, self.snapshot, conditions)
            for number, member in enumerate(self.snapshot.members):
                if len(rows := np.flatnonzero(filters.find_matches(reader, member, conditions))):
                    found.append(Located(number, rows, rows))
        return self._remove(found)

    def remove_rows(self, rows: SegmentRows, chosen: Array) -> None:
        number = [member.rows for member in self.snapshot.members].index(rows)
        self._remove([Located(number, chosen, chosen)])

    def _remove(self, found: list[Located]) -> int:
        members = list(self.snapshot.members)
        count = 0
        for number, _, rows in found:
            distinct: Array = np.unique(rows)
            members[number] = members[number].without(distinct)
            count += len(distinct)
        if count:
            self._change(members)
        return count

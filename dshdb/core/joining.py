"""Joins: the rows that take part, running the work on threads, and the pairs that come of it."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Array, Ragged
from dshdb.core import browsing, filters, results, tags
from dshdb.core.browsing import Choice
from dshdb.core.codec import Settings
from dshdb.core.filters import Filter
from dshdb.core.tags import Tag
from dshdb.index.joins.work import NO_WORK, Links, Work
from dshdb.storage import ids as id_bytes
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, no_metadata
from dshdb.storage.snapshot import Snapshot

if TYPE_CHECKING:
    from pandas import DataFrame


class Party(NamedTuple):
    """Rows in memory, sorted by id. So no result depends on how they were stored."""

    rows: Batch
    tags: Array  # [tag, row]

    @property
    def size(self) -> int:
        return len(self.rows.ids)

    @staticmethod
    def of(batches: Sequence[Batch], numbers: Array) -> "Party":
        if not (batches := [batch for batch in batches if len(batch.ids)]):
            return Party(Batch(Ragged.of([]), Ragged.of([]), Ragged.of([])), numbers)
        ids = Ragged.join([batch.ids for batch in batches])
        if ids.offsets is None:
            order = np.argsort(ids.data.view(np.int64), kind="stable")
        else:
            order = np.array(sorted(range(len(ids)), key=ids.tolist().__getitem__))
        return Party(Batch(*(_ordered(parts, order) for parts in zip(*batches, strict=True))), numbers[:, order])


def _ordered(parts: Sequence[Ragged], order: Array) -> Ragged:
    if not len((whole := Ragged.join(parts)).data):
        return no_metadata(len(order))
    return whole if len(parts) > 1 and (order[1:] > order[:-1]).all() else whole.take(order)


class Invitation(NamedTuple):
    """What a join needs to have of each row."""

    tags: tuple[Tag, ...] = ()
    with_metadata: bool = False


def party_of(reader: Reader, snapshot: Snapshot, conditions: Filter, wanted: Invitation) -> Party:
    filters.require_fields(reader, snapshot, conditions)
    numbers = [np.empty((len(wanted.tags), 0))]
    for member in snapshot.members:
        columns = [tags.read_numbers(reader, member.rows, tag) for tag in wanted.tags]
        numbers.append(
            np.reshape(columns, (len(columns), member.rows.count))[:, filters.matching(reader, member, conditions)]
        )
    batches = [
        batch if wanted.with_metadata else batch._replace(metadata=no_metadata(len(batch.ids)))
        for batch in browsing.batches(reader, snapshot, Choice(None, conditions))
    ]
    return Party.of(batches, np.concatenate(numbers, 1))


class Join(Protocol):
    """It can be sent to another machine, where it plans the very same work."""

    def work(self, party: Party) -> Work:
        """For at least two rows."""


class Piece(NamedTuple):
    links: Links | None  # None when a unit has ended
    units: int  # in all


def _advanced(unit: Iterator[Links]) -> Links | None:
    return next(unit, None)


def pieces(join: Join, party: Party, threads: int, share: slice = slice(None)) -> Generator[Piece]:
    """Of a share of the units, in their order. Each that runs ahead waits with one piece."""
    work = join.work(party) if party.size > 1 else NO_WORK
    units = map(work.run, range(work.units)[share])
    if threads == 1:
        for unit in units:
            yield from (Piece(links, work.units) for links in unit)
            yield Piece(None, work.units)
        return
    pool = ThreadPoolExecutor(threads, "dshdb")
    running: deque[tuple[Iterator[Links], Future[Links | None]]] = deque()
    try:
        while True:
            running += [(unit, pool.submit(_advanced, unit)) for unit in islice(units, threads + 1 - len(running))]
            if not running:
                return
            unit, future = running.popleft()
            if (links := future.result()) is not None:
                running.appendleft((unit, pool.submit(_advanced, unit)))
            yield Piece(links, work.units)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def links_in(arriving: Iterator[Piece]) -> Iterator[Links]:
    done = 0
    for links, units in arriving:
        if links is None:
            done += 1
            progress.report("joining", done, units)
        elif len(links.first):
            yield links


class Pairs:
    """Tuples of two ids, the smaller first, and the numbers that `columns` names.

    They are worked out as they are read, and anew each time, among the rows as they were at the call.
    """

    def __init__(self, columns: Sequence[str], party: Party, links: Callable[[], Iterator[Links]]) -> None:
        self.columns = ("a", "b", *columns)
        ids = party.rows.ids
        self._ids = ids.data.view(np.int64) if ids.offsets is None else np.array(id_bytes.decode(ids), object)
        self._links = links

    def _columns(self, links: Links) -> list[Array]:
        return [self._ids[links.first], self._ids[links.second], *links.values]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for links in self._links():
            yield from zip(*(column.tolist() for column in self._columns(links)), strict=True)

    def __repr__(self) -> str:
        return f"<Pairs among {len(self._ids):,} rows: {', '.join(self.columns)}>"

    def to_pandas(self) -> "DataFrame":
        """All pairs as a DataFrame, which must fit in memory."""
        frame = results.frame_of([], self.columns)
        if found := list(self._links()):
            frame = frame.assign(**dict(zip(self.columns, self._columns(Links.join(found)), strict=True)))
        return frame


class Joining:
    """What a database and its sharded form both provide for joins."""

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _party(self, where: filters.Where | None, wanted: Invitation) -> Party:
        raise NotImplementedError

    def _links(self, join: Join, party: Party, threads: int | None) -> Iterator[Links]:
        raise NotImplementedError

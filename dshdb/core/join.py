"""Joins: the rows that take part, running the work on threads, and the pairs that come of it."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Array, Ragged
from dshdb.core import filters, results, scan
from dshdb.core.docvalues import FieldValues, Tag
from dshdb.core.filters import Filter
from dshdb.index.joins.work import NO_WORK, Work
from dshdb.index.joins.work import PIECE as PIECE
from dshdb.index.joins.work import Links as Links
from dshdb.storage import ids as id_bytes
from dshdb.storage import values
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, no_metadata
from dshdb.storage.snapshot import Snapshot

if TYPE_CHECKING:
    from pandas import DataFrame


class JoinInput(NamedTuple):
    """Rows in memory, sorted by id. So no result depends on how they were stored."""

    rows: Batch
    tags: Array  # [tag, row]

    @property
    def size(self) -> int:
        return len(self.rows.ids)

    def decode_ids(self) -> list[str]:
        return list(map(str, id_bytes.decode(self.rows.ids)))

    def pack(self) -> bytes:
        return values.pack([self.rows.pack(), self.tags.tobytes()])

    @staticmethod
    def unpack(content: bytes) -> "JoinInput":
        packed, tags = values.unpack(content)
        return JoinInput(
            rows := Batch.unpack(packed), np.frombuffer(tags).reshape(len(tags) // 8 // len(rows.ids), len(rows.ids))
        )

    @staticmethod
    def of_pieces(pieces: Sequence["JoinInput"], tags: int = 0) -> "JoinInput":
        numbers = np.concatenate([piece.tags for piece in pieces], 1) if pieces else np.empty((tags, 0))
        return JoinInput.of([piece.rows for piece in pieces], numbers)

    @staticmethod
    def of(batches: Sequence[Batch], numbers: Array) -> "JoinInput":
        if not (batches := [batch for batch in batches if len(batch.ids)]):
            return JoinInput(Batch(Ragged.of([]), Ragged.of([]), Ragged.of([])), numbers)
        ids = Ragged.join([batch.ids for batch in batches])
        if ids.offsets is None:
            order = np.argsort(ids.data.view(np.int64), kind="stable")
        else:
            order = np.array(sorted(range(len(ids)), key=ids.tolist().__getitem__))
        return JoinInput(Batch(*(_reorder(parts, order) for parts in zip(*batches, strict=True))), numbers[:, order])


def _reorder(parts: Sequence[Ragged], order: Array) -> Ragged:
    if not len((whole := Ragged.join(parts)).data):
        return no_metadata(len(order))
    return whole if len(parts) > 1 and (order[1:] > order[:-1]).all() else whole.take(order)


class Projection(NamedTuple):
    """What a join needs to have of each row."""

    tags: tuple[Tag, ...] = ()
    with_metadata: bool = False


def list_pieces(reader: Reader, snapshot: Snapshot, conditions: Filter, wanted: Projection) -> Iterator[JoinInput]:
    """Yield the chosen rows in stored order. No piece is empty."""
    for member in snapshot.members:
        mask = filters.find_matches(reader, member, conditions)
        columns = [tag.read(FieldValues(reader, member.rows), tag.field)[mask] for tag in wanted.tags]
        numbers, done = np.reshape(columns, (len(columns), np.count_nonzero(mask))), 0
        for batch in scan.list_masked(reader, member, mask):
            rows = batch if wanted.with_metadata else batch._replace(metadata=no_metadata(len(batch.ids)))
            yield JoinInput(rows, numbers[:, done : (done := done + len(batch.ids))])


class Join(Protocol):
    """It can be sent to another machine, where it plans the very same work."""

    def work(self, chosen_rows: JoinInput) -> Work:
        """Plan the join of at least two rows."""


class JoinStep(NamedTuple):
    links: Links | None  # None when a unit has ended
    units: int  # in all


def _advance(unit: Iterator[Links]) -> Links | None:
    return next(unit, None)


def run_steps(join: Join, chosen_rows: JoinInput, threads: int, share: slice = slice(None)) -> Generator[JoinStep]:
    """Run a share of the units, and yield their links in order. A unit that runs ahead waits with one piece."""
    work = join.work(chosen_rows) if chosen_rows.size > 1 else NO_WORK
    units = map(work.run, range(work.units)[share])
    if threads == 1:
        for unit in units:
            yield from (JoinStep(links, work.units) for links in unit)
            yield JoinStep(None, work.units)
        return
    pool = ThreadPoolExecutor(threads, "dshdb")
    running: deque[tuple[Iterator[Links], Future[Links | None]]] = deque()
    try:
        while True:
            running += [(unit, pool.submit(_advance, unit)) for unit in islice(units, threads + 1 - len(running))]
            if not running:
                return
            unit, future = running.popleft()
            if (links := future.result()) is not None:
                running.appendleft((unit, pool.submit(_advance, unit)))
            yield JoinStep(links, work.units)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def collect_links(arriving: Iterator[JoinStep]) -> Iterator[Links]:
    done = 0
    for links, units in arriving:
        if links is None:
            done += 1
            progress.report("joining", done, units)
        elif len(links.first):
            yield links


def name_links(chosen_rows: JoinInput, pieces: Iterable[Links]) -> Iterator[list[Array]]:
    """Yield the columns of `Pairs`."""
    packed = chosen_rows.rows.ids
    ids = packed.data.view(np.int64) if packed.offsets is None else np.array(id_bytes.decode(packed), object)
    return ([ids[links.first], ids[links.second], *links.values] for links in pieces)


class Pairs:
    """Tuples of two ids, the smaller first, and the numbers that `columns` names.

    They are worked out as they are read, and anew each time, among the rows as they were at the call.
    """

    def __init__(self, columns: Sequence[str], rows: int, pieces: Callable[[], Iterator[list[Array]]]) -> None:
        self.columns = ("a", "b", *columns)
        self._rows = rows
        self._pieces = pieces

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for piece in self._pieces():
            yield from zip(*(column.tolist() for column in piece), strict=True)

    def __repr__(self) -> str:
        return f"<Pairs among {self._rows:,} rows: {', '.join(self.columns)}>"

    def to_pandas(self) -> "DataFrame":
        """Return all pairs as a DataFrame, which must fit in memory."""
        frame = results.to_frame([], self.columns)
        columns = map(np.concatenate, zip(*self._pieces(), strict=True))
        return frame.assign(**dict(zip(self.columns, columns, strict=False)))

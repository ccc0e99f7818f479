"""Joins: the rows that take part, running the work on threads, and the pairs that come of it."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.arrays import Array, Ragged
from dshdb.base.sheets import Line
from dshdb.core import filters, results, scan
from dshdb.core.docvalues import FieldValues, Tag
from dshdb.core.filters import Filter
from dshdb.index.joins.work import NO_WORK, Work
from dshdb.index.joins.work import PIECE as PIECE
from dshdb.index.joins.work import Links as Links
from dshdb.storage import ids as id_bytes
from dshdb.storage import values
from dshdb.storage.ids import Id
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


if TYPE_CHECKING:
    from pandas import DataFrame

K = TypeVar("K", bound=Id)


def _follow(leaders: Array, rows: Array) -> Array:
    roots = leaders[rows]
    while (roots != leaders[roots]).any():
        leaders[roots] = leaders[leaders[roots]]
        roots = leaders[roots]
    leaders[rows] = roots
    return np.asarray(roots)


def connect(rows: int, pieces: Iterable[Links]) -> Array:
    """Return for each row an earlier one that it is linked to, directly or not. The first of a group gives itself."""
    leaders = np.arange(rows)
    for first, second, _ in pieces:
        while len(first):
            first, second = _follow(leaders, first), _follow(leaders, second)
            first, second = first[first != second], second[first != second]
            np.minimum.at(leaders, np.maximum(first, second), np.minimum(first, second))
    return leaders


def group_by_leader(leaders: Array) -> tuple[Array, Array, Array, Array]:
    """Following `leaders` from a row ends at its cluster's representative. Return the representatives, the first row of
    each cluster, each row's cluster, and the sizes."""
    return np.unique(_follow(leaders, np.arange(len(leaders))), True, True, True)


class BaseClusters(Mapping[K, int]):
    """The number of each row's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    _FIELDS: ClassVar[tuple[str, ...]] = ()  # of the metadata, which a table shows
    _NOUN: ClassVar[str] = "rows"

    def __init__(self, chosen_rows: JoinInput, leaders: Array) -> None:
        chosen, firsts, numbers, sizes = group_by_leader(leaders)
        order = np.argsort(firsts)
        self._rows = chosen_rows.rows
        self._chosen = chosen[order]
        self._sizes: list[int] = sizes[order].tolist()
        self._ids: list[K] = id_bytes.decode(chosen_rows.rows.ids)  # type: ignore[assignment]
        self._numbers: dict[K, int] = dict(zip(self._ids, np.argsort(order)[numbers].tolist(), strict=True))

    def __getitem__(self, id: K) -> int:
        return self._numbers[id]

    def __iter__(self) -> Iterator[K]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {summarise(self)}>"

    def _count_shared(self) -> tuple[int, int]:
        shared = [size for size in self._sizes if size > 1]
        return sum(shared), len(shared)

    def _list_members(self) -> Iterator[tuple[tuple[object, ...], metadata.Metadata]]:
        for row, (id, number) in enumerate(self.items()):
            cells = (id, number, self._sizes[number], self._ids[self._chosen[number]])
            yield cells, metadata.decode(self._rows.metadata[row])

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with each row's cluster, that cluster's size and its representative's id."""
        return results.to_frame(list(to_lines(self)), list_columns(self))


def list_columns(clusters: BaseClusters[K]) -> tuple[str, ...]:
    return ("id", "cluster", "cluster_size", "representative", *clusters._FIELDS)


def summarise(clusters: BaseClusters[K]) -> str:
    rows, count = clusters._count_shared()
    return f"{rows:,} of {len(clusters):,} {clusters._NOUN} are in {count:,} clusters of two or more"


def to_lines(clusters: BaseClusters[K]) -> Iterator[Line]:
    columns = list_columns(clusters)
    for cells, described in clusters._list_members():
        yield dict(zip(columns, (*cells, *map(described.get, clusters._FIELDS)), strict=True))

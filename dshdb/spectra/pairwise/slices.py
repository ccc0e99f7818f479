"""Clusters and pairs of any number of spectra. Those that do not fit in memory go in slices of their precursors'
range.
"""

import sqlite3
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import StorageError, warn
from dshdb.core import join
from dshdb.core.join import BaseClusters, JoinInput, Links, Pairs
from dshdb.core.sorted_rows import Slice, SortedRows
from dshdb.spectra.engine.codec import decode_spectra, is_bounded
from dshdb.spectra.engine.pair_join import BY_PRECURSOR, COLUMNS, reaches_of, to_precursors
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of
from dshdb.spectra.tolerance import Tolerance


class Clusters(BaseClusters[str]):
    """The number of each spectrum's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    _FIELDS: ClassVar[tuple[str, ...]] = ("name", "precursor_mz", "charge", "retention_time", "origin")
    _NOUN: ClassVar[str] = "spectra"

    def __init__(self, chosen_rows: JoinInput, pieces: Iterable[Links]) -> None:
        super().__init__(chosen_rows, follow_links(chosen_rows.size, pieces))

    def _list_leaders(self) -> Iterator[tuple[Spectrum, int]]:
        return zip(decode_spectra(self._rows.take(self._chosen)), self._sizes, strict=True)

    def representatives(self) -> list[Spectrum]:
        """Return for each cluster the member that scores highest with the others. It gains the fields `cluster`
        and `cluster_size`."""
        return list(stream_representatives(self))


def follow_links(rows: int, pieces: Iterable[Links]) -> Array:
    leaders = np.arange(rows)
    for links in pieces:
        leaders[links.first] = links.second
    return leaders


def stream_representatives(clusters: Clusters) -> Iterator[Spectrum]:
    for number, (one, size) in enumerate(clusters._list_leaders()):
        described = one.metadata | {"cluster": number, "cluster_size": size}
        yield assembled(one.mz, one.intensity, fields_of(one)._replace(metadata=described))


RunJoin = Callable[[JoinInput], Iterator[Links]]

_AT_A_TIME = 4096  # rows
# `first` and `leader` are the places of a cluster's first id and of its representative.
_NUMBERING = """
    CREATE INDEX by_id ON members (id, place, first);
    CREATE TABLE clusters (number INTEGER PRIMARY KEY, first, leader, leader_id, size);
    INSERT INTO clusters SELECT NULL, first, leader, leader_id, size FROM found ORDER BY first_id;
    CREATE INDEX by_first ON clusters (first);
"""
_MEMBERS = "SELECT id, place, number - 1, size, leader_id FROM members CROSS JOIN clusters USING (first)"


def _sort(pieces: Iterable[JoinInput], window: Tolerance) -> SortedRows:
    return SortedRows(pieces, to_precursors, lambda precursors: reaches_of(precursors, window))


def list_pairs(pieces: Iterable[JoinInput], mode: str, window: Tolerance, run_join: RunJoin) -> Pairs:
    if is_bounded(mode, window):
        rows = _sort(pieces, window)
        whole, bare = rows.whole, rows.zeros
    else:
        whole = JoinInput.of_pieces(list(pieces))
        bare = int(np.count_nonzero(to_precursors(whole.rows.records) == 0))
    if bare and mode in BY_PRECURSOR:
        warn(f"{bare:,} spectra have no precursor m/z, and pair only in open or hybrid mode")
    if whole is None:
        return Pairs(COLUMNS, rows.size, lambda: _pair_slices(rows, window, run_join))
    return Pairs(COLUMNS, whole.size, lambda: join.name_links(whole, run_join(whole)))


def cluster(pieces: Iterable[JoinInput], window: Tolerance, run_join: RunJoin) -> Clusters:
    rows = _sort(pieces, window)
    if rows.zeros:
        warn(f"{rows.zeros:,} spectra have no precursor m/z, so they can cluster only with each other, and seldom do")
    return SpilledClusters(rows, run_join) if rows.whole is None else Clusters(rows.whole, run_join(rows.whole))


def _pair_slices(rows: SortedRows, window: Tolerance, run_join: RunJoin) -> Iterator[list[Array]]:
    """Yield the pairs within each slice, and those between its end and the start of the later ones."""
    slices = rows.list_slices()
    for number, own in enumerate(slices):
        chosen = rows.load(own.within(1, own.numbers[1]))[0]
        yield from join.name_links(chosen, run_join(chosen))
        highest = own.numbers[1]
        reach = int(reaches_of(np.array([2 * highest]), window)[0]) + 1  # in ppm, the heavier partner's may count
        for other in slices[number + 1 :]:
            if other.numbers[0] > highest + reach:
                break
            ends: list[Slice] = [
                own.within(max(other.numbers[0] - reach, 1), highest),
                other.within(1, highest + reach),
            ]
            chosen, _, keys = rows.load(*ends)
            is_own = keys < own.high
            across = (links.take(is_own[links.first] != is_own[links.second]) for links in run_join(chosen))
            yield from join.name_links(chosen, across) if 0 < is_own.sum() < len(keys) else ()
        progress.report("slices of the precursors", number + 1, len(slices))


class SpilledClusters(Clusters):
    """Clusters whose members wait in a temporary SQLite file, which sorts them by id."""

    def __init__(self, rows: SortedRows, run_join: RunJoin) -> None:
        self._sorted = rows
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        try:
            self._database.execute("CREATE TABLE members (id, place, first)")
            self._database.execute("CREATE TABLE found (first_id, first, leader, leader_id, size)")
            for number, chosen in enumerate(slices := rows.list_slices(), 1):
                self._insert(*rows.load(chosen)[:2], run_join)
                progress.report("slices of the precursors", number, len(slices))
            self._database.executescript(_NUMBERING)
        except sqlite3.OperationalError as error:
            raise StorageError(f"cannot keep the clusters in a temporary file: {error}") from None

    def _insert(self, chosen: JoinInput, places: Array, run_join: RunJoin) -> None:
        leaders, firsts, numbers, sizes = join.group_by_leader(follow_links(chosen.size, run_join(chosen)))
        ids = np.array(chosen.decode_ids(), object)
        members, found = (
            (ids, places, places[firsts][numbers]),
            (ids[firsts], places[firsts], places[leaders], ids[leaders], sizes),
        )
        for name, columns in (("members", members), ("found", found)):
            lines = zip(*(column.tolist() for column in columns), strict=True)
            self._database.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * len(columns))})", lines)

    def _select(self, query: str) -> Iterator[list[Any]]:
        cursor = self._database.execute(query)
        yield from iter(lambda: cursor.fetchmany(_AT_A_TIME), [])

    def __getitem__(self, id: str) -> int:
        if not (isinstance(id, str) and (found := self._database.execute(f"{_MEMBERS} WHERE id = ?", [id]).fetchone())):
            raise KeyError(id)
        return int(found[2])

    def __iter__(self) -> Iterator[str]:
        return (id for lines in self._select("SELECT id FROM members ORDER BY id") for (id,) in lines)

    def __len__(self) -> int:
        return self._sorted.size

    def _count_shared(self) -> tuple[int, int]:
        rows, count = self._database.execute("SELECT total(size), count(*) FROM clusters WHERE size > 1").fetchone()
        return int(rows), count

    def _list_members(self) -> Iterator[tuple[tuple[object, ...], metadata.Metadata]]:
        for lines in self._select(f"{_MEMBERS} ORDER BY id"):
            described = self._sorted.fetch(np.array([line[1] for line in lines])).metadata.tolist()
            yield from (
                ((id, *rest), metadata.decode(one)) for (id, _, *rest), one in zip(lines, described, strict=True)
            )

    def _list_leaders(self) -> Iterator[tuple[Spectrum, int]]:
        for lines in self._select("SELECT leader, size FROM clusters ORDER BY number"):
            places, sizes = zip(*lines, strict=True)
            yield from zip(decode_spectra(self._sorted.fetch(np.array(places))), sizes, strict=True)

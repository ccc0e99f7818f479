"""What `cluster` returns, for vectors and for spectra."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.sheets import Line
from dshdb.core import results
from dshdb.core.join import JoinInput, Links
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id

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

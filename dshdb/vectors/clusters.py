"""Groups of duplicates among vectors."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.core import clusters
from dshdb.core.clusters import BaseClusters
from dshdb.core.join import JoinInput, Links
from dshdb.storage.ids import Id
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.rows import Row

RunJoin = Callable[[JoinInput], Iterable[Links]]


def _find_leaders(chosen_rows: JoinInput, run_join: RunJoin) -> Array:
    """Only the first and the last copy of a vector are joined, since the pairs among all would grow as their square.
    The copies between them go where both go."""
    seen: dict[bytes, int] = {}
    rows = np.arange(chosen_rows.size)
    digests = (hashlib.blake2b(chosen_rows.rows.records[row], digest_size=16).digest() for row in rows.tolist())
    firsts = np.fromiter(map(seen.setdefault, digests, rows.tolist()), np.int64, len(rows))
    lasts = np.zeros(len(rows), np.int64)
    lasts[firsts] = rows
    joined = np.flatnonzero((firsts == rows) | (lasts[firsts] == rows))
    if len(joined) == len(rows):
        return clusters.connect(len(rows), run_join(chosen_rows))
    leaders = rows.copy()
    some = JoinInput(chosen_rows.rows.take(joined), chosen_rows.tags[:, joined])
    representatives, _, numbers, _ = clusters.group_by_leader(clusters.connect(len(joined), run_join(some)))
    leaders[joined] = joined[representatives[numbers]]
    return np.where(leaders[firsts] == leaders[lasts[firsts]], leaders[firsts], leaders)


class VectorClusters(BaseClusters[Id]):
    """The number of each row's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    def __init__(self, codec: VectorCodec, chosen_rows: JoinInput, run_join: RunJoin) -> None:
        super().__init__(chosen_rows, _find_leaders(chosen_rows, run_join))
        self._codec = codec

    def representatives(self) -> list[Row]:
        """Return for each cluster the member with the smallest id. It gains the fields `cluster` and `cluster_size`."""
        vectors = self._codec.vectors(self._rows.records.take(self._chosen)) if len(self) else ()
        found = []
        for number, (row, vector) in enumerate(zip(self._chosen.tolist(), vectors, strict=True)):
            described = metadata.decode(self._rows.metadata[row])
            found.append(
                Row(self._ids[row], vector, described | {"cluster": number, "cluster_size": self._sizes[number]})
            )
        return found

"""Groups of duplicates among vectors."""

from collections.abc import Iterable

from dshdb.base import metadata
from dshdb.core import clusters
from dshdb.core.clusters import BaseClusters
from dshdb.core.codec import Settings
from dshdb.core.join import JoinInput, Links
from dshdb.storage.ids import Id
from dshdb.vectors import codec
from dshdb.vectors.rows import Row


class VectorClusters(BaseClusters[Id]):
    """The number of each row's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    def __init__(self, settings: Settings, chosen_rows: JoinInput, pieces: Iterable[Links]) -> None:
        super().__init__(chosen_rows, clusters.connect(chosen_rows.size, pieces))
        self._settings = settings

    def representatives(self) -> list[Row]:
        """Return for each cluster the member with the smallest id. It gains the fields `cluster` and `cluster_size`."""
        vectors = codec.build_codec(self._settings).vectors(self._rows.records.take(self._chosen)) if len(self) else ()
        found = []
        for number, (row, vector) in enumerate(zip(self._chosen.tolist(), vectors, strict=True)):
            described = metadata.decode(self._rows.metadata[row])
            found.append(
                Row(self._ids[row], vector, described | {"cluster": number, "cluster_size": self._sizes[number]})
            )
        return found

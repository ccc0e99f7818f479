"""What `cluster` returns."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from dshdb.base import metadata
from dshdb.base.sheets import Line
from dshdb.core import results
from dshdb.core.join import JoinInput, Links
from dshdb.spectra.engine.codec import decode_spectra
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of

if TYPE_CHECKING:
    from pandas import DataFrame

_FIELDS = ("name", "precursor_mz", "charge", "retention_time", "origin")
COLUMNS = ("id", "cluster", "cluster_size", "representative", *_FIELDS)


class Clusters(Mapping[str, int]):
    """The number of each spectrum's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    def __init__(self, chosen_rows: JoinInput, pieces: Iterable[Links]) -> None:
        leaders = np.arange(chosen_rows.size)
        for links in pieces:
            leaders[links.first] = links.second
        while (leaders != leaders[leaders]).any():
            leaders = leaders[leaders]
        chosen, firsts, numbers, sizes = np.unique(leaders, True, True, True)
        order = np.argsort(firsts)
        self._rows = chosen_rows.rows
        self._chosen = chosen[order]
        self._sizes: list[int] = sizes[order].tolist()
        self._ids = chosen_rows.decode_ids()
        self._numbers = dict(zip(self._ids, np.argsort(order)[numbers].tolist(), strict=True))

    def __getitem__(self, id: str) -> int:
        number: int = self._numbers[id]
        return number

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)

    def __repr__(self) -> str:
        return f"<Clusters: {summarise(self)}>"

    def representatives(self) -> list[Spectrum]:
        """Return for each cluster the member that scores highest with the others. It gains the fields `cluster`
        and `cluster_size`."""
        found = []
        for number, one in enumerate(decode_spectra(self._rows.take(self._chosen))):
            described = one.metadata | {"cluster": number, "cluster_size": self._sizes[number]}
            found.append(assembled(one.mz, one.intensity, fields_of(one)._replace(metadata=described)))
        return found

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with each spectrum's cluster, that cluster's size and its representative's id."""
        return results.to_frame(list(to_lines(self)), COLUMNS)


def summarise(clusters: Clusters) -> str:
    shared = [size for size in clusters._sizes if size > 1]
    return f"{sum(shared):,} of {len(clusters):,} spectra are in {len(shared):,} clusters of two or more"


def to_lines(clusters: Clusters) -> Iterator[Line]:
    for row, (id, number) in enumerate(clusters.items()):
        described = metadata.decode(clusters._rows.metadata[row])
        cells = (id, number, clusters._sizes[number], clusters._ids[clusters._chosen[number]])
        yield dict(zip(COLUMNS, (*cells, *map(described.get, _FIELDS)), strict=True))

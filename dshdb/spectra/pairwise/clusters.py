"""Clusters of spectra."""

from collections.abc import Iterable, Iterator
from typing import ClassVar

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core.join import BaseClusters, JoinInput, Links
from dshdb.spectra.engine.codec import decode_spectra
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of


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

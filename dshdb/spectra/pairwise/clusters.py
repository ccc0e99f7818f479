"""Clusters of spectra."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from dshdb.core.clusters import BaseClusters
from dshdb.core.join import JoinInput, Links
from dshdb.spectra.engine.codec import decode_spectra
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of


class Clusters(BaseClusters[str]):
    """The number of each spectrum's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    _FIELDS: ClassVar[tuple[str, ...]] = ("name", "precursor_mz", "charge", "retention_time", "origin")
    _NOUN: ClassVar[str] = "spectra"

    def __init__(self, chosen_rows: JoinInput, pieces: Iterable[Links]) -> None:
        leaders = np.arange(chosen_rows.size)
        for links in pieces:
            leaders[links.first] = links.second
        super().__init__(chosen_rows, leaders)

    def representatives(self) -> list[Spectrum]:
        """Return for each cluster the member that scores highest with the others. It gains the fields `cluster`
        and `cluster_size`."""
        found = []
        for number, one in enumerate(decode_spectra(self._rows.take(self._chosen))):
            described = one.metadata | {"cluster": number, "cluster_size": self._sizes[number]}
            found.append(assembled(one.mz, one.intensity, fields_of(one)._replace(metadata=described)))
        return found

"""Clusters and networks of spectra that are in no library."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import Any

from dshdb.spectra.engine.model import SpectralModel
from dshdb.spectra.library import Library
from dshdb.spectra.pairwise.network import Network
from dshdb.spectra.pairwise.slices import Clusters
from dshdb.spectra.spectrum import Spectra


@contextlib.contextmanager
def temporary_library(
    tolerance: str | None, model: SpectralModel | None = None, ionization: str | None = None
) -> Iterator[Library]:
    with (
        tempfile.TemporaryDirectory(prefix="dshdb-") as folder,
        Library.create(folder, tolerance, model=model, ionization=ionization) as made,
    ):
        yield made


def cluster(
    spectra: Spectra, min_score: float | None = None, *, tolerance: str | None = None, **options: Any
) -> Clusters:
    """Cluster spectra that are in no library. `tolerance` is for fragments, and the rest is as for `Library.cluster`.

    The spectra get the ids that `Library.add` would give them, and exact copies count once.
    """
    with temporary_library(tolerance) as library:
        library.add(spectra)
        return library.cluster(min_score, **options)


def network(spectra: Spectra, min_score: float = 0.7, **options: Any) -> Network:
    """Make a molecular network of spectra that are in no library. The options are those of `Library.network`."""
    with temporary_library(None) as library:
        library.add(spectra)
        return library.network(min_score, **options)

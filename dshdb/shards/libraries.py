"""Spectra in shards."""

import functools
from typing import Any

from dshdb.collection import TIMEOUT
from dshdb.results import Hits, Results
from dshdb.shards import collection, tasks
from dshdb.shards.collection import Folders, Sharded, Workers
from dshdb.spectra import Library, SpectralModel, Spectrum, SpectrumHit, importing
from dshdb.spectra.formats.reading import Reading
from dshdb.spectra.importing import Summary
from dshdb.spectra.library import warn_of_missing_precursors
from dshdb.spectra.spectrum import as_spectrum
from dshdb.storage import ids as id_bytes


class ShardedLibrary(Sharded[SpectrumHit]):
    """The methods are those of `dshdb.spectra.Library`. An import is held in memory while it is divided."""

    _HIT = SpectrumHit

    @property
    def model(self) -> SpectralModel:
        model: SpectralModel = self._model
        return model

    def _import(self, method: str, spectra: Any) -> Summary:
        given = list(importing.spectra_in(spectra))
        parts = self._split(self._checked_ids(id_bytes.encode(map(importing.plain_id, given))))
        calls = {number: (tasks.call, method, ([given[at] for at in places],)) for number, places in parts.items()}
        summary = sum(self._run(calls, writing=True).values(), Summary())
        if isinstance(spectra, Reading):
            summary.reasons.update(spectra.skipped)
        return summary

    def add(self, spectra: Any) -> Summary:
        return self._import("add", spectra)

    def upsert(self, spectra: Any) -> Summary:
        return self._import("upsert", spectra)

    def get(self, id: str) -> Spectrum:
        spectrum: Spectrum = self._ask_owner("get", id)
        return spectrum

    def search(self, spectrum: Any, k: int | None = None, **options: Any) -> Hits[SpectrumHit]:
        return self.search_many([as_spectrum(spectrum)], k, **options)[0]

    def search_many(self, spectra: Any, k: int | None = None, **options: Any) -> Results[SpectrumHit]:
        given = list(importing.spectra_in(spectra))
        if self._remote:  # a worker's warning would not reach the user
            warn_of_missing_precursors(given, options.get("mode", "identity"))
        results = self._search(given, len(given), k, options)
        results._query_ids = importing.query_ids(given)
        return results


def create_library(
    folders: Folders,
    tolerance: str | None = None,
    *,
    model: SpectralModel | None = None,
    client: Any = None,
    workers: Workers = None,
) -> ShardedLibrary:
    """As `create`, with the arguments of `Library.create`."""
    creator = functools.partial(Library.create, tolerance=tolerance, model=model)
    return open_library(collection.create(folders, creator, client, workers), client=client, workers=workers)


def open_library(
    folders: Folders,
    *,
    client: Any = None,
    workers: Workers = None,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = TIMEOUT,
) -> ShardedLibrary:
    """Open all the shards of a library, given in any order."""
    return ShardedLibrary(
        folders, Library.open, client, workers, readonly=readonly, immutable=immutable, timeout=timeout
    )

"""Spectra in shards."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

from dshdb.core.collection import TIMEOUT
from dshdb.core.results import Hits, Results
from dshdb.shards import collection
from dshdb.shards.collection import Folders, Sharded
from dshdb.shards.runners import Client, Workers
from dshdb.spectra import Library, SpectralModel, Spectrum, SpectrumHit, importing
from dshdb.spectra.formats.reading import Reading
from dshdb.spectra.handle import SpectralOptions
from dshdb.spectra.importing import Summary
from dshdb.spectra.library import warn_of_missing_precursors
from dshdb.spectra.model import Parameters, parameters_of
from dshdb.spectra.spectrum import as_spectrum
from dshdb.storage import ids as id_bytes


class ShardedLibrary(Sharded[Library, SpectrumHit]):
    """The methods are those of `dshdb.spectra.Library`. An import is held in memory while it is divided."""

    _HIT = SpectrumHit

    def _load_settings(self) -> None:
        document = self._common(lambda shard: parameters_of(shard.model).document())
        self._model = SpectralModel(Parameters.from_document(document))

    @property
    def model(self) -> SpectralModel:
        return self._model

    def _import(self, put: Callable[..., Summary], spectra: object) -> Summary:
        given = list(importing.spectra_in(spectra))
        parts = self._split(self._checked_ids(id_bytes.encode(map(importing.plain_id, given))))
        work = {number: partial(put, spectra=[given[at] for at in places]) for number, places in parts.items()}
        summary = sum(self._run(work, writing=True).values(), Summary())
        if isinstance(spectra, Reading):
            summary.reasons.update(spectra.skipped)
        return summary

    def add(self, spectra: object) -> Summary:
        return self._import(Library.add, spectra)

    def upsert(self, spectra: object) -> Summary:
        return self._import(Library.upsert, spectra)

    def get(self, id: str) -> Spectrum:
        return self._on_owner(id, lambda shard: shard.get(id))

    def search(
        self, spectrum: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Hits[SpectrumHit]:
        (hits,) = self.search_many([as_spectrum(spectrum)], k, threads=threads, **options)
        return hits

    def search_many(
        self, spectra: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Results[SpectrumHit]:
        given = list(importing.spectra_in(spectra))
        if self._remote:  # a worker's warning would not reach the user
            warn_of_missing_precursors(given, options.get("mode", "identity"))
        search = partial(Library.search_many, spectra=given, k=k, threads=self._threads(threads), **options)
        return Results(self._search(search, len(given), k, options.get("min_score")), importing.query_ids(given))


def create_library(
    folders: Folders,
    tolerance: str | None = None,
    *,
    model: SpectralModel | None = None,
    client: "Client | None" = None,
    workers: Workers = None,
) -> ShardedLibrary:
    """As `create`, with the arguments of `Library.create`."""
    creator = partial(Library.create, tolerance=tolerance, model=model)
    return open_library(collection.create(folders, creator, client, workers), client=client, workers=workers)


def open_library(
    folders: Folders,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = TIMEOUT,
) -> ShardedLibrary:
    """Open all the shards of a library, given in any order."""
    opener = partial(Library.open, readonly=readonly, immutable=immutable, timeout=timeout)
    return ShardedLibrary(folders, opener, client, workers, readonly=readonly or immutable)

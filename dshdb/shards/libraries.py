"""Spectra in shards."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Unpack

from dshdb.base import limits
from dshdb.base.documents import Document
from dshdb.base.errors import warn
from dshdb.base.output import PathLike
from dshdb.core.connection import TIMEOUT, note_of, put_note
from dshdb.core.filters import Checked, Where
from dshdb.core.results import Hits, Results
from dshdb.shards import collection, delivery, spectral_tasks
from dshdb.shards.collection import Folders, Sharded
from dshdb.shards.delivery import StagedWrite
from dshdb.shards.runners import Client, Workers
from dshdb.spectra import Library, SpectralModel, Spectrum, SpectrumHit, Summary, write
from dshdb.spectra.analysing import Analysing
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions
from dshdb.spectra.engine.requests import SpectralOptions, group_hits, warn_of_queries
from dshdb.spectra.hit import about
from dshdb.spectra.identify.model import NOTE
from dshdb.spectra.ingest import apply, keys, overrides
from dshdb.spectra.io.read import DAMAGED, ReadStats, ShardStream, get_read_stats
from dshdb.spectra.library import candidates_in
from dshdb.spectra.metadata import compound
from dshdb.spectra.model import Parameters, parameters_of
from dshdb.spectra.pairwise.methods import JoiningSpectra
from dshdb.spectra.spectrum import as_spectrum, chunks, iter_spectra, query_ids
from dshdb.storage import ids as id_bytes


class ShardedLibrary(Sharded[Library, SpectrumHit, Spectrum], Analysing, JoiningSpectra):
    """The methods are those of `dshdb.spectra.Library`."""

    def _load_settings(self) -> None:
        document = self._common(lambda shard: parameters_of(shard.model).document())
        self._model = SpectralModel(Parameters.from_document(document))

    @property
    def model(self) -> SpectralModel:
        self._follow_model()
        return self._model

    def set_model(self, model: SpectralModel) -> None:
        """Replace the model in all shards. Until all have it, searches are refused."""
        self._each(partial(Library.set_model, model=model), writing=True)

    def _rounds(self, spectra: object, counted: list[int]) -> Iterator[dict[int, bytes]]:
        for chunk in chunks(iter_spectra(spectra)):
            counted.append(len(chunk))
            parts = self._split(id_bytes.decode(id_bytes.encode(map(keys.plain_id, chunk))))
            yield {number: spectral_tasks.pack([chunk[at] for at in places]) for number, places in parts.items()}

    def _apply(
        self, parcels: Mapping[int, StagedWrite], call: Callable[[Library, ShardStream], Summary], account: ReadStats
    ) -> Summary:
        """Each shard learns what the stream has seen, and the counts of that are added once."""
        told = account._replace(skipped=Counter({DAMAGED: account.skipped[DAMAGED]}))
        task = partial(spectral_tasks.put, call=call, account=told, remote=self._remote)
        work = {number: partial(delivery.run_staged, parcel=parcel, task=task) for number, parcel in parcels.items()}
        outcomes = self._run(work, writing=True).values()
        for message in dict.fromkeys(message for outcome in outcomes for message in outcome.warnings):
            warn(message)
        summary = sum((outcome.summary for outcome in outcomes), Summary())
        del summary.reasons[DAMAGED]
        summary.reasons += account.skipped
        return summary

    def _for_all(self, parcels: Mapping[int, StagedWrite]) -> dict[int, StagedWrite]:
        return {number: parcels.get(number, StagedWrite("")) for number in range(len(self._shards))}

    def _import(self, put: Callable[..., Summary], spectra: object, origin: str | None) -> Summary:
        origin = None if origin is None else overrides.check_origin(origin)
        with self._delivered(self._rounds(spectra, [])) as parcels:
            account = get_read_stats(spectra)
            return self._apply(
                self._for_all(parcels) if account.withdrawn else parcels, partial(put, origin=origin), account
            )

    def add(self, spectra: object, *, origin: str | None = None) -> Summary:
        return self._import(Library.add, spectra, origin)

    def upsert(self, spectra: object, *, origin: str | None = None) -> Summary:
        return self._import(Library.upsert, spectra, origin)

    def sync(self, spectra: object, origin: str, *, dry_run: bool = False, max_removed: float = 1.0) -> Summary:
        """Each shard commits on its own. Repeating a sync that failed in some completes it."""
        origin = overrides.check_origin(origin)
        max_removed = limits.check_float("max_removed", max_removed, 0, 1)
        counted: list[int] = []
        with self._delivered(self._rounds(spectra, counted), writing=not dry_run) as parcels:
            account = get_read_stats(spectra)._replace(elsewhere=sum(counted))
            apply.require_whole(account, sum(counted))
            if dry_run or max_removed < 1:
                summary = self._apply(
                    self._for_all(parcels), partial(Library.sync, origin=origin, dry_run=True), account
                )
                if dry_run:
                    return summary
                rows = (
                    self.count({overrides.ORIGIN: origin}) if self.count({overrides.ORIGIN: {"$exists": True}}) else 0
                )
                apply.require_few_removals(summary, origin, rows, max_removed)
            return self._apply(self._for_all(parcels), partial(Library.sync, origin=origin), account)

    def get(self, id: str) -> Spectrum:
        return self._on_owner(id, lambda shard: shard.get(id))

    def export(self, file: PathLike, where: Where | None = None) -> None:
        write(file, self.rows(where=where))

    def reclean(self) -> None:
        self._each(Library.reclean, writing=True)

    def search(
        self, spectrum: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Hits[SpectrumHit]:
        (hits,) = self.search_many([as_spectrum(spectrum)], k, threads=threads, **options)
        return hits

    def search_many(
        self, spectra: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Results[SpectrumHit]:
        given = list(iter_spectra(spectra))
        if self._remote:  # a worker's warning would not reach the user
            warn_of_queries(given, options.get("mode", "identity"))
        one_per = options.get("one_per")
        options["where"] = self._checked(options.get("where"))
        if isinstance(one_per, str) and one_per.lower() != compound.DEFAULT_FIELD:
            self._checked({one_per.lower(): None})
            options["where"] = Checked(options["where"] or {})
        search = partial(Library.search_many, spectra=given, k=k, threads=self._threads(threads), **options)
        group = None if one_per is None else partial(group_hits, one_per.lower())
        found = self._search(search, k, options.get("min_score") is not None, group)
        return Results(found, query_ids(given), about(given))

    def _spectra(self, where: Where | None) -> Iterator[Spectrum]:
        return self.rows(where=where)

    def _candidates(self, spectra: Sequence[Spectrum], options: IdentifyOptions) -> list[Candidates]:
        options = options._replace(where=self._checked(options.where), threads=self._threads(options.threads))
        return self._each_alike(partial(candidates_in, spectra=spectra, options=options))

    def _calibration(self) -> Document | None:
        document: Document | None = self._on_first_shard(partial(note_of, name=NOTE))
        return document

    def _keep_calibration(self, document: Document) -> None:
        self._on_first_shard(partial(put_note, name=NOTE, value=document, upgrade=True))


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

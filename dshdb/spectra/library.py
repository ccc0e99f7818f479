"""A library of spectra."""

from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, Unpack

from dshdb.base import limits
from dshdb.base.documents import Document
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.core import connection, maintenance
from dshdb.core.collection import Collection
from dshdb.core.connection import TIMEOUT, Kinds
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import Where
from dshdb.core.keeping import MetadataPatch
from dshdb.core.results import Hits, Results
from dshdb.core.transaction import Transaction
from dshdb.spectra import model as models
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.analysing import Analysing
from dshdb.spectra.engine import candidates
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.engine.requests import SpectralOptions, ask
from dshdb.spectra.engine.rows import RowReader, RowWriter
from dshdb.spectra.hit import SpectrumHit, about
from dshdb.spectra.identify.model import NOTE
from dshdb.spectra.ingest import apply, overrides
from dshdb.spectra.ingest.apply import Import
from dshdb.spectra.ingest.plan import Mode
from dshdb.spectra.ingest.report import Summary
from dshdb.spectra.io.read import get_read_stats
from dshdb.spectra.io.write import write
from dshdb.spectra.metadata import aliases
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.pairwise.methods import JoiningSpectra
from dshdb.spectra.spectrum import OWN_FIELDS, Spectrum, as_spectrum, chunks, iter_spectra, query_ids
from dshdb.storage.rows import Batch


class Library(Collection[SpectralCodec, SpectrumHit, Spectrum], Analysing, JoiningSpectra):
    """Spectra in a folder, with their original peaks and metadata."""

    _KINDS: ClassVar[Kinds] = {"spectra": SpectralCodec}
    _OTHER_KIND = "holds vectors, not spectra; open it with dshdb.open"
    _NUMBERS_IN_TEXT = True  # files give nearly all fields as text

    @classmethod
    def create(
        cls,
        path: PathLike,
        tolerance: str | None = None,
        *,
        model: SpectralModel | None = None,
        exist_ok: bool = False,
        timeout: float = TIMEOUT,
    ) -> "Library":
        """Make a library in a new or empty folder.

        `tolerance` is for fragments, such as "0.01 Da" or "20 ppm". It defaults to the model's, or else to 0.01 Da.
        Without a model, a shipped one that suits the tolerance is used. With `exist_ok`, a library that is there, or
        that another process is making, is opened; it must have the tolerance, if one is given.
        """
        if model is None:
            parameters = models.default(tolerances.of_fragments(tolerances.DEFAULT if tolerance is None else tolerance))
        elif tolerance is None:
            parameters = models.parameters_of(model)
        else:
            parameters = models.parameters_of(model).at(tolerances.of_fragments(tolerance))
        connection.initialise(path, codecs.new_settings(parameters), OWN_FIELDS, exist_ok=exist_ok, timeout=timeout)
        library = cls.open(path, timeout=timeout)
        if tolerance is not None and (found := library.model.tolerance) != str(parameters.encoding.tolerance):
            library.close()
            raise InputError(f"{path} exists with the tolerance {found}, not {tolerance}")
        return library

    @classmethod
    def open(
        cls, path: PathLike, *, readonly: bool = False, immutable: bool = False, timeout: float = TIMEOUT
    ) -> "Library":
        """Open a library. The arguments are those of `dshdb.open`."""
        return cls(path, readonly=readonly, immutable=immutable, timeout=timeout)

    @property
    def model(self) -> SpectralModel:
        return self._current_codec().model

    def _hit_type(self, codec: SpectralCodec) -> type[SpectrumHit]:
        return SpectrumHit

    def _decoded(self, codec: SpectralCodec, batch: Batch) -> Iterable[Spectrum]:
        return codecs.decode_spectra(batch)

    def _checked_change(self, change: MetadataPatch) -> MetadataPatch:
        return overrides.check_change(change)

    def _revised(self, transaction: Transaction, codec: SpectralCodec, batch: Batch, change: MetadataPatch) -> Batch:
        spectra = [overrides.apply(spectrum, change) for spectrum in codecs.decode_spectra(batch)]
        changed = dict.fromkeys([*change.set, *change.unset])
        same_peaks = {"precursor_mz", "charge", "ionization"}.isdisjoint([*changed, *aliases.find_keys(changed)])
        revised, _ = RowWriter(transaction, codec).pack(batch.ids, spectra, batch.records if same_peaks else None)
        return revised

    def add(self, spectra: object, *, origin: str | None = None) -> Summary:
        """Add one spectrum, a stream of them or another library's, all or none. `origin` becomes their field of that
        name.

        One that is there already with the same content is skipped. If another spectrum has its id, a title or scan
        id gets a hash appended, and any other id is an error.
        """
        return self._import(spectra, origin, Mode.ADD)

    def upsert(self, spectra: object, *, origin: str | None = None) -> Summary:
        """As `add`, but a spectrum replaces the stored one that has its id, and a deprecated record removes it. An
        unrelated spectrum that only has the same title stays."""
        return self._import(spectra, origin, Mode.UPSERT)

    def _import(self, spectra: object, origin: str | None, mode: Mode, max_removed: float = 1.0) -> Summary:
        origin = None if origin is None else overrides.check_origin(origin)
        with self._grouping() as transaction:
            job = Import(RowWriter(transaction, self._current_codec()), mode, origin)
            for chunk in chunks(iter_spectra(spectra)):
                with transaction.non_reentrant():
                    job.take(chunk)
            with transaction.non_reentrant():
                summary = job.finish(get_read_stats(spectra))
            if mode is Mode.SYNC:
                apply.require_few_removals(summary, origin or "", len(job.earlier), max_removed)
            return summary

    def sync(self, spectra: object, origin: str, *, dry_run: bool = False, max_removed: float = 1.0) -> Summary:
        """Make the rows of one origin equal to these spectra, in one commit. Corrections made by `update` stay.

        Rows without an origin are taken over if they are versions of the spectra. `dry_run` only reads, and says what
        would change. It is an error if more than the share `max_removed` of the origin's rows would go.
        """
        origin = overrides.check_origin(origin)
        max_removed = limits.check_float("max_removed", max_removed, 0, 1)
        if not dry_run:
            return self._import(spectra, origin, Mode.SYNC, max_removed)
        job = Import(RowReader(self._read), Mode.SYNC, origin)
        for chunk in chunks(iter_spectra(spectra)):
            job.take(chunk)
        return job.finish(get_read_stats(spectra))

    def get(self, id: str) -> Spectrum:
        """The spectrum as it was added. Raises KeyError if there is none with this id."""
        return self._row(id)

    def search(
        self,
        spectrum: object,
        k: int | None = None,
        *,
        mode: str = "identity",
        precursor_tolerance: str = "0.01 Da",
        rank_by: str = "likelihood",
        min_score: float | None = None,
        recall: float = 0.99,
        where: Where | None = None,
        any_ion_mode: bool = False,
        epsilon: float = 0.0,
        one_per: str | None = None,
        rt_tolerance: float | None = None,
        min_matched_peaks: int | None = None,
        match_charge: bool = False,
    ) -> Hits[SpectrumHit]:
        """The best spectra for a query. `k`, `min_score`, `recall`, `where` and `epsilon` are as for vectors.

        `mode` is "identity" (precursors within `precursor_tolerance`), "open", "neutral-loss" or "hybrid"; a query
        without a precursor is searched open, with a warning. `rank_by` is "likelihood", "entropy" or "cosine", and
        the last two are always exact. Opposite ion modes do not match unless `any_ion_mode` is set.

        The last four narrow the rows before the best are chosen: to the best with each value of the field `one_per`,
        to retention times within `rt_tolerance` seconds, to a least number of matched peaks, and to the query's
        charge. An unknown time or charge matches any.
        """
        asked = ask(
            k,
            mode=mode,
            precursor_tolerance=precursor_tolerance,
            rank_by=rank_by,
            min_score=min_score,
            recall=recall,
            where=where,
            any_ion_mode=any_ion_mode,
            epsilon=epsilon,
            one_per=one_per,
            rt_tolerance=rt_tolerance,
            min_matched_peaks=min_matched_peaks,
            match_charge=match_charge,
        )
        return self._search_one(asked.queries([as_spectrum(spectrum)]), asked.request)

    def search_many(
        self, spectra: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Results[SpectrumHit]:
        """`search` for each spectrum, with its options, on one snapshot. `threads` defaults to the number of cores."""
        asked = ask(k, **options)
        given = list(iter_spectra(spectra))
        return Results(self._search_many(asked.queries(given), asked.request, threads), query_ids(given), about(given))

    def explain(self, spectrum: object, k: int | None = None, **options: Unpack[SpectralOptions]) -> Explanation:
        """Search with the options of `search`, and report the route taken and the work done."""
        asked = ask(k, **options)
        return self._explain(asked.queries([as_spectrum(spectrum)]), asked.request)

    def evaluate(self, spectra: object, k: int | None = None, **options: Unpack[SpectralOptions]) -> Evaluation:
        """Measure recall and speed against an exact search, with the options of `search`."""
        asked = ask(k, **options)
        return self._evaluate(asked.queries(list(iter_spectra(spectra))), asked.request)

    def _spectra(self, where: Where | None) -> Iterator[Spectrum]:
        return self.rows(where=where)

    def _candidates(self, spectra: Sequence[Spectrum], options: IdentifyOptions) -> list[Candidates]:
        request = candidates.to_search(options).request
        reader, snapshot = self._read()
        with reader:
            reader.environment.overflow.expect(len(spectra))
            search = self._prepared(reader, snapshot, request)
            return [candidates.find_candidates(reader, search, self._codec(reader), spectra, options)]

    def _calibration(self) -> Document | None:
        document: Document | None = connection.note_of(self, NOTE)
        return document

    def _keep_calibration(self, document: Document) -> None:
        connection.put_note(self, NOTE, document, upgrade=True)

    def set_model(self, model: SpectralModel) -> None:
        """Replace the model, and with it the tolerance. This compacts, and builds the index from the original peaks."""
        parameters = models.parameters_of(model)
        with self._maintaining("set_model") as (writer, old):
            codec = self._new_codec(codecs.new_settings(parameters, old.cleaning))
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

    def reclean(self) -> None:
        """Clean the original peaks anew, as this release does. A library keeps its cleaning until then."""
        with self._maintaining("reclean") as (writer, old):
            codec = self._new_codec(codecs.new_settings(old.parameters))
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

    def export(self, file: PathLike, where: Where | None = None) -> None:
        """Write all spectra, or those that match, as MGF or MSP, by the file's ending, which .gz may follow."""
        write(file, self.rows(where=where))


def candidates_in(library: Library, spectra: Sequence[Spectrum], options: IdentifyOptions) -> Candidates:
    return library._candidates(spectra, options)[0]

"""What a library and its sharded form both do with their spectra, beyond searching them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Unpack

from dshdb.base.documents import Document
from dshdb.base.errors import InputError
from dshdb.core.codec import Settings
from dshdb.core.filters import Where
from dshdb.core.results import Results
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions, merge_by_compound
from dshdb.spectra.engine.requests import SpectralOptions
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.identify import calibrate, model, run, training_set
from dshdb.spectra.identify.calibrate import Calibration
from dshdb.spectra.identify.result import Identifications
from dshdb.spectra.spectrum import Spectrum, iter_spectra


class Analysing:
    if TYPE_CHECKING:

        def count(self, where: Where | None = None) -> int: ...

        def search_many(
            self,
            spectra: object,
            k: int | None = None,
            *,
            threads: int | None = None,
            **options: Unpack[SpectralOptions],
        ) -> Results[SpectrumHit]: ...

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _spectra(self, where: Where | None) -> Iterator[Spectrum]:
        raise NotImplementedError

    def _candidates(self, spectra: Sequence[Spectrum], options: IdentifyOptions) -> list[Candidates]:
        raise NotImplementedError

    def _calibration(self) -> Document | None:
        raise NotImplementedError

    def _keep_calibration(self, document: Document) -> None:
        raise NotImplementedError

    def _by_compound(self, spectra: Sequence[Spectrum], options: IdentifyOptions) -> Candidates:
        return merge_by_compound(self._candidates(spectra, options), options)

    def identify(
        self,
        spectra: object,
        *,
        precursor_tolerance: str = "0.01 Da",
        rt_tolerance: float | None = None,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Identifications:
        """Give each query its likeliest compound and the alternatives, with two probabilities and their q-values.

        `match_probability` is that the query is this compound or an isomer, and `probability` that it is this very
        one. Give all queries of a sample at once, since they show how many of its compounds the library has. Where the
        calibration does not apply, there is a warning. Decoys are never identified.
        """
        queries = list(iter_spectra(spectra))
        calibration = model.load_model(self._calibration())
        options = IdentifyOptions(precursor_tolerance, calibration.group_by, rt_tolerance, where, threads)
        size = self.count(where)

        def first_hits(scans: Sequence[Spectrum], window: str) -> Results[SpectrumHit]:
            return self.search_many(
                scans, 1, threads=threads, rank_by="entropy", precursor_tolerance=window, where=where
            )

        return Identifications(
            run.identify(self._by_compound, first_hits, queries, options, calibration, self._settings(), size)
        )

    def calibrate(
        self, group_by: str = "inchikey", across: str | None = None, *, precursor_tolerance: str = "0.01 Da"
    ) -> Calibration:
        """Learn the probabilities of `identify` from the library's replicates, and keep the result with it.

        Spectra that share the field `group_by` are of one compound. With `across`, such as the laboratory, a spectrum
        is matched only with those that differ in that field. Returns how well it holds on spectra that were left out.
        """
        if not isinstance(group_by, str) or not isinstance(across, str | None):
            raise InputError("group_by and across must be the names of fields")
        settings = self._settings()
        options = IdentifyOptions(precursor_tolerance, group_by.lower(), holdout_field=(across or "").lower())
        weight = settings["model"]["precursor_weight"]
        data = training_set.build_training_set(self._by_compound, self._spectra(None), self.count(), options, weight)
        result = calibrate.cross_validate(data, options, settings, model.load_default())
        self._keep_calibration(calibrate.train_model(data, options, settings, model.load_default()).to_document())
        return result

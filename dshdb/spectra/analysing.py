"""What a library and its sharded form both do with their spectra, beyond searching them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from dshdb.base.documents import Document
from dshdb.base.errors import InputError
from dshdb.core.codec import Settings
from dshdb.core.filters import Where
from dshdb.spectra.identifying import calibration, outcome
from dshdb.spectra.identifying.calibration import Calibration
from dshdb.spectra.identifying.evidence import Evidence, Question, with_namesakes_joined
from dshdb.spectra.identifying.identifications import Identifications
from dshdb.spectra.spectrum import Spectrum, spectra_in


class Analysing:
    if TYPE_CHECKING:

        def __len__(self) -> int: ...

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _spectra(self, where: Where | None) -> Iterator[Spectrum]:
        raise NotImplementedError

    def _evidence(self, spectra: Sequence[Spectrum], question: Question) -> Evidence:
        raise NotImplementedError

    def _calibration(self) -> Document | None:
        raise NotImplementedError

    def _keep_calibration(self, document: Document) -> None:
        raise NotImplementedError

    def _by_compound(self, spectra: Sequence[Spectrum], question: Question) -> Evidence:
        return with_namesakes_joined(self._evidence(spectra, question), question.group_by)

    def identify(
        self,
        spectra: object,
        *,
        precursor_tolerance: str = "0.01 Da",
        rt_tolerance: float | None = None,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Identifications:
        """For each query: its likeliest compound, the probability that this is right, a q-value and the alternatives.

        Give all queries of a sample at once, since they show how many of its compounds the library has. Where the
        calibration does not apply, there is a warning. Decoys are never identified.
        """
        queries = list(spectra_in(spectra))
        calibrator = calibration.in_force(self._calibration())
        evidence = self._by_compound(
            queries, Question(precursor_tolerance, calibrator.group_by, rt_tolerance, where, threads)
        )
        return Identifications(
            outcome.outcome_of(queries, evidence, calibrator, self._settings(), len(self), precursor_tolerance)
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
        question = Question(precursor_tolerance, group_by.lower(), apart_by=(across or "").lower())
        weight = settings["model"]["precursor_weight"]
        trial = calibration.trial_of(self._by_compound, self._spectra(None), len(self), question, weight)
        calibrator, result = calibration.learned(trial, question, settings, calibration.shipped().network)
        self._keep_calibration(calibrator.document())
        return result

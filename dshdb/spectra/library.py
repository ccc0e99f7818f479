"""A library of spectra."""

import functools
import warnings
from collections.abc import Sequence
from itertools import chain
from typing import ClassVar, NamedTuple, Unpack

import numpy as np

from dshdb.base import limits
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.core import collection, maintenance, searching
from dshdb.core.collection import TIMEOUT, Collection, Kinds, Queries
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import UNLESS, Condition, Where
from dshdb.core.results import Hits, Results
from dshdb.core.searching import Request
from dshdb.index.sparse.layout import BY_ENTROPY, BY_PRODUCT, BY_TABLE, Vectors
from dshdb.spectra import codec as codecs
from dshdb.spectra import importing
from dshdb.spectra import model as models
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.codec import SpectralCodec
from dshdb.spectra.formats import writing
from dshdb.spectra.formats.reading import Reading
from dshdb.spectra.handle import SpectralOptions
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.importing import Summary
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.spectrum import OWN_FIELDS, Spectrum, as_spectrum
from dshdb.spectra.tolerance import Tolerance

_MEASURES = {"likelihood": BY_TABLE, "entropy": BY_ENTROPY, "cosine": BY_PRODUCT}
# A query picks the filter that leaves out the opposite ion mode.
_VARIANTS = {None: 0, "positive": 1, "negative": 2}
_MODE_FILTERS = ((), *((Condition("ion_mode", UNLESS, (("text", mode),)),) for mode in ("negative", "positive")))


def warn_of_missing_precursors(spectra: Sequence[Spectrum], mode: str) -> None:
    if mode != "open" and any(spectrum.precursor_mz is None for spectrum in spectra):
        warnings.warn(f"queries without a precursor m/z are searched in open mode, not {mode}", stacklevel=4)


class _Asked(NamedTuple):
    request: Request
    mode: str
    window: Tolerance

    def queries(self, spectra: Sequence[Spectrum]) -> Queries[SpectralCodec]:
        warn_of_missing_precursors(spectra, self.mode)
        if len(self.request.variants) > 1:
            variants = np.array([_VARIANTS[spectrum.ion_mode] for spectrum in spectra], np.int64)
        else:
            variants = np.zeros(len(spectra), np.int64)

        def encode(codec: SpectralCodec, first: int, end: int) -> Vectors:
            return codec.queries(spectra[first:end], variants[first:end], self.mode, self.window)

        return Queries(len(spectra), len(spectra), encode)


@functools.lru_cache(256)
def _for_spectra(request: Request, mode: str, precursor_tolerance: str, rank_by: str, any_ion_mode: bool) -> _Asked:
    for name, value, choices in (("mode", mode, codecs.CHANNELS), ("rank_by", rank_by, _MEASURES)):
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    options = request.options
    if rank_by != "likelihood":
        options = options._replace(measure=_MEASURES[rank_by], recall=1.0)
    variants = tuple(request.variants[0] + extra for extra in _MODE_FILTERS[: 1 if any_ion_mode else None])
    return _Asked(
        request._replace(options=options, variants=variants), mode, tolerances.of_precursors(precursor_tolerance)
    )


def _ask(
    k: int | None,
    *,
    mode: str = "identity",
    precursor_tolerance: str = "0.01 Da",
    rank_by: str = "likelihood",
    min_score: float | None = None,
    recall: float = 0.99,
    where: Where | None = None,
    any_ion_mode: bool = False,
    epsilon: float = 0.0,
) -> _Asked:
    request = searching.request(k, min_score, recall, where, epsilon)
    return _for_spectra(request, str(mode), str(precursor_tolerance), str(rank_by), bool(any_ion_mode))


class Library(Collection[SpectralCodec, SpectrumHit]):
    """Spectra in a folder, with their original peaks and metadata."""

    _KINDS: ClassVar[Kinds] = {"spectra": SpectralCodec}
    _OTHER_KIND = "holds vectors, not spectra; open it with dshdb.open"
    _HIT = SpectrumHit

    @classmethod
    def create(
        cls,
        path: PathLike,
        tolerance: str | None = None,
        *,
        model: SpectralModel | None = None,
        timeout: float = TIMEOUT,
    ) -> "Library":
        """Make a library in a new or empty folder.

        `tolerance` is for fragments, such as "0.01 Da" or "20 ppm". It defaults to the model's, or else to 0.01 Da.
        Without a model, a shipped one that suits the tolerance is used.
        """
        timeout = limits.real("timeout", timeout, 0)
        if model is None:
            parameters = models.default(tolerances.of_fragments(tolerances.DEFAULT if tolerance is None else tolerance))
        elif tolerance is None:
            parameters = models.parameters_of(model)
        else:
            parameters = models.parameters_of(model).at(tolerances.of_fragments(tolerance))
        collection.initialise(path, codecs.new_settings(parameters), OWN_FIELDS)
        return cls.open(path, timeout=timeout)

    @classmethod
    def open(
        cls, path: PathLike, *, readonly: bool = False, immutable: bool = False, timeout: float = TIMEOUT
    ) -> "Library":
        """Open a library. The arguments are those of `dshdb.open`."""
        return cls(path, readonly=readonly, immutable=immutable, timeout=timeout)

    @property
    def model(self) -> SpectralModel:
        return self._current_codec().model

    def add(self, spectra: object) -> Summary:
        """Add one spectrum or a stream of them, all or none.

        One that is there already with the same content is skipped. If another spectrum has its id, a title or scan
        id gets a hash appended, and any other id is an error.
        """
        return self._import(spectra, replace=False)

    def upsert(self, spectra: object) -> Summary:
        """As `add`, but a spectrum replaces the stored one that has its id."""
        return self._import(spectra, replace=True)

    def _import(self, spectra: object, *, replace: bool) -> Summary:
        with self._grouping() as transaction:
            job = importing.Import(transaction, self._current_codec(), replace=replace)
            for chunk in importing.chunks(importing.spectra_in(spectra)):
                with transaction.undisturbed():
                    job.add(chunk)
        if isinstance(spectra, Reading):
            job.summary.reasons.update(spectra.skipped)
        return job.summary

    def get(self, id: str) -> Spectrum:
        """The spectrum as it was added. Raises KeyError if there is none with this id."""
        _, row = self._row(id)
        (spectrum,) = codecs.spectra_of(row)
        return spectrum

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
    ) -> Hits[SpectrumHit]:
        """The best spectra for a query. `k`, `min_score`, `recall`, `where` and `epsilon` are as for vectors.

        `mode` is "identity" (precursors within `precursor_tolerance`), "open", "neutral-loss" or "hybrid"; a query
        without a precursor is searched open, with a warning. `rank_by` is "likelihood", "entropy" or "cosine", and
        the last two are always exact. Opposite ion modes do not match unless `any_ion_mode` is set.
        """
        asked = _ask(
            k,
            mode=mode,
            precursor_tolerance=precursor_tolerance,
            rank_by=rank_by,
            min_score=min_score,
            recall=recall,
            where=where,
            any_ion_mode=any_ion_mode,
            epsilon=epsilon,
        )
        return self._search_one(asked.queries([as_spectrum(spectrum)]), asked.request)

    def search_many(
        self, spectra: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Results[SpectrumHit]:
        """`search` for each spectrum, with its options, on one snapshot. `threads` defaults to the number of cores."""
        asked = _ask(k, **options)
        given = list(importing.spectra_in(spectra))
        return Results(self._search_many(asked.queries(given), asked.request, threads), importing.query_ids(given))

    def explain(self, spectrum: object, k: int | None = None, **options: Unpack[SpectralOptions]) -> Explanation:
        """Search with the options of `search`, and report the route taken and the work done."""
        asked = _ask(k, **options)
        return self._explain(asked.queries([as_spectrum(spectrum)]), asked.request)

    def evaluate(self, spectra: object, k: int | None = None, **options: Unpack[SpectralOptions]) -> Evaluation:
        """Measure recall and speed against an exact search, with the options of `search`."""
        asked = _ask(k, **options)
        return self._evaluate(asked.queries(list(importing.spectra_in(spectra))), asked.request)

    def set_model(self, model: SpectralModel) -> None:
        """Replace the model, and with it the tolerance. This compacts, and builds the index from the original peaks."""
        codec = self._new_codec(codecs.new_settings(models.parameters_of(model)))
        with self._maintaining("set_model") as (writer, _):
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

    def export(self, file: PathLike) -> None:
        """Write all spectra as MGF or MSP, by the file's ending, which may be followed by .gz."""
        reader, snapshot = self._read()
        with reader:
            writing.write(file, chain.from_iterable(map(codecs.spectra_of, snapshot.batches(reader))))

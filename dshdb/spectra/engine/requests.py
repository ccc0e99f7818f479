"""The options of a spectral search: checked, and turned into what the core and the kernels need."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.base.metadata import Metadata
from dshdb.core import filters, search
from dshdb.core.collection import Queries
from dshdb.core.docvalues import NO_TAG
from dshdb.core.filters import Where
from dshdb.core.handle import SearchOptions
from dshdb.core.search import SearchRequest
from dshdb.index.sparse.layout import BY_COSINE, BY_ENTROPY, BY_TABLE, Vectors
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine import tags
from dshdb.spectra.engine.codec import SpectralCodec, is_bounded
from dshdb.spectra.metadata import compound, levels
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.tolerance import Tolerance

_ISOTOPES = 5  # Da above a precursor
_MEASURES = {"likelihood": BY_TABLE, "entropy": BY_ENTROPY, "cosine": BY_COSINE}
# A query picks the filter that leaves out the opposite ion mode.
VARIANTS = {None: 0, "positive": 1, "negative": 2}
MODE_FILTERS = ((), filters.unless("ion_mode", "negative"), filters.unless("ion_mode", "positive"))


class SpectralOptions(SearchOptions, total=False):
    mode: str
    precursor_tolerance: str
    rank_by: str
    any_ion_mode: bool
    one_per: str | None
    rt_tolerance: float | None
    min_matched_peaks: int | None
    match_charge: bool


def group_hits(field: str, hits: list[Metadata], queries: Array) -> Array:
    """Return a label for each hit, as `one_per` groups them."""
    if field == compound.DEFAULT_FIELD:
        return compound.group_identities(compound.stack_identities(hits), queries)
    return np.array([compound.label(hit.get(field)) for hit in hits])


def _loses_most(spectrum: Spectrum) -> bool:
    """Whether cleaning drops most of the intensity, much of it above the precursor, where no fragment can be."""
    precursor = spectrum.precursor_mz
    if not (precursor and spectrum.charge in (1, -1) and len(spectrum.mz) and spectrum.mz[-1] > precursor + _ISOTOPES):
        return False
    above, dropped = (spectrum.intensity[spectrum.mz > precursor + gap].sum() for gap in (_ISOTOPES, -1))
    total = spectrum.intensity.sum()
    return bool(above > 0.2 * total and dropped > 0.5 * total) and not levels.is_electron_ionized(spectrum.metadata)


def warn_of_queries(spectra: Sequence[Spectrum], mode: str) -> None:
    sample = spectra[:: len(spectra) // 20 + 1]
    if 2 * sum(map(_loses_most, sample)) >= max(len(sample), 1):
        warn(
            "cleaning drops most of the queries' intensity, which lies at or above their precursors; for GC-EI "
            'spectra, read them with ionization="EI" (--ionization EI)'
        )
    if mode != "open" and any(spectrum.precursor_mz is None for spectrum in spectra):
        warn(f"queries without a precursor m/z are searched in open mode, not {mode}")


class SpectralRequest(NamedTuple):
    request: SearchRequest
    mode: str
    window: Tolerance

    def encoded(self, codec: SpectralCodec, spectra: Sequence[Spectrum]) -> Vectors:
        by_mode = len(self.request.variants) > 1
        variants = np.array([VARIANTS[spectrum.ion_mode] if by_mode else 0 for spectrum in spectra], np.int64)
        vectors = codec.queries(spectra, variants, self.mode, self.window)
        if self.request.tags:
            vectors.heads["point"] = [tags.to_number(spectrum.metadata.get("retention_time")) for spectrum in spectra]
            vectors.heads["kind"] = [abs(tags.to_number(spectrum.charge)) for spectrum in spectra]
        return vectors

    def queries(self, spectra: Sequence[Spectrum]) -> Queries[SpectralCodec]:
        warn_of_queries(spectra, self.mode)
        return Queries(len(spectra), len(spectra), lambda codec, first, end: self.encoded(codec, spectra[first:end]))


@functools.lru_cache(256)
def _for_spectra(
    request: SearchRequest, mode: str, precursor_tolerance: str, rank_by: str, any_ion_mode: bool
) -> SpectralRequest:
    for name, value, choices in (("mode", mode, codecs.CHANNELS), ("rank_by", rank_by, _MEASURES)):
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    window = tolerances.of_precursors(precursor_tolerance)
    options = request.options._replace(by_precursor=is_bounded(mode, window))
    if rank_by != "likelihood":
        options = options._replace(measure=_MEASURES[rank_by], recall=1.0)
    variants = tuple(request.variants[0] + extra for extra in MODE_FILTERS[: 1 if any_ion_mode else None])
    return SpectralRequest(request._replace(options=options, variants=variants), mode, window)


def _add_predicates(
    request: SearchRequest,
    one_per: str | None,
    rt_tolerance: float | None,
    min_matched_peaks: int | None,
    match_charge: bool,
) -> SearchRequest:
    if not isinstance(one_per, str | None):
        raise InputError(f'one_per must name a field, such as "inchikey", not {one_per!r}')
    options = request.options._replace(
        grouped=one_per is not None,
        reach=math.inf if rt_tolerance is None else limits.check_float("rt_tolerance", rt_tolerance, 0),
        same_kind=bool(match_charge),
        least_pairs=limits.check_int("min_matched_peaks", min_matched_peaks or 0, 0, limits.PEAKS),
    )
    group = NO_TAG if one_per is None else tags.tag_values(one_per.lower())
    return request._replace(
        options=options,
        tags=(group, NO_TAG if rt_tolerance is None else tags.TIME, tags.CHARGE if match_charge else NO_TAG),
        needed=() if group.field in ("", compound.DEFAULT_FIELD) else filters.parse({group.field: None}),
    )


def ask(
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
    one_per: str | None = None,
    rt_tolerance: float | None = None,
    min_matched_peaks: int | None = None,
    match_charge: bool = False,
) -> SpectralRequest:
    request = search.make_request(k, min_score, recall, where, epsilon, numbers_in_text=True)
    if one_per is not None or rt_tolerance is not None or min_matched_peaks or match_charge:
        request = _add_predicates(request, one_per, rt_tolerance, min_matched_peaks, match_charge)
        if isinstance(where, filters.Checked):
            request = request._replace(needed=())
    if (
        mode == "hybrid"
        and precursor_tolerance != "0.01 Da"
        and not is_bounded(mode, tolerances.of_precursors(precursor_tolerance))
    ):
        warn(f"a hybrid search ignores a precursor_tolerance under {codecs.LEAST_SHIFT} Da")
    return _for_spectra(request, str(mode), str(precursor_tolerance), str(rank_by), bool(any_ion_mode))

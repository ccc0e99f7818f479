"""The options of a search among spectra, and how it encodes its queries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dshdb.base import forks, limits
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.core import filters
from dshdb.core.docvalues import NO_TAG, Tag
from dshdb.core.options import CommonKeywords, RecallKeywords, SearchOptions
from dshdb.core.results import Grouper
from dshdb.core.search import SearchRequest
from dshdb.index.engine import POINT
from dshdb.index.sparse.layout import BY_COSINE, BY_ENTROPY, BY_TABLE, Vectors
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine import tags
from dshdb.spectra.engine.codec import CHANNELS, SpectralCodec, is_bounded
from dshdb.spectra.engine.tags import TIME
from dshdb.spectra.metadata import compound, implied
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum, require_time_units
from dshdb.spectra.tolerance import Tolerance

_ISOTOPES = 5  # Da above a precursor
MEASURES = {"likelihood": BY_TABLE, "entropy": BY_ENTROPY, "cosine": BY_COSINE}
# A query picks the filter that leaves out the opposite ion mode.
VARIANTS = {None: 0, "positive": 1, "negative": 2}
MODE_FILTERS = ((), filters.unless("ion_mode", "negative"), filters.unless("ion_mode", "positive"))


def group_hits(field: str, hits: list[Metadata], queries: Array) -> Array:
    """Return a label for each hit, as `one_per` groups them."""
    if field == compound.DEFAULT_FIELD:
        return compound.label_compounds(hits, scopes=queries)
    return np.array([compound.label(hit.get(field)) for hit in hits])


def _loses_most(spectrum: Spectrum) -> bool:
    """Tell whether cleaning drops most intensity, much of it above the precursor, where no fragment can be."""
    precursor = spectrum.precursor_mz
    if not (
        precursor and spectrum.charge in (1, -1) and len(spectrum.mz) and spectrum.mz.item(-1) > precursor + _ISOTOPES
    ):
        return False
    mz, intensity, total = spectrum.mz, spectrum.intensity, np.add.reduce(spectrum.intensity)
    if np.add.reduce(intensity[mz > precursor + _ISOTOPES]) <= 0.2 * total:
        return False
    return intensity[mz > precursor - 1].sum() > 0.5 * total and not implied.is_electron_ionized(spectrum.metadata)


def list_query_warnings(spectra: Sequence[Spectrum], mode: str, window: Tolerance) -> list[str]:
    """These are for a library of MS2 spectra."""
    found = []
    if mode == "hybrid" and not is_bounded(mode, window) and str(window) != tolerances.DEFAULT:
        found.append(f"a hybrid search ignores a precursor_tolerance under {codecs.LEAST_SHIFT} Da")
    sample = spectra if len(spectra) < 20 else spectra[:: len(spectra) // 20 + 1]
    if sample and 2 * sum(map(_loses_most, sample)) >= len(sample):
        found.append(
            "cleaning drops most of the queries' intensity, which lies at or above their precursors; for GC-EI "
            'spectra, read them with ionization="EI" (--ionization EI)'
        )
    if mode != "open" and None in [spectrum.precursor_mz for spectrum in spectra]:
        found.append(f"queries without a precursor m/z are searched in open mode, not {mode}")
    return found


class SpectralRequest(NamedTuple):
    request: SearchRequest
    mode: str
    window: Tolerance

    def encode(self, codec: SpectralCodec, spectra: Sequence[Spectrum]) -> Vectors:
        by_mode = len(self.request.variants) > 1
        variants = np.array([VARIANTS[spectrum.ion_mode] if by_mode else 0 for spectrum in spectra], np.int64)
        vectors = codec.queries(spectra, variants, self.mode, self.window)
        if TIME in self.request.tags:
            require_time_units(spectra, "a query")
        if self.request.tags:
            field = self.request.tags[POINT].field
            vectors.heads["point"] = [to_number(one.metadata.get(field)) for one in spectra] if field else math.nan
            vectors.heads["kind"] = [abs(to_number(spectrum.charge)) for spectrum in spectra]
        return vectors


class SpectralQueries:
    chunk = 1 << 20

    def __init__(self, spectra: Sequence[Spectrum], request: SpectralRequest) -> None:
        self._spectra = spectra
        self._request = request

    def __len__(self) -> int:
        return len(self._spectra)

    def encode(self, codec: SpectralCodec, first: int, end: int) -> Vectors:
        return self._request.encode(codec, self._spectra[first:end])

    def check(self, codec: SpectralCodec, first: int, end: int) -> None:
        """A Spectrum has been checked."""


Measure = Literal["likelihood", "entropy", "cosine"]


class MatchKeywords(CommonKeywords, total=False):
    mode: Literal["identity", "open", "neutral-loss", "hybrid"]
    precursor_tolerance: str
    any_ion_mode: bool
    rt_tolerance: float | None
    min_matched_peaks: int | None
    match_charge: bool
    ri_tolerance: float | None


class SpectralPairing(MatchKeywords, RecallKeywords, total=False):
    rank_by: Measure


class SpectralSearch(SpectralPairing, total=False):
    min_score: float | None
    one_per: str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralOptions(SearchOptions):
    mode: str = "identity"  # or "open", "neutral-loss" or "hybrid"
    precursor_tolerance: str = tolerances.DEFAULT
    rank_by: str = "likelihood"  # or "entropy" or "cosine"
    any_ion_mode: bool = False  # whether spectra of opposite ion modes may match
    one_per: str | None = None  # a field; only the best hit with each of its values is given
    rt_tolerance: float | None = None  # in seconds
    min_matched_peaks: int | None = None
    match_charge: bool = False
    ri_tolerance: float | None = None  # how far retention indices may differ

    @forks.cached_property
    def window(self) -> tolerances.Tolerance:
        return tolerances.of_precursors(str(self.precursor_tolerance))

    @property
    def point(self) -> Tag:
        """The field that must lie in a window around the query's."""
        return tags.INDEX if self.ri_tolerance is not None else NO_TAG if self.rt_tolerance is None else tags.TIME

    def get_required_fields(self) -> list[str]:
        field = (self.one_per or "").lower()
        return [] if field in ("", compound.DEFAULT_FIELD) else [field]

    def get_grouper(self) -> Grouper | None:
        return None if self.one_per is None else partial(group_hits, self.one_per.lower())

    def build_request(self) -> SearchRequest:
        for name, value, choices in (("mode", self.mode, CHANNELS), ("rank_by", self.rank_by, MEASURES)):
            if str(value) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        request = super().build_request()
        options = request.options._replace(by_precursor=is_bounded(self.mode, self.window))
        if self.rank_by != "likelihood":
            options = options._replace(measure=MEASURES[self.rank_by], recall=1.0)
        request = request._replace(options=options, variants=MODE_FILTERS[: 1 if self.any_ion_mode else None])
        if self.one_per is None and self.point is NO_TAG and not (self.min_matched_peaks or self.match_charge):
            return request
        return self._add_predicates(request)

    def _add_predicates(self, request: SearchRequest) -> SearchRequest:
        if not isinstance(self.one_per, str | None):
            raise InputError(f'one_per must name a field, such as "inchikey", not {self.one_per!r}')
        if self.rt_tolerance is not None and self.ri_tolerance is not None:
            raise InputError("give rt_tolerance or ri_tolerance, not both")
        name, reach = (
            ("ri_tolerance", self.ri_tolerance) if self.point is tags.INDEX else ("rt_tolerance", self.rt_tolerance)
        )
        options = request.options._replace(
            grouped=self.one_per is not None,
            reach=math.inf if reach is None else limits.check_float(name, reach, 0),
            same_kind=bool(self.match_charge),
            least_pairs=limits.check_int("min_matched_peaks", self.min_matched_peaks or 0, 0, limits.PEAKS),
        )
        group = NO_TAG if self.one_per is None else tags.tag_values(self.one_per.lower())
        columns = group, self.point, tags.CHARGE if self.match_charge else NO_TAG
        needed = filters.parse(dict.fromkeys(self.get_required_fields()))
        return request._replace(options=options, tags=columns, needed=needed)

    @forks.cached_property
    def encoder(self) -> SpectralRequest:
        return SpectralRequest(self.unfiltered, self.mode, self.window)

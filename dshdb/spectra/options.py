"""The options of a search among spectra."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

from dshdb.base import forks, limits
from dshdb.base.errors import InputError
from dshdb.core import filters
from dshdb.core.docvalues import NO_TAG, Tag
from dshdb.core.options import CommonKeywords, RecallKeywords, SearchOptions
from dshdb.core.results import Grouper
from dshdb.core.search import SearchRequest
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine import tags
from dshdb.spectra.engine.codec import CHANNELS, is_bounded
from dshdb.spectra.engine.requests import MEASURES, MODE_FILTERS, SpectralRequest, group_hits
from dshdb.spectra.metadata import compound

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

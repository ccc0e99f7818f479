"""The options of a search among vectors."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from dshdb.base import limits
from dshdb.base.errors import InputError
from dshdb.core.backend import Ids
from dshdb.core.filters import Among
from dshdb.core.options import RecallKeywords, SearchOptions
from dshdb.core.search import SearchRequest
from dshdb.storage import ids as id_bytes
from dshdb.vectors.codec import METRICS

_NOT_FOR_DISTANCES = "max_distance is for a database without a model, and takes the place of min_score"


class VectorPairing(RecallKeywords, total=False):
    max_distance: float | None


class VectorSearch(VectorPairing, total=False):
    min_score: float | None
    ids: Ids | None


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorOptions(SearchOptions):
    max_distance: float | None = None  # the threshold of a database without a model
    ids: Ids | None = None  # search only among these; those that do not exist are passed over

    SELECTING: ClassVar[frozenset[str]] = frozenset({"where", "ids"})

    def to_sendable(self) -> Self:
        return self if self.ids is None else replace(self, ids=id_bytes.decode(id_bytes.encode(self.ids)))

    def get_least_score(self) -> float | None:
        if self.max_distance is None:
            return self.min_score
        if self.min_score is not None:
            raise InputError(_NOT_FOR_DISTANCES)
        return -limits.check_float("max_distance", self.max_distance)

    def convert_threshold(self, metric: str | None) -> float:
        """Return the least score that these options ask for under a metric, or with a model if that is None."""
        least = self.unfiltered.min_score
        if metric is None:
            if self.max_distance is not None:
                raise InputError(_NOT_FOR_DISTANCES)
            return least
        _, best_score, score_at_zero, title = METRICS[metric]
        if self.max_distance is None:
            if least > best_score == 0:
                raise InputError(
                    f"no row can score {least:g}, since a score here is minus the {title} distance; give "
                    "max_distance (--max-distance)"
                )
            if least > best_score:
                raise InputError(f"no row can score {least:g}, since a {title} score is at most {best_score}")
            return least
        if metric == "hamming":
            limits.check_int("max_distance", int(-least) if least.is_integer() else -least, 0, limits.DENSE_LENGTH)
        elif score_at_zero + least > best_score:
            raise InputError(f"max_distance must be at least 0, not {self.max_distance!r}")
        # A hit's own distance must pass as a threshold, though 1 - (1 - score) may round to more than the score.
        margin = math.ulp(least) / 2 if score_at_zero and math.isfinite(least) else 0
        return score_at_zero + least - margin

    def to_request(self, numbers_in_text: bool) -> SearchRequest:
        request = super().to_request(numbers_in_text)
        if self.ids is None:
            return request
        return request._replace(variants=((*request.variants[0], Among.of(id_bytes.encode(self.ids))),))

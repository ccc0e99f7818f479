"""The options of a search among vectors."""

from dataclasses import dataclass
from numbers import Real

from dshdb.base import limits
from dshdb.base.errors import InputError
from dshdb.core.options import SearchOptions

_NOT_FOR_DISTANCES = "max_distance is for a database without a model, and takes the place of min_score"


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorOptions(SearchOptions):
    max_distance: int | None = None  # the threshold of a database without a model

    def get_least_score(self) -> float | None:
        if self.max_distance is None:
            return self.min_score
        if self.min_score is not None:
            raise InputError(_NOT_FOR_DISTANCES)
        return -limits.check_int("max_distance", self.max_distance, 0, limits.DENSE_LENGTH)

    def check_threshold(self, *, has_model: bool) -> None:
        if has_model and self.max_distance is not None:
            raise InputError(_NOT_FOR_DISTANCES)
        if not has_model and isinstance(self.min_score, Real) and self.min_score > 0:
            raise InputError(
                f"no row can score {self.min_score:g}, since a score here is minus the Hamming distance; give "
                "max_distance (--max-distance)"
            )

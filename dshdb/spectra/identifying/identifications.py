"""What `identify` returns."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, overload

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.base.output import PathLike
from dshdb.base.sheets import Line
from dshdb.core import results
from dshdb.spectra.hit import QUERY_COLUMNS, SpectrumHit, query_cells
from dshdb.spectra.identifying.outcome import Outcome
from dshdb.spectra.spectrum import Spectrum
from dshdb.theory.weights import SCALE

if TYPE_CHECKING:
    from pandas import DataFrame

_SCORES = ("score", "entropy", "cosine", "matched_peaks", "precursor_difference")
_OF_THE_HIT = ("inchikey", "smiles", "formula", "adduct", "precursor_mz")
_QUERY_FILE, *_OF_THE_QUERY = QUERY_COLUMNS
COLUMNS = (
    *(_QUERY_FILE, "query_id", *_OF_THE_QUERY),
    *("id", "name", "probability", "q_value", *_SCORES, *_OF_THE_HIT),
    *("alternative_id", "alternative_name", "alternative_probability", "caveats"),
)


class CompoundHit(SpectrumHit):
    """A compound's best spectrum, with the `probability` that the query is that compound."""

    __slots__ = ("probability",)
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "probability", *_SCORES)

    probability: float


@dataclass(frozen=True)
class Identification:
    """A query without a candidate has no `hit`, the probability 0 and the q-value 1. `alternatives` are the other
    compounds with its precursor, likeliest first."""

    query: Spectrum
    hit: CompoundHit | None
    probability: float
    q_value: float
    alternatives: list[CompoundHit]


class Identifications(Sequence[Identification]):
    """One for each query, in their order. `warnings` says where the calibration does not apply."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._places = np.arange(len(outcome.queries))
        self.warnings = outcome.caveats

    def __len__(self) -> int:
        return len(self._places)

    def _hit(self, candidate: int) -> CompoundHit:
        best = self._outcome.best[candidate]
        row = self._outcome.rows[best["reference"]]
        details = (int(best[name]) for name in ("entropy", "product", "matched", "anchor"))
        hit = CompoundHit(row.id.decode(), int(best["score"]) / SCALE, row.metadata, *details)
        hit.probability = float(self._outcome.probability[candidate])
        return hit

    @overload
    def __getitem__(self, number: int) -> Identification: ...
    @overload
    def __getitem__(self, number: slice) -> "Identifications": ...
    def __getitem__(self, number: int | slice) -> "Identification | Identifications":
        if isinstance(number, slice):
            return self._only(self._places[number])
        outcome = self._outcome
        place = self._places[number]
        hits = [self._hit(candidate) for candidate in range(*outcome.bounds[place : place + 2])]
        if not hits:
            return Identification(outcome.queries[place], None, 0.0, 1.0, [])
        return Identification(
            outcome.queries[place], hits[0], hits[0].probability, float(outcome.q_value[place]), hits[1:]
        )

    def _only(self, places: Array) -> "Identifications":
        some = copy.copy(self)
        some._places = places
        return some

    def __repr__(self) -> str:
        return f"<Identifications: {len(self):,} queries, {len(self.accepted()):,} accepted at q ≤ 0.05>"

    def accepted(self, fdr: float = 0.05) -> "Identifications":
        """Those with a q-value of at most `fdr`, which is the share of them that is expected to be wrong."""
        passes = (self._outcome.q_value <= limits.real("fdr", fdr, 0, 1)) & (np.diff(self._outcome.bounds) > 0)
        return self._only(self._places[passes[self._places]])

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with a row for each query, and the hit's further metadata after the usual columns."""
        return results.frame_of(list(lines_of(self)), COLUMNS)

    def report(self, path: PathLike, fdr: float = 0.05) -> None:
        """Write one HTML page that needs nothing else. `fdr` is the error rate that it shows at first."""
        from dshdb.spectra.identifying import report

        report.write(path, self._outcome, self._places, limits.real("fdr", fdr, 0, 1))


def lines_of(found: Identifications) -> Iterator[Line]:
    for place, one in zip(found._places.tolist(), found, strict=True):
        line: Line = dict.fromkeys(COLUMNS)
        line |= zip(QUERY_COLUMNS, query_cells(one.query), strict=True)
        line |= {"query_id": one.query.id or str(place), "probability": one.probability, "q_value": one.q_value}
        line["caveats"] = len(found.warnings)
        if one.alternatives:
            other = one.alternatives[0]
            line |= {"alternative_id": other.id, "alternative_name": other.metadata.get("name")}
            line["alternative_probability"] = other.probability
        if one.hit:
            line |= results.scores_of(one.hit)
            for name, value in one.hit.metadata.items():
                line[f"metadata_{name}" if name in COLUMNS and name not in ("name", *_OF_THE_HIT) else name] = value
        yield line

"""What `identify` returns."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, overload

import numpy as np

from dshdb.base import limits, metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.base.sheets import Line
from dshdb.core import results
from dshdb.spectra import provenance as provenances
from dshdb.spectra.engine.encoding import decode_details
from dshdb.spectra.engine.hit import QUERY_COLUMNS, SpectrumHit, query_cells
from dshdb.spectra.identify import report_data
from dshdb.spectra.identify.run import CAUSES, USUAL_FDR, IdentifyResult
from dshdb.spectra.metadata import compound, implied
from dshdb.spectra.provenance import Provenance
from dshdb.spectra.report import page
from dshdb.spectra.spectrum import Spectrum
from dshdb.theory.weights import SCALE

if TYPE_CHECKING:
    from pandas import DataFrame

_SCORES = ("score", "entropy", "cosine", "matched_peaks", "precursor_difference")
_OF_THE_HIT = ("inchikey", "smiles", "formula", "adduct", "precursor_mz")
_QUERY_FILE, *_OF_THE_QUERY, _QUERY_SCAN = QUERY_COLUMNS
COLUMNS = (
    *(_QUERY_FILE, "query_id", *_OF_THE_QUERY),
    *("id", "name", "probability", "q_value", *_SCORES, *_OF_THE_HIT),
    *("alternative_id", "alternative_name", "alternative_probability", "caveats"),
    *("match_probability", "match_q_value", "note", _QUERY_SCAN, "provenance"),
)
LEVELS = ("compound", "match")
_NO_PRECURSOR, _NO_CANDIDATE, _NO_SHARED_PEAK = "no precursor", "no candidate", "no shared peak"


class CompoundHit(SpectrumHit):
    """A candidate compound's best library spectrum, with the `probability` that the query is that compound."""

    __slots__ = ("probability",)
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "probability", *_SCORES)

    probability: float

    def _list_scores(self) -> Iterable[object]:
        return self.id, self.probability, self.score, *decode_details(*self._details)


def build_hit(outcome: IdentifyResult, candidate: int) -> CompoundHit:
    best = outcome.best[candidate]
    row = outcome.rows[best["reference"]]
    details = (int(best[name]) for name in ("entropy", "product", "matched", "precursor"))
    hit = CompoundHit(row.id.decode(), int(best["score"]) / SCALE, row.metadata, *details)
    hit.probability = float(outcome.probability[candidate])
    return hit


@dataclass(frozen=True)
class Identification:
    """The likeliest compound for one `query`, as `hit`. `alternatives` are the other candidates, likeliest first.

    `probability` and `q_value` are for the query being this very compound, and `match_probability` and `match_q_value`
    for its being this compound or an isomer. Both probabilities are 0, and both q-values 1, if `hit` is None or shares
    no peak with the query.
    """

    query: Spectrum
    hit: CompoundHit | None
    probability: float
    q_value: float
    alternatives: list[CompoundHit]
    match_probability: float
    match_q_value: float


class Identifications(Sequence[Identification]):
    """One `Identification` for each query, in order. `warnings` lists reasons why the calibration may not hold."""

    def __init__(self, outcome: IdentifyResult) -> None:
        self._outcome = outcome
        self._places = np.arange(len(outcome.queries))
        self.warnings = outcome.caveats

    @property
    def provenance(self) -> Provenance:
        """The release, the library's state and the settings that made this result."""
        return self._outcome.provenance or {}

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, number: int) -> Identification: ...
    @overload
    def __getitem__(self, number: slice) -> "Identifications": ...
    def __getitem__(self, number: int | slice) -> "Identification | Identifications":
        if isinstance(number, slice):
            return self._only(self._places[number])
        outcome = self._outcome
        place = self._places[number]
        hits = [build_hit(outcome, candidate) for candidate in range(*outcome.bounds[place : place + 2])]
        if not hits:
            return Identification(outcome.queries[place], None, 0.0, 1.0, [], 0.0, 1.0)
        return Identification(
            query=outcome.queries[place],
            hit=hits[0],
            probability=hits[0].probability,
            q_value=float(outcome.q_value[place]),
            alternatives=hits[1:],
            match_probability=float(outcome.match_probability[place]),
            match_q_value=float(outcome.match_q_value[place]),
        )

    def _only(self, places: Array) -> "Identifications":
        some = copy.copy(self)
        some._places = places
        return some

    def __repr__(self) -> str:
        return f"<Identifications: {len(self):,} queries, {len(self.accepted()):,} accepted at q ≤ 0.05>"

    def accepted(self, fdr: float = USUAL_FDR, *, level: str = "compound") -> "Identifications":
        """Return the identifications with a q-value of at most `fdr`, the expected share of wrong ones among them.

        At the `level` "compound" an isomer counts as wrong, and at "match" as right.
        """
        outcome = self._outcome
        q_value = outcome.q_value if _check_level(level) == "compound" else outcome.match_q_value
        passes = (q_value <= limits.check_float("fdr", fdr, 0, 1)) & (outcome.count_matched_peaks() > 0)
        return self._only(self._places[passes[self._places]])

    def _count_compounds(self) -> int:
        outcome = self._outcome
        rows = np.unique(outcome.best["reference"][outcome.bounds[self._places]]).tolist()
        labels = compound.label_compounds(
            [metadata.decode(outcome.rows[row].metadata) for row in rows], outcome.group_by
        )
        return len(np.unique(labels, equal_nan=False))

    def summary(self, fdr: float = USUAL_FDR) -> str:
        """Return a text that says how many queries are accepted at each level, and how many could not be compared. If
        few were accepted, it also says why, and what to try."""
        matches, sure = self.accepted(fdr, level="match"), self.accepted(fdr)
        matched = self._outcome.count_matched_peaks()[self._places]
        bare = sum(self._outcome.queries[place].precursor_mz is None for place in self._places.tolist())
        lines = [
            f"{len(sure):,} of {len(self):,} queries are identified at q ≤ {fdr:g}, "
            f"as {_count(sure._count_compounds(), 'compound')}",
            f"{len(matches):,} match a compound or an isomer of it at match q ≤ {fdr:g}, "
            f"as {_count(matches._count_compounds(), 'compound')}",
            f"{bare:,} had {_NO_PRECURSOR}, {np.count_nonzero(matched < 0) - bare:,} {_NO_CANDIDATE}, "
            f"and {np.count_nonzero(matched == 0):,} {_NO_SHARED_PEAK} with a candidate",
        ]
        return "\n".join([*lines, *self._outcome.advice])

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with a row for each query, and the hit's further metadata after the usual columns."""
        return results.to_frame(list(to_lines(self)), COLUMNS)

    def report(self, path: PathLike, fdr: float = USUAL_FDR, *, level: str = "compound") -> None:
        """Write a self-contained HTML report. It opens on the queries that `accepted(fdr, level=level)` returns."""
        fdr = limits.check_float("fdr", fdr, 0, 1)
        page.write(path, report_data.describe_identifications(self._outcome, self._places, fdr, _check_level(level)))


def _check_level(level: str) -> str:
    if level not in LEVELS:
        raise InputError(f'level must be "compound" or "match", not {level!r}')
    return level


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def to_lines(found: Identifications) -> Iterator[Line]:
    """Yield a table row for each query. A candidate that shares no peak with the query is not named."""
    made_by = provenances.describe(found.provenance)
    for place, one in zip(found._places.tolist(), found, strict=True):
        line: Line = dict.fromkeys(COLUMNS)
        line |= zip(QUERY_COLUMNS, query_cells(one.query), strict=True)
        line |= {"query_id": one.query.id or str(place), "probability": one.probability, "q_value": one.q_value}
        line |= {"match_probability": one.match_probability, "match_q_value": one.match_q_value}
        line |= {"caveats": len(found.warnings), "provenance": made_by}
        if one.alternatives and (other := one.alternatives[0]).matched_peaks:
            line |= {"alternative_id": other.id, "alternative_name": other.metadata.get("name")}
            line["alternative_probability"] = other.probability
        if one.hit and one.hit.matched_peaks:
            line |= results.scores_of(one.hit)
            for name, value in (one.hit.metadata | implied.find_missing(one.hit.metadata)).items():
                line[f"metadata_{name}" if name in COLUMNS and name not in ("name", *_OF_THE_HIT) else name] = value
        else:
            line["note"] = CAUSES[found._outcome.causes[place]]
        yield line

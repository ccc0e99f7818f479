"""What a search did (`explain`), and how it compares with an exact one (`evaluate`)."""

import math
from dataclasses import dataclass
from typing import Any

from dshdb.core.results import H, Hits, MetricHit, Results
from dshdb.core.search import BatchResult
from dshdb.index.engine import IMPOSSIBLE, ROUTE_NAMES
from dshdb.theory.weights import SCALE

_UNMATCHED_SHARE = 0.05  # of true pairs, 1 in 1,000 should lie below the floor


@dataclass(frozen=True)
class Explanation:
    """What one search did, as `explain` returns it.

    `route` names the access paths that were used, joined by "+". Recall is promised only for rows that score at least
    `floor`. The search read `postings` index entries from `buckets` lists, scored `scored` of the `rows` rows, took
    `seconds`, and found `hits`.
    """

    route: str
    floor: float
    rows: int
    buckets: int
    postings: int
    scored: int
    seconds: float
    hits: Hits[Any]

    def __str__(self) -> str:
        return (
            f"route {self.route}: read {self.postings:,} postings in {self.buckets:,} buckets and scored "
            f"{self.scored:,} of {self.rows:,} rows in {self.seconds * 1e6:,.0f} µs"
        ) + (f"; the match floor is {self.floor:.1f}" if self.floor > -math.inf else "")


def _read_floors(run: BatchResult[H]) -> list[float]:
    return [-math.inf if floor == IMPOSSIBLE else floor / SCALE for floor in run.tallies["floor"].tolist()]


def explanation(run: BatchResult[H], rows: int, seconds: float) -> Explanation:
    tally = run.tallies[0]
    return Explanation(
        route="+".join(name for bit, name in ROUTE_NAMES.items() if tally["routes"] & bit) or "none",
        floor=_read_floors(run)[0],
        rows=rows,
        buckets=int(tally["buckets"]),
        postings=int(tally["postings"]),
        scored=int(tally["scored"]),
        seconds=seconds,
        hits=Results(run.hits)[0],
    )


@dataclass(frozen=True)
class Evaluation:
    """The recall and speed of a search beside an exact one, as `evaluate` returns them.

    `promised` counts the rows in the exact top k that reach the match floor. `recall` is the share of them that was
    found (NaN if there are none), `interval` its 95% confidence interval, and `asked` its target. `overall_recall`
    includes the rows below the floor. A row that ties with the k-th counts as correct. Of the `queries`, `unmatched`
    have no row that reaches the floor. `seconds` and `exact_seconds` are the times for all queries.
    """

    queries: int
    asked: float
    recall: float
    interval: tuple[float, float]
    promised: int
    overall_recall: float
    unmatched: int  # queries with no row at or above the floor
    seconds: float
    exact_seconds: float

    @property
    def speedup(self) -> float:
        """How many times as fast as the exact search this one was."""
        return self.exact_seconds / self.seconds

    @property
    def warnings(self) -> list[str]:
        """Messages about signs that the data do not fit the model, each with advice."""
        found = []
        _, at_best = self.interval
        if at_best < self.asked:
            found.append(
                "The recall is below what was asked, so the queries are unlike the rows, or the data do not fit the "
                "model: ask for a higher recall, or refit a model on true pairs, or search with epsilon."
            )
        if self.unmatched > max(1.0, _UNMATCHED_SHARE * self.queries):
            found.append(
                f"{self.unmatched:,} of {self.queries:,} queries have no row above the match floor, and no recall is "
                "promised for them. If they should have a match, the data do not fit the model: refit it, or search "
                "with epsilon."
            )
        return found

    def __str__(self) -> str:
        low, high = self.interval
        below = (
            f" above the match floor, {self.overall_recall:.4f} on all" if self.overall_recall != self.recall else ""
        )
        lines = [
            f"recall {self.recall:.4f} (95% interval {low:.4f} to {high:.4f}; asked "
            f"{self.asked:g}) on {self.promised:,} rows{below}",
            f"{self.seconds / self.queries * 1e6:,.1f} µs a query, {self.speedup:,.1f} times as fast as exact search",
        ]
        return "\n".join(lines + self.warnings)


def interval(successes: int, trials: int) -> tuple[float, float]:
    """Return Wilson's 95% confidence interval of a proportion."""
    z = 1.96
    centre = (successes + z * z / 2) / (trials + z * z)
    half = z / (trials + z * z) * math.sqrt(successes * (trials - successes) / max(trials, 1) + z * z / 4)
    return (0.0 if successes == 0 else centre - half), (1.0 if successes == trials else centre + half)


def evaluation(
    asked: float, run: BatchResult[H], seconds: float, exact: BatchResult[H], exact_seconds: float
) -> Evaluation:
    is_metric = isinstance(run.hits.hit, type) and issubclass(run.hits.hit, MetricHit)
    promised = kept = every = every_kept = unmatched = 0
    for hits, truth, floor in zip(Results(run.hits), Results(exact.hits), _read_floors(exact), strict=True):
        right = [hit.score for hit in hits if truth and hit.score >= truth[-1].score]
        above = sum(hit.score >= floor for hit in truth)
        promised += above
        kept += sum(score >= floor for score in right)
        every += len(truth)
        every_kept += len(right)
        unmatched += not above and not is_metric
    recall = kept / promised if promised else math.nan
    overall = every_kept / every if every else math.nan
    return Evaluation(
        len(run.tallies), asked, recall, interval(kept, promised), promised, overall, unmatched, seconds, exact_seconds
    )

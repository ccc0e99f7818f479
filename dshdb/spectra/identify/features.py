"""The table of the numbers that describe candidates to the calibration."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.engine import evidence
from dshdb.spectra.engine.candidates import Candidates
from dshdb.spectra.engine.evidence import FEATURES as FEATURES
from dshdb.spectra.engine.evidence import CandidateFeatures

RELEASE_2_FEATURES = FEATURES[:30]
_NO_MATCHED_PEAK = FEATURES.index("no_matched_peak")


def find_starts(queries: Array) -> Array:
    is_first = np.empty(len(queries), bool)
    is_first[:1] = True
    np.not_equal(queries[1:], queries[:-1], out=is_first[1:])
    return is_first.nonzero()[0]


@cache
def _find_columns(names: tuple[str, ...]) -> Array:
    return np.array(list(map(FEATURES.index, names)))


class FeatureTable(NamedTuple):
    table: Array  # [candidate, feature]; the candidates of a query are adjacent
    starts: Array  # the first candidate of each query that has any

    @property
    def counts(self) -> Array:
        return np.asarray(np.concatenate((self.starts[1:], [len(self.table)]))[: len(self.starts)] - self.starts)

    def select(self, names: tuple[str, ...]) -> Array:
        return self.table.take(_find_columns(names), 1)

    @property
    def shares_a_peak(self) -> Array:
        return np.asarray(self.table[:, _NO_MATCHED_PEAK] == 0)

    def spread(self, values: Array) -> Array:
        """Turn a value for each query into one for each candidate."""
        return values.repeat(len(self.table) if len(self.starts) == 1 else self.counts)

    def take(self, queries: Array) -> tuple["FeatureTable", Array]:
        """Return the table of some queries, and the places of their candidates."""
        counts = self.counts[queries]
        starts = np.cumsum(counts) - counts
        places = np.repeat(self.starts[queries] - starts, counts) + np.arange(counts.sum())
        return FeatureTable(self.table[places], starts), places

    def pick(self, candidates: Array) -> "FeatureTable":
        """Return a table in which each of these candidates stands alone."""
        return FeatureTable(self.table.take(candidates, 0), np.arange(len(candidates)))


def compute_features(found: Candidates, precursor_weight: float) -> FeatureTable:
    """`precursor_weight` is what the library's model adds to a score for a common precursor."""
    features, starts = np.empty(len(found.table), CandidateFeatures.dtype), find_starts(found.table["query"])
    table = features.view(np.float64).reshape(-1, len(FEATURES))
    evidence.describe(*found.queries, found.table, starts, precursor_weight, features, table)
    return FeatureTable(table.astype(np.float32), starts)

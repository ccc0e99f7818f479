"""The numbers that describe a candidate to the calibration. None comes from a query's metadata.

Users' libraries store weights under these names. A feature whose definition changes must therefore get a new name, and
the old one must stay.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.engine.candidates import Measurements


def find_starts(queries: Array) -> Array:
    is_first = np.ones(len(queries), bool)
    np.not_equal(queries[1:], queries[:-1], out=is_first[1:])
    return is_first.nonzero()[0]


def _count_from(starts: Array, end: int) -> Array:
    return np.asarray(np.concatenate((starts[1:], [end]))[: len(starts)] - starts)


def _count_rivals(found: Measurements) -> Array:
    return np.asarray(np.bincount(found.query)[found.query])


def _lead(found: Measurements, values: Array, alone: float = 0.0) -> Array:
    """Return each value's margin over its query's best other candidate. The leader's rival is at least `alone`."""
    starts = find_starts(found.query)
    counts = _count_from(starts, len(values))
    top = np.maximum.reduceat(values, starts).repeat(counts)
    is_top = values == top
    second = np.maximum.reduceat(np.where(is_top, alone, values), starts).repeat(counts)
    tied = np.add.reduceat(is_top.astype(np.int64), starts).repeat(counts) > 1
    return np.asarray(values - np.where(is_top & ~tied, second, top))


# Release 2 stored weights without names, for the first 30 of these in this order.
FEATURES: dict[str, Callable[[Measurements], Array]] = {
    "fragment_score": lambda found: np.arcsinh(found.fragment_score / 2),
    "entropy_similarity": lambda found: found.entropy,
    "cosine": lambda found: found.cosine,
    "matched_peaks": lambda found: np.log1p(found.matched),
    "no_matched_peak": lambda found: found.matched == 0,
    "matched_of_query": lambda found: found.matched / found.query_shape["peaks"],
    "matched_of_reference": lambda found: found.matched / found.best_shape["peaks"],
    "query_explained": lambda found: found.explained,
    "reference_explained": lambda found: found.covered,
    "fragment_error": lambda found: found.mz_error,
    "matched_mz": lambda found: found.matched_centre,
    "precursor_error": lambda found: np.log1p(np.abs(found.precursor_difference) / found.precursor_mz * 1e6 / 2),
    "reference_peaks": lambda found: np.log(found.best_shape["peaks"]),
    "reference_entropy": lambda found: found.best_shape["entropy"],
    "reference_mz": lambda found: np.minimum(found.best_shape["centre"], 1),
    "top_entropy_similarity": lambda found: found.top_entropy,
    "top_cosine": lambda found: found.top_cosine,
    "top_matched_peaks": lambda found: np.log1p(found.top_matched),
    "mean_entropy_similarity": lambda found: found.mean_entropy,
    "reference_spectra": lambda found: np.log(found.spectra),
    "query_explained_by_all": lambda found: found.explained_by_all,
    "precursor_mz": lambda found: np.log(found.precursor_mz),
    "query_peaks": lambda found: np.log(found.query_shape["peaks"]),
    "query_entropy": lambda found: found.query_shape["entropy"],
    "query_mz": lambda found: np.minimum(found.query_shape["centre"], 1),
    "candidates": lambda found: np.log(_count_rivals(found)),
    "fragment_score_lead": lambda found: np.arcsinh(_lead(found, found.fragment_score, -5.0) / 2),
    "top_entropy_lead": lambda found: _lead(found, found.top_entropy),
    "mean_entropy_lead": lambda found: _lead(found, found.mean_entropy),
    "query_explained_lead": lambda found: _lead(found, found.explained_by_all),
}
RELEASE_2_FEATURES = tuple(FEATURES)[:30]
_COLUMNS = {name: column for column, name in enumerate(FEATURES)}


class FeatureTable(NamedTuple):
    table: Array  # [candidate, feature]; the candidates of a query are adjacent
    starts: Array  # the first candidate of each query that has any

    @property
    def counts(self) -> Array:
        return _count_from(self.starts, len(self.table))

    def select(self, names: Sequence[str]) -> Array:
        return self.table[:, [_COLUMNS[name] for name in names]]

    def spread(self, values: Array) -> Array:
        """Turn a value for each query into one for each candidate."""
        return np.repeat(values, self.counts)

    def take(self, queries: Array) -> tuple["FeatureTable", Array]:
        """Return the table of some queries, and the places of their candidates."""
        counts = self.counts[queries]
        starts = np.cumsum(counts) - counts
        places = np.repeat(self.starts[queries] - starts, counts) + np.arange(counts.sum())
        return FeatureTable(self.table[places], starts), places

    def pick(self, candidates: Array) -> "FeatureTable":
        """Return a table in which each of these candidates stands alone."""
        return FeatureTable(self.table[candidates], np.arange(len(candidates)))


def compute_features(found: Measurements) -> FeatureTable:
    table = np.empty((len(found.query), len(FEATURES)), np.float32)
    for column, compute in enumerate(FEATURES.values() if len(table) else ()):
        table[:, column] = compute(found)
    return FeatureTable(table, find_starts(found.query))

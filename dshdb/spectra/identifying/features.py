"""The numbers that describe a candidate to the calibration. None comes from a query's metadata."""

from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array
from dshdb.index.sparse.layout import Vectors
from dshdb.spectra.kernels.candidates import Shape
from dshdb.spectra.tolerance import UNITS
from dshdb.theory.weights import SCALE


class Features(NamedTuple):
    table: Array  # [candidate, feature]; the candidates of a query are adjacent
    starts: Array  # the first candidate of each query that has any

    @property
    def counts(self) -> Array:
        return np.diff(self.starts, append=len(self.table))

    def spread(self, values: Array) -> Array:
        """From a value for each query to one for each candidate."""
        return np.repeat(values, self.counts)

    def take(self, queries: Array) -> tuple["Features", Array]:
        """Some queries, and the places of their candidates."""
        counts = self.counts[queries]
        starts = np.cumsum(counts) - counts
        places = np.repeat(self.starts[queries] - starts, counts) + np.arange(counts.sum())
        return Features(self.table[places], starts), places


def starts_of(queries: Array) -> Array:
    return np.flatnonzero(np.diff(queries, prepend=-1))


def _lead(values: Array, starts: Array, counts: Array, alone: float) -> Array:
    """How far each value is above the best of its query's other candidates."""
    top = np.repeat(np.maximum.reduceat(values, starts), counts)
    is_top = values == top
    second = np.repeat(np.maximum.reduceat(np.where(is_top, alone, values), starts), counts)
    tied = np.repeat(np.add.reduceat(is_top.astype(np.int64), starts), counts) > 1
    return np.asarray(values - np.where(is_top & ~tied, second, top))


def _squashed(values: Array) -> Array:
    return np.asarray(np.arcsinh(values))


def features_of(candidates: Array, queries: Vectors, precursor_weight: float) -> Features:
    """`candidates` are in the order of their queries."""
    with forks.held_off():
        from dshdb.spectra.kernels import evidence

    query = np.ascontiguousarray(candidates["query"])
    shapes = np.zeros(len(queries.heads), Shape.dtype)
    explained_by_all = np.zeros(len(candidates))
    evidence.describe_queries(*queries, shapes, query, np.ascontiguousarray(candidates["met"]), explained_by_all)
    starts = starts_of(query)
    counts = np.diff(starts, append=len(query))
    own = shapes.take(query)
    best = candidates["best"]
    precursor = queries.heads["anchor"][query] / UNITS
    same_precursor = np.abs(best["anchor"]) <= queries.heads["near"][query]
    score = best["score"] / SCALE - precursor_weight * same_precursor  # of the fragments alone
    top_entropy = candidates["top_entropy"] / SCALE
    mean_entropy = candidates["entropy_sum"] / SCALE / candidates["spectra"]
    columns = [
        _squashed(score / 2),
        best["entropy"] / SCALE,
        best["product"] / SCALE,
        np.log1p(best["matched"]),
        best["matched"] == 0,
        best["matched"] / own["peaks"],
        best["matched"] / best["shape"]["peaks"],
        best["explained"],
        best["covered"],
        best["error"] / np.maximum(best["explained"], 1e-9),
        best["shared_centre"] / np.maximum(best["explained"], 1e-9),
        np.log1p(np.abs(best["anchor"]) / UNITS / precursor * 1e6 / 2),
        np.log(best["shape"]["peaks"]),
        best["shape"]["entropy"],
        np.minimum(best["shape"]["centre"], 1),
        top_entropy,
        candidates["top_product"] / SCALE,
        np.log1p(candidates["top_matched"]),
        mean_entropy,
        np.log(candidates["spectra"]),
        explained_by_all,
        np.log(precursor),
        np.log(own["peaks"]),
        own["entropy"],
        np.minimum(own["centre"], 1),
        np.log(np.repeat(counts, counts)),
    ]
    if not len(query):
        return Features(np.empty((0, len(columns) + 4), np.float32), starts)
    columns += [
        _squashed(_lead(score, starts, counts, -5.0) / 2),
        _lead(top_entropy, starts, counts, 0.0),
        _lead(mean_entropy, starts, counts, 0.0),
        _lead(explained_by_all, starts, counts, 0.0),
    ]
    return Features(np.array(columns, np.float32).T, starts)

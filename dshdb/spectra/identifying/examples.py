"""Queries whose answer is known, made of a library's own spectra."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.sparse.layout import Vectors
from dshdb.spectra import asking
from dshdb.spectra.identifying import features as describing
from dshdb.spectra.identifying.features import Features
from dshdb.spectra.identifying.training import Examples
from dshdb.spectra.spectrum import Spectrum, described

# The library is also thinned to these shares of its compounds, which shows what a query without its own looks like.
_KEPT = (1.0, 0.6, 0.3)
_MOST_WEIGHT = 10  # queries; a compound with more from one source counts as so many


def labels(spectra: Iterable[Spectrum], field: str) -> Array:
    """NaN where the field is missing."""
    _, number_of = asking.label_in(field)
    values = (described(spectrum).get(field) for spectrum in spectra)
    return np.array([math.nan if isinstance(value, list | dict) else number_of(value) for value in values])


class Trial(NamedTuple):
    """Spectra that were searched against those of other sources."""

    queries: Vectors
    candidates: Array
    compound: Array  # [query]
    source: Array  # [query]
    precursor_weight: float


class Lessons(NamedTuple):
    examples: Examples
    query: Array  # [example]: the trial's query
    whole: Array  # [example]: whether the library was left as it is

    def take(self, chosen: Array) -> "Lessons":
        places = np.flatnonzero(chosen)
        return Lessons(self.examples.take(places), self.query[places], self.whole[places])


def _weights(trial: Trial) -> Array:
    _, inverse, counts = np.unique(
        np.stack([trial.compound, trial.source], 1), axis=0, return_inverse=True, return_counts=True
    )
    return np.asarray(np.minimum(_MOST_WEIGHT / counts[inverse.reshape(-1)], 1))


def _thinned(trial: Trial, kept: Array, weights: Array) -> tuple[Examples, Array]:
    candidates = trial.candidates[kept]
    features = describing.features_of(candidates, trial.queries, trial.precursor_weight)
    right = candidates["group"] == trial.compound[candidates["query"]]
    query = candidates["query"][features.starts]
    known = weights[candidates["query"][right]].sum()
    shift = np.log((known + 1) / (weights[query].sum() - known + 1))
    return Examples(features, right, weights[query], np.full(len(query), shift)), query


def _joined(parts: Sequence[Examples]) -> Examples:
    firsts = np.cumsum([0, *(len(part.right) for part in parts)])
    table = np.concatenate([part.features.table for part in parts])
    starts = np.concatenate([part.features.starts + first for part, first in zip(parts, firsts, strict=False)])
    _, *others = zip(*parts, strict=True)
    return Examples(Features(table, starts), *map(np.concatenate, others))


def lessons_of(trial: Trial) -> Lessons:
    random = np.random.default_rng(0)
    weights = _weights(trial)
    _, compound = np.unique(trial.candidates["group"], return_inverse=True)
    parts, queries = zip(
        *(_thinned(trial, random.random(len(compound))[compound] < kept, weights) for kept in _KEPT), strict=True
    )
    query = np.concatenate(queries)
    return Lessons(_joined(parts), query, np.arange(len(query)) < len(queries[0]))

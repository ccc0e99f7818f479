"""When a search of the cells may stop. In place of a fixed nprobe, it has a calibrated reach.

A cell is read if its centroid's squared distance exceeds the nearest centroid's by at most

    reach × the k-th distance so far

Of the forms tried, this one reads the fewest rows, and needs much the same reach for any kind of query. A segment finds
the reach for each recall from the true neighbours of probes: rows that took no part in k-means, and kinds of
query that have no near copy among the rows. The kind that needs the most decides. It does the same among subsamples of
the rows, which stand for filters and for a larger k.

A query whose hits are further away than a row's neighbours usually are is unlike the probes, and reads further still.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.engine import Shape
from dshdb.index.floats.state import REACH_TERMS
from dshdb.index.ivf import LEVELS, MANY, THINNING, find_levels, interpolate_k, interpolate_miss

HELD_OUT_SHARE = 8  # one row in this many takes no part in k-means
_PROBES = 256  # of each kind
_SPARSE_SHARE = 0.25  # of the values, which are not zero
FEWEST_ROWS = 4096  # the codes of fewer are all read in about the time that it takes to choose among them

_MISSES = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.025, 0.01, 0.005, 0.0025])  # the stored reaches are for these
_FEW = 3
_LARGEST_K = 24  # as a power of two
# Of the misses that `recall` allows, the cells get this share. At a recall of 0.9, single words among sentences lose
# twice what the probes do. At 0.99 they lose a third more.
_CELL_SHARES = {0.1: 0.5, 0.01: 0.7}


class Neighbours(NamedTuple):
    """By [probe, rank]."""

    rows: Array
    distances: Array
    gaps: Array  # how much their centroid's squared distance exceeds the nearest one's


# Searches every cell, given queries, k and a mask of the rows.
Searching = Callable[[Array, int, Array | None], Neighbours]


class Probes(NamedTuple):
    """Queries of one kind."""

    vectors: Array
    rows: Array | None = None  # that they are


def draw_probes(held_out: Array, residuals: Array, read_rows: Callable[[Array], Array]) -> list[Probes]:
    """Return any rows; distinct rows; queries between two of those; queries that are half noise; and, if the rows are
    sparse as counts of words are, queries of two words.

    Copies of a row lie near their centroid, and however many they are, they say nothing of other queries. So rows count
    as distinct by their squared residual.
    """
    random = np.random.default_rng(0)
    weights = np.maximum(residuals[held_out], 0).astype(np.float64) + 1e-300
    distinct = random.choice(held_out, (4, _PROBES), p=weights / weights.sum())
    own, first, second, third = map(read_rows, distinct)
    noise = random.normal(size=third.shape) * third.std(0)
    strangers = [(first + second) / 2, (third + third.mean(0) + noise) / 2]
    if np.count_nonzero(own) < _SPARSE_SHARE * own.size:
        draws = random.random(own.shape) * (own != 0)
        strangers.append(own * (draws >= np.sort(draws, 1)[:, -2:-1]))
    some = held_out[:_PROBES]
    return [Probes(read_rows(some), some), Probes(own, distinct[0]), *map(Probes, strangers)]


def _find_quantiles(found: Neighbours, own_rows: Array | None = None) -> Array:
    """Return the reaches [few or many hits, miss]. Among few, each counts as the k-th, as it may by a threshold."""
    usable = np.ones(found.rows.shape, bool) if own_rows is None else found.rows != own_rows[:, None]
    usable &= found.distances > 1e-3 * np.median(found.distances)  # copies share a cell, but for rounding
    nearest = usable & (np.cumsum(usable, 1) <= _FEW)
    few = found.gaps[nearest] / found.distances[nearest]
    many = (found.gaps / np.maximum(found.distances[:, -1:], 1e-30))[usable]
    return np.array([np.quantile(needed if len(needed) else 0, 1 - _MISSES) for needed in (few, many)])


def calibrate(rows: int, probes: list[Probes], search: Searching) -> Shape:
    """Measure the reaches [subsample, few or many hits, miss]."""
    draws = np.random.default_rng(0).random(rows, np.float32)
    reaches, spacings = [], []
    for level in range(LEVELS):
        mask = draws < THINNING**-level if level else None
        if mask is not None and np.count_nonzero(mask) < 8 * MANY:
            break
        part = slice(None, None, 2 if level else 1)
        kinds, spacing = [], 0.0
        for vectors, own in probes:
            found = search(vectors[part], MANY + (own is not None), mask)
            kinds.append(_find_quantiles(found, None if own is None else own[part]))
            if own is not None:
                spacing = max(spacing, float(np.median(found.distances[:, -1])))
        reaches.append(np.max(kinds, 0))
        spacings.append(spacing)
    return {"reaches": np.maximum.accumulate(reaches).tolist(), "spacings": spacings}


def choose_reaches(shape: Shape, recall: float, kept: float) -> Array:
    """Return `FloatSegment.reaches`, for a filter that has `kept` this share of the rows around a query."""
    if "reaches" not in shape:
        return np.full(REACH_TERMS, math.inf)
    table = np.array(shape["reaches"])
    share = np.interp(-math.log(1 - recall), -np.log(list(_CELL_SHARES)), list(_CELL_SHARES.values()))
    reaches = interpolate_miss(table, _MISSES, share * (1 - recall))
    k = 2.0 ** np.arange(_LARGEST_K + 1) * 0.8  # amid those that round up to each power
    levels = find_levels(k, kept)
    few, many = (np.interp(levels, np.arange(len(table)), way) for way in reaches.T)
    few = np.maximum(few, many)
    by_k = interpolate_k(few, many, k)
    spacings = np.interp(levels, np.arange(len(table)), shape.get("spacings", [1e30] * len(table)))
    return np.where(levels[:, None] > len(table) - 0.75, math.inf, np.stack([by_k, few, spacings], 1)).reshape(-1)

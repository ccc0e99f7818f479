"""When a search of the cells may stop. In place of a fixed nprobe, it has a calibrated reach.

A cell is read if its centroid's squared distance exceeds the nearest centroid's by at most

    reach × the k-th distance so far

Of the forms tried, this one reads the fewest rows, and needs much the same reach for any kind of query. A segment finds
the reach for each recall from the true neighbours of probes: rows that took no part in k-means, and two kinds of
query that have no near copy among the rows. The kind that needs the most decides. It does the same among subsamples of
the rows, which stand for filters and for a larger k.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.engine import Shape

PROBES = 768  # rows that are held out of k-means
FEWEST_ROWS = 4096  # the codes of fewer are all read in about the time that it takes to choose among them

_MISSES = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.025, 0.01, 0.005, 0.0025])  # the stored reaches are for these
_FEW, _NEIGHBOURS = 3, 10
_THINNING, _LEVELS = 8, 4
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


def _make_strangers(vectors: Array, random: np.random.Generator) -> list[Array]:
    """Make queries that lie between two rows, and queries that are half noise."""
    first, second, third = vectors[: len(vectors) // 3 * 3].reshape(3, -1, vectors.shape[1])
    noise = random.normal(size=third.shape) * vectors.std(0)
    return [(first + second) / 2, (third + vectors.mean(0) + noise) / 2]


def _find_quantiles(found: Neighbours, own_rows: Array | None = None) -> Array:
    """Return the reaches [few or many hits, miss]. Among few, each counts as the k-th, as it may by a threshold."""
    usable = np.ones(found.rows.shape, bool) if own_rows is None else found.rows != own_rows[:, None]
    usable &= found.distances > 1e-3 * np.median(found.distances)  # copies share a cell, but for rounding
    nearest = usable & (np.cumsum(usable, 1) <= _FEW)
    few = found.gaps[nearest] / found.distances[nearest]
    many = (found.gaps / np.maximum(found.distances[:, -1:], 1e-30))[usable]
    return np.array([np.quantile(needed if len(needed) else 0, 1 - _MISSES) for needed in (few, many)])


def calibrate(rows: int, probes: Array, vectors: Array, search: Searching) -> Shape:
    """Measure the reaches [subsample, few or many hits, miss], for `probes` whose `vectors` these are."""
    random = np.random.default_rng(0)
    strangers = _make_strangers(vectors, random)
    draws = random.random(rows, np.float32)
    reaches = []
    for level in range(_LEVELS):
        mask = draws < _THINNING**-level if level else None
        if mask is not None and np.count_nonzero(mask) < 8 * _NEIGHBOURS:
            break
        part = slice(None, None, 2 if level else 1)
        kinds = [_find_quantiles(search(vectors[part], _NEIGHBOURS + 1, mask), probes[part])]
        kinds += [_find_quantiles(search(queries[part], _NEIGHBOURS, mask)) for queries in strangers]
        reaches.append(np.max(kinds, 0))
    return {"reaches": np.maximum.accumulate(reaches).tolist()}


def choose_reaches(shape: Shape, recall: float, kept: float) -> Array:
    """Return `FloatSegment.reaches`, for a filter that has `kept` this share of the rows around a query."""
    if "reaches" not in shape:
        return np.full(2, math.inf)
    steps, table = -np.log(_MISSES), np.array(shape["reaches"])
    share = np.interp(-math.log(1 - recall), -np.log(list(_CELL_SHARES)), list(_CELL_SHARES.values()))
    wanted = -math.log(share * (1 - recall))
    # Past the smallest miss that was measured, assume an exponential tail, with room to spare.
    tails = 1.5 * (table[..., -1] - table[..., -4]) / (steps[-1] - steps[-4]) * max(wanted - steps[-1], 0)
    reaches = np.array([[np.interp(wanted, steps, way) for way in ways] for ways in table]) + tails
    k = 2.0 ** np.arange(_LARGEST_K + 1) * 0.65  # amid those that round up to each power
    levels = np.log(np.maximum(k / _NEIGHBOURS, 1) / kept) / math.log(_THINNING)
    few, many = (np.interp(levels, np.arange(len(table)), way) for way in reaches.T)
    few = np.maximum(few, many)
    by_k = few + (many - few) * np.clip(np.log(k) / math.log(_NEIGHBOURS), 0, 1)
    return np.where(levels[:, None] > len(table) - 0.75, math.inf, np.stack([by_k, few], 1)).reshape(-1)

"""When an IVF search may stop. In place of a fixed nprobe, it has a calibrated radius, called the reach.

A cell is read if its centroid is further from the query than the nearest centroid by at most

    reach × (the k-th distance so far + 1) / √(the nearest centroid's distance + 7)

Of the forms tried, this one needs much the same reach for rows and for noisier queries. A segment finds the reach for
each recall by searching exactly for some of its own rows, which the centroids were not trained on. It does so also
among subsamples of the rows, which stand for filters and for a larger k.

Rows that have near copies say nothing about a query that has none. So the reach must also serve a row whose nearest
neighbours are skipped, and synthetic far queries (strangers) while the k-th distance is beyond those seen among rows.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array
from dshdb.index.dense.ivf import train
from dshdb.index.engine import Shape
from dshdb.index.ivf import LEVELS, MANY, THINNING, find_levels, interpolate_k, interpolate_miss

# Exact k-NN: given a table of records, queries and k, returns the distances and the rows of the nearest.
Nearest = Callable[[Array, Array, int], tuple[Array, Array]]

_MISSES = np.array([0.6, 0.4, 0.25, 0.15, 0.1, 0.07, 0.04, 0.02, 0.01, 0.005, 0.0025])  # stored reaches are for these
_LISTED = 48  # neighbours that are listed for each held-out row
_SKIPPED = (0, 4, 12, 28)  # how many of them are skipped, in turn
_COPIED = 0.88  # how much less reach shows that the neighbours are copies
_MANY_COPIES = 0.4  # the same, compared with the next subsample
_TYPICAL_MISS = 4
_FIRSTS = 4  # each of so many neighbours stands in turn for the nearest
_BY_ONE, _BY_MANY, _BY_THRESHOLD = range(3)
_FAMILIAR = 1.6  # times the usual distance of a row from its nearest
_STRANGE_FLIPS = 0.35
_STRANGE_ROOM = 1.05
_MISS_SHARE = 0.86  # of what `recall` allows: room for queries that are not quite like the rows
_SPREADS = 2.5  # standard errors of the measured miss that are left as room
_LARGEST_K = 14  # as a power of two
_WEIGHED = 256  # held-out rows that show how much a search reads


class _Neighbours(NamedTuple):
    """Neighbours by [query, rank]. Those that do not count are infinitely far, and come last."""

    distances: Array
    gaps: Array  # of their cells, times the root in the rule

    def without(self, dropped: Array) -> "_Neighbours":
        distances = np.where(dropped, np.inf, self.distances)
        order = np.argsort(distances, axis=1, kind="stable")
        return _Neighbours(np.take_along_axis(distances, order, 1), np.take_along_axis(self.gaps, order, 1))


def _needed(neighbours: _Neighbours, k: int, skipped: int = 0) -> Array:
    """Return the reach at which each of the true top k is found. A tie with the k-th counts as correct."""
    distances, gaps = (part[np.isfinite(neighbours.distances[:, skipped + k - 1]), skipped:] for part in neighbours)
    order = np.argsort(np.where(distances <= distances[:, k - 1 : k], gaps, np.inf), axis=1, kind="stable")[:, :k]
    wanted = np.take_along_axis(gaps, order, 1)
    farthest = np.where(np.isfinite(distances), distances, 0).max(1, keepdims=True, initial=0)
    earlier = np.cumsum(gaps[:, None] < wanted[..., None], 2, np.uint8)
    kth_before = np.take_along_axis(distances, np.minimum((earlier < k).sum(2), distances.shape[1] - 1), 1)
    return np.asarray(wanted / (np.minimum(kth_before, farthest) + 1)).reshape(-1)


def _reaches(neighbours: _Neighbours, skipped: int = 0) -> Array:
    """Return the reaches [way, miss]. The ways to search are for one hit, for many, and by a threshold."""
    first = neighbours.distances[:, skipped : skipped + MANY]
    ways = (
        np.concatenate([_needed(neighbours, 1, skipped + more) for more in range(_FIRSTS)]),
        _needed(neighbours, MANY, skipped),
        (neighbours.gaps[:, skipped : skipped + MANY] / (first + 1))[np.isfinite(first)],
    )
    return np.array([np.quantile(needed if len(needed) else [0], 1 - _MISSES) for needed in ways])


def _past_copies(by_skipped: list[Array]) -> Array:
    """Return the first reaches, unless skipping more neighbours calls for much more: then those were near copies."""
    chosen = by_skipped[0]
    for reaches in by_skipped[1:]:
        copied = _COPIED * reaches[:, _TYPICAL_MISS] > chosen[:, _TYPICAL_MISS]
        chosen = np.where(copied[:, None], np.maximum(chosen, reaches), chosen)
    return chosen


class _Queries(NamedTuple):
    records: Array
    own_rows: Array  # -1 for a query that is not a row
    gaps: Array  # [query, cell]

    @staticmethod
    def of(weights: Array, records: Array, own_rows: Array | None = None) -> "_Queries":
        gaps = train.distances_to(weights, records)
        least = gaps.min(1, keepdims=True)
        gaps -= least
        gaps *= np.sqrt(np.maximum(least, 0) + 7)
        return _Queries(records, np.full(len(records), -1) if own_rows is None else own_rows, gaps)

    def among(self, rows: Array, records: Array, cells: Array, nearest: Nearest) -> _Neighbours:
        distances, places = nearest(records, self.records, _LISTED)
        found = _Neighbours(
            distances, np.min([np.take_along_axis(self.gaps, own[rows[places]], 1) for own in cells], 0)
        )
        return found.without(rows[places] == self.own_rows[:, None])


def _strangers(records: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Make far queries of two kinds: the majority of three rows, which is near none, and rows with many flips."""
    first, second, third = records[: len(records) // 4 * 4].reshape(4, -1, records.shape[1])[:3]
    varying = np.bitwise_or.reduce(records ^ records[0])
    flips = np.packbits(random.random((len(first), 8 * records.shape[1])) < _STRANGE_FLIPS, axis=1)
    return first & second | first & third | second & third, first ^ (flips & varying)


@forks.guarded
def calibrate_radius(weights: Array, table: Array, cells: Array, probes: Array, nearest: Nearest) -> Shape:
    """Measure the reaches [subsample, familiar or strange, way, miss], and the shares of the rows that a search with k
    = 10 then reads."""
    random = np.random.default_rng(0)
    natural = _Queries.of(weights, table[probes], probes)
    strange = [_Queries.of(weights, records) for records in _strangers(natural.records, random)]
    sizes = (np.bincount(cells.ravel(), minlength=len(weights)) / len(table)).astype(np.float32)
    shuffled = random.permutation(len(table))
    reaches = []
    shares = []
    familiar = 0
    for level in range(LEVELS):
        if len(rows := np.sort(shuffled[: len(table) // THINNING**level])) <= _LISTED:
            break
        records = table[rows] if level else table
        found = natural.among(rows, records, cells, nearest)
        usual = _past_copies([_reaches(found, skipped) for skipped in _SKIPPED])
        wide = [_STRANGE_ROOM * _reaches(queries.among(rows, records, cells, nearest)) for queries in strange]
        reaches.append([usual, np.maximum(*wide)])
        some = natural.gaps[:_WEIGHED] / (found.distances[:_WEIGHED, MANY - 1 : MANY] + 1)
        shares.append([float(((some <= reach) @ sizes).mean()) for reach in usual[_BY_MANY]])
        if not level:
            familiar = int(_FAMILIAR * np.median(found.distances[:, 0]))
    for level in reversed(range(len(reaches) - 1)):
        if reaches[level][0][_BY_ONE, _TYPICAL_MISS] < _MANY_COPIES * reaches[level + 1][0][_BY_ONE, _TYPICAL_MISS]:
            reaches[level][0] = reaches[level + 1][0]
    widening = np.maximum.accumulate(np.maximum.accumulate(reaches), 1).tolist()
    return {"reaches": widening, "shares": shares, "familiar": familiar, "probes": len(probes)}


def share_read(shape: Shape, recall: float) -> float:
    return float(interpolate_miss(np.array(shape["shares"][0]), _MISSES, 1 - recall))


def choose_radii(shape: Shape, recall: float, kept: float, affordable: float) -> Array:
    """Return `DenseSegment.reach`, when a filter has `kept` a share of the rows, and a scan costs as much as reading
    the share `affordable` in cells."""
    allowed = 1 - recall
    room = _SPREADS * math.sqrt(allowed * recall / (2 * shape["probes"]))
    miss = max(min(_MISS_SHARE * allowed, allowed - room), allowed / 3)
    reaches = interpolate_miss(np.array(shape["reaches"]), _MISSES, miss)
    levels = np.arange(len(reaches))
    k = 2.0 ** np.arange(_LARGEST_K + 1) * 0.75 + 0.25  # amid those that round up to each power
    level = find_levels(k, kept)
    columns = []
    for ways in reaches.transpose(1, 2, 0):
        one, many, threshold = (np.interp(level, levels, way) for way in ways)
        columns += [interpolate_k(one, many, k), threshold]
    by_rank = np.log(k / MANY / kept) / math.log(THINNING)
    read = np.interp(by_rank, levels, interpolate_miss(np.array(shape["shares"]), _MISSES, miss))
    useless = (level > levels[-1] + 0.25) | (read > affordable)
    return np.where(useless[:, None], -1, np.stack(columns, 1)).reshape(-1)


_FEWEST = 4096  # rows; fewer are scanned about as fast
_MOST_PROBES = 2048
_ROWS_TO_A_PROBE = 8
_GLANCES = 48  # rows whose neighbours show whether cells are worth a try
_GLANCED_RANK = 4
_CLOSER = 1.25  # how much further below the mean their distances must be than with independent bits
# The most of the rows that a search may read at a recall of 0.9, for cells to be chosen over a forest, and over a scan.
_BEATS_FOREST = 0.2
_BEATS_SCAN = 0.5
# Second cells are tried if a search at 0.99 reads this share of the rows, and kept if it then reads clearly fewer.
_HARD_SHARE = 0.15
_TWICE_SAVES = 0.8


class CellChoice(NamedTuple):
    shape: Shape
    cells: Array  # [first or second, row]


def _has_structure(table: Array, rows: Array, nearest: Nearest) -> bool:
    ones = train.unpack_bits(table[rows[:1024]]).mean(0)
    glanced = train.unpack_bits(table[rows[:_GLANCES]])
    means = np.abs(glanced - ones).sum(1)
    expected = -NormalDist().inv_cdf(_GLANCED_RANK / len(table)) * np.sqrt((ones * (1 - ones)).sum())
    distances, _ = nearest(table, table[rows[:_GLANCES]], _GLANCED_RANK + 1)
    return bool((means - distances[:, -1]).mean() > _CLOSER * expected)


def try_ivf(table: Array, nearest: Nearest, *, has_forest: bool, twice: bool) -> CellChoice | None:
    """Train cells for a table of records. Return None if a scan, or the forest if one is planned, would do as well."""
    if len(table) < _FEWEST or 8 * table.shape[1] > train.LONGEST:
        return None
    rows = np.random.default_rng(len(table)).permutation(len(table))
    if not _has_structure(table, rows, nearest):
        return None
    probes = min(_MOST_PROBES, len(table) // _ROWS_TO_A_PROBE)
    weights = train.train_centroids(table, rows[probes:])
    cells = train.assign_cells(weights, table)
    shape = calibrate_radius(weights, table, cells, rows[:probes], nearest)
    is_hard = share_read(shape, 0.99) > _HARD_SHARE
    if twice and is_hard and share_read(shape, 0.9) <= _BEATS_SCAN:
        cells = train.assign_cells(weights, table, twice=True)
        doubled = calibrate_radius(weights, table, cells, rows[:probes], nearest) | {"copies": len(table)}
        shape = doubled if share_read(doubled, 0.99) < _TWICE_SAVES * share_read(shape, 0.99) else shape
    if share_read(shape, 0.9) > (_BEATS_FOREST if has_forest else _BEATS_SCAN):
        return None
    return CellChoice({"centres": weights.tobytes(), **shape}, cells[: 1 + ("copies" in shape)])


def read_centroids(shape: Shape, width: int) -> Array:
    return np.frombuffer(shape["centres"], np.uint8).reshape(-1, 8 * width)

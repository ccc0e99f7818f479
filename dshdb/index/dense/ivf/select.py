"""Deciding whether a segment gets an IVF index, by measuring its own rows."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.dense.ivf import early_stop, train
from dshdb.index.dense.ivf.early_stop import Nearest
from dshdb.index.engine import Shape

_FEWEST = 4096  # rows; fewer are scanned about as fast
_MOST_PROBES = 2048
_ROWS_TO_A_PROBE = 8
_GLANCES = 48  # rows whose neighbours show whether cells are worth a try
_GLANCED_RANK = 4
_CLOSER = 1.25  # how much further below the mean their distances must be than with independent bits
# The most of the rows that a search may read at a recall of 0.9, for cells to be chosen over a forest, and over a scan.
_BEATS_FOREST = 0.2
_BEATS_SCAN = 0.5


class CellChoice(NamedTuple):
    shape: Shape
    cells: Array  # [row]


def _has_structure(table: Array, rows: Array, nearest: Nearest) -> bool:
    ones = train.unpack_bits(table[rows[:1024]]).mean(0)
    glanced = train.unpack_bits(table[rows[:_GLANCES]])
    means = np.abs(glanced - ones).sum(1)
    expected = -NormalDist().inv_cdf(_GLANCED_RANK / len(table)) * np.sqrt((ones * (1 - ones)).sum())
    distances, _ = nearest(table, table[rows[:_GLANCES]], _GLANCED_RANK + 1)
    return bool((means - distances[:, -1]).mean() > _CLOSER * expected)


def try_ivf(table: Array, nearest: Nearest, *, has_forest: bool) -> CellChoice | None:
    """Train cells for a table of records. Return None if a scan, or the forest if one is planned, would do as well."""
    if len(table) < _FEWEST or 8 * table.shape[1] > train.LONGEST:
        return None
    rows = np.random.default_rng(len(table)).permutation(len(table))
    if not _has_structure(table, rows, nearest):
        return None
    probes = min(_MOST_PROBES, len(table) // _ROWS_TO_A_PROBE)
    weights = train.train_centroids(table, rows[probes:])
    cells = train.assign_cells(weights, table)
    shape = early_stop.calibrate_radius(weights, table, cells, rows[:probes], nearest)
    if early_stop.share_read(shape, 0.9) > (_BEATS_FOREST if has_forest else _BEATS_SCAN):
        return None
    return CellChoice({"centres": weights.tobytes(), **shape}, cells)


def read_centroids(shape: Shape, width: int) -> Array:
    return np.frombuffer(shape["centres"], np.uint8).reshape(-1, 8 * width)

"""Training a segment's centroids by k-means, and laying its rows out by cell."""

from collections.abc import Iterator

import numpy as np

from dshdb.base import forks, progress
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import CorruptionError
from dshdb.index.dense.ivf.centroids import assign
from dshdb.index.dense.state import BLOCK, RUN, STEPS, Cells, Centres, Ruler, Slab
from dshdb.index.engine import SLAB_LEAD, SegmentData, to_rows
from dshdb.jit.structs import aligned

LONGEST = 4096  # bits in a code, so that distances fit into 15 bits
MOST_SKEW = 8

_ROWS_TO_A_CELL = 180  # measuring the centroids and reading the cells then cost about the same
_CELLS_TO_A_ROOT = 22.0  # times the cube root of the rows, so that filling the cells takes nearly linear time
_SAMPLE_TO_A_CELL = 48
_ROUNDS = 6
_CELLS_TO_A_PIVOT = 16
_MOST_PIVOTS = 96
_SLAB_BYTES = 1 << 26
_ROWS_AT_A_TIME = 1 << 16
_WRONG_SIZE = "a part of the cells has the wrong size; `compact --rebuild` repairs it"


def unpack_bits(table: Array) -> Array:
    return np.unpackbits(table, axis=1, bitorder="little")


@forks.guarded
def distances_to(weights: Array, table: Array) -> Array:
    """Return distances [record, centroid] as the kernels measure them. Float32 is exact for numbers of this size."""
    bits = unpack_bits(table).astype(np.float32)
    real = weights.astype(np.float32)
    norms = np.rint(np.einsum("ij,ij->i", real, real) / np.float64(2 * STEPS))
    return np.asarray(STEPS // 2 * bits.sum(1, keepdims=True) - bits @ real.T + norms.astype(np.float32))


def _pivots(weights: Array) -> Array:
    stride = max(_CELLS_TO_A_PIVOT, -(-len(weights) // _MOST_PIVOTS))
    return np.packbits(weights[::stride] > STEPS // 2, axis=1, bitorder="little")


def _bases(weights: Array) -> Array:
    return distances_to(weights, _pivots(weights)).astype("<i2").reshape(-1)


def _centres(weights: Array, bases: Array) -> Centres:
    """Lay out centroids for the kernels. Of each 64, the first 32 take the even bytes. An extra position has zeros."""
    count, length = weights.shape
    table = aligned(count * (length + 1), np.uint8)
    by_block = weights.reshape(-1, BLOCK // 64, 2, 32, length).transpose(0, 4, 1, 3, 2)
    table.reshape(-1, length + 1, BLOCK // 64, 32, 2)[:, :length] = by_block
    return Centres(count=count, weights=table, pivots=_pivots(weights).view("<i8").reshape(-1), bases=bases)


def new_ruler(words: int, cells: int) -> Ruler:
    return Ruler(places=np.empty(64 * words + 3 * RUN, np.int32), distances=aligned(cells, np.int16))


def _assign(centres: Centres, table: Array, ones: Array) -> Array:
    cells = np.empty(len(table), np.int32)
    assign(centres, to_rows(Ragged.of_table(table)), new_ruler(table.shape[1] // 8, centres.count), cells, ones)
    return cells


def assign_cells(weights: Array, table: Array) -> Array:
    """Return the nearest centroid of each record."""
    centres = _centres(weights, _bases(weights))
    parts = []
    for first in range(0, len(table), _ROWS_AT_A_TIME):
        parts.append(_assign(centres, table[first : first + _ROWS_AT_A_TIME], np.empty(0, np.int32)))
        progress.report("filling cells", first + len(parts[-1]), len(table))
    return np.concatenate(parts)


def train_centroids(table: Array, rows: Array) -> Array:
    """Return centroids [centroid, position] for a table of records, trained on the first of the shuffled `rows`."""
    wanted = min(len(table) / _ROWS_TO_A_CELL, _CELLS_TO_A_ROOT * len(table) ** (1 / 3))
    count = max(round(wanted / BLOCK), 1) * BLOCK
    sample = table[rows[: count * _SAMPLE_TO_A_CELL]]
    random = np.random.default_rng(0)
    usual = unpack_bits(sample[:1024]).mean(0, np.float32)
    means = np.zeros((count, len(usual)), np.float32)
    sizes = np.zeros(count)
    for done in range(_ROUNDS):
        # A centroid that is one row attracts no other, so seeds lie halfway to the mean.
        seeded = np.flatnonzero(sizes < 2)
        means[seeded] = (unpack_bits(sample[random.integers(len(sample), size=len(seeded))]) + usual) / 2
        weights = np.rint(means * STEPS).astype(np.uint8)
        ones = np.zeros(means.shape, np.int32)
        sizes = np.bincount(_assign(_centres(weights, _bases(weights)), sample, ones), minlength=count)
        np.divide(ones, sizes[:, None], out=means, where=sizes[:, None] > 0, casting="unsafe")
        progress.report("learning cells", done + 1, _ROUNDS)
    return np.asarray(np.rint(means * STEPS), np.uint8)


def _slab_shift(width: int) -> int:
    return (_SLAB_BYTES // (8 * width)).bit_length() - 1


def to_parts(weights: Array, table: Array, cells: Array) -> Iterator[tuple[str, Array]]:
    order = np.argsort(cells.astype(np.uint16), kind="stable")
    yield "cells.bases", _bases(weights)
    yield "cells.starts", offsets_of(np.bincount(cells, minlength=len(weights))).astype("<u4")
    yield "cells.rows", order.astype("<u4")
    step = 8 << _slab_shift(table.shape[1])
    for number, first in enumerate(range(0, len(order), step)):
        rows = order[first : first + step]
        groups = (
            table.take(np.pad(rows, (0, -len(rows) % 8), "edge"), 0).view("<i8").reshape(-1, 8, table.shape[1] // 8)
        )
        yield f"cells.{number:04d}", np.append(np.zeros(SLAB_LEAD // 8, "<i8"), groups.transpose(0, 2, 1))


def load(source: SegmentData, weights: Array, familiar: int) -> Cells:
    def part(name: str, size: int, dtype: str) -> Array:
        if len(content := source.postings(f"cells.{name}")) != size * np.dtype(dtype).itemsize:
            raise CorruptionError(_WRONG_SIZE)
        return content.view(dtype)

    count, width = len(source.records), source.records.width
    groups = -(-count // 8)
    step = 1 << _slab_shift(width)
    slabs = [
        Slab(words=part(f"{number:04d}", SLAB_LEAD // 8 + min(step, groups - first) * width, "<i8")[SLAB_LEAD // 8 :])
        for number, first in enumerate(range(0, groups, step))
    ]
    return Cells(
        centres=_centres(weights, part("bases", len(_pivots(weights)) * len(weights), "<i2")),
        starts=part("starts", len(weights) + 1, "<u4"),
        rows=part("rows", count, "<u4"),
        slabs=slabs,
        slab_shift=_slab_shift(width),
        familiar=familiar,
    )

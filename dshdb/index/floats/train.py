"""Building a segment's index: k-means, and the rows' codes in the order of their cells. Rows stream from their file."""

import math
from typing import NamedTuple

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.errors import CorruptionError
from dshdb.index.engine import SLAB_LEAD, Parts, Rows, SegmentData, Shape
from dshdb.index.floats import centroids, codes
from dshdb.index.floats.centroids import NearestCells
from dshdb.index.floats.state import (
    BLOCK,
    CENTROID_GROUP,
    DOT,
    FAR,
    TILE,
    Centroids,
    CodeSource,
    Encoded,
    FloatSegment,
    FloatSlab,
    Space,
)
from dshdb.jit.structs import aligned

# From searches of sentence embeddings and of Fashion-MNIST: more cells cost more to measure than they save in rows.
_CELLS_BY_ROOT = 2.5  # times the square root of the rows
_FEWEST_IN_CELL = 64
_CENTROID_BYTES = 1 << 24
_MOST_CELLS = 4096  # second cells are chosen with a table of all pairs
_TRAINED_IN_CELL = (16, 16, 32, 32, 64)  # rows for each round of k-means
_PRODUCTS = 1 << 34  # of bytes in one call of a kernel, after which Ctrl-C gets its turn
_SLAB_BYTES = 1 << 25
_NO_FLOATS = np.empty(0, np.float32)
_PADDING = (1 << 32) - 1


class Partition(NamedTuple):
    """By row."""

    cells: Array
    squares: Array  # its squared length
    residuals: Array  # its squared distance from its centroid
    seconds: Array  # its second cell, if the rows have those


def new_encoded(space: Space, cells: int) -> Encoded:
    return Encoded(
        spare=aligned(space.rotated, np.float32),
        centred=aligned(TILE * space.rotated, np.float32),
        rounded=aligned(TILE * space.rotated, np.uint8),
        steps=np.zeros(TILE, np.float32),
        squares=np.zeros(TILE, np.float32),
        distances=aligned(TILE * _pad(cells), np.float32),
    )


def _pad(cells: int) -> int:
    return -(-cells // CENTROID_GROUP) * CENTROID_GROUP


def _padded(values: Array, fill: float = 0) -> Array:
    whole = aligned(_pad(len(values)) * values[0].size, values.dtype.type).reshape(-1, *values.shape[1:])
    whole[: len(values)], whole[len(values) :] = values, fill
    return whole


def _round(mean: Array, centres: Array) -> Shape:
    scales = np.maximum(np.abs(centres).max(1), 1e-30) / 127
    values = np.rint(centres / scales[:, None]).astype(np.int8)
    return {
        "mean": mean.astype("<f4").tobytes(),
        "centroids": values.tobytes(),
        "scales": scales.astype("<f4").tobytes(),
    }


def read_centroids(shape: Shape) -> Centroids:
    scales = np.frombuffer(shape["scales"], "<f4")
    values = np.frombuffer(shape["centroids"], np.int8).reshape(len(scales), -1)
    turned = aligned(_pad(len(scales)) * values.shape[1], np.uint8)
    turned.view(np.int32).reshape(-1, values.shape[1] // 4, 16)[:] = (
        _padded(values).view(np.int32).reshape(-1, 16, values.shape[1] // 4).swapaxes(1, 2)
    )
    squares = np.einsum("ij,ij->i", values, values, dtype=np.int32) * scales.astype(np.float64) ** 2
    return Centroids(
        count=len(scales),
        mean=np.frombuffer(shape["mean"], "<f4"),
        values=turned,
        biases=_padded(-64 * values.sum(1, dtype=np.int32)),
        scales=_padded(scales),
        squares=_padded(squares.astype(np.float32), FAR),
    )


def rotate_rows(space: Space, rows: Rows, chosen: Array) -> Array:
    vectors = np.empty((len(chosen), space.rotated), np.float32)
    centroids.rotate_rows(space, rows, chosen.astype(np.int32), np.empty(space.rotated, np.float32), vectors)
    return vectors


def _measure_all(space: Space, known: Centroids, vectors: Array, *, are_rotated: bool) -> Array:
    distances = np.empty((len(vectors), len(known.scales)), np.float32)
    centroids.measure_all(space, known, new_encoded(space, known.count), vectors, are_rotated, distances)
    return distances


def assign(
    space: Space, rows: Rows, shape: Shape, chosen: Array, *, twice: bool = False, sums: Array = _NO_FLOATS
) -> Partition:
    known, chosen, count = read_centroids(shape), chosen.astype(np.int32), len(chosen)
    found = Partition(
        np.empty(count, np.int32), np.empty(count), np.empty(count, np.float32), np.empty(count * twice, np.int32)
    )
    between = _NO_FLOATS
    if twice:
        values = np.frombuffer(shape["centroids"], np.int8).reshape(known.count, -1)
        vectors = values * np.frombuffer(shape["scales"], "<f4")[:, None] + np.asarray(known.mean)
        between = _measure_all(space, known, vectors, are_rotated=True)
    encoded, step = new_encoded(space, known.count), _PRODUCTS // len(shape["centroids"])
    for first in range(0, count, step):
        some, cells, squares, residuals, seconds = (part[first : first + step] for part in (chosen, *found))
        part = NearestCells(
            cells=cells, squares=squares, residuals=residuals, seconds=seconds, between=between, sums=sums
        )
        centroids.assign(space, rows, known, encoded, some, part)
        progress.report("indexing", first + len(some), count)
    return found


def measure_cells(space: Space, segment: FloatSegment, queries: Array) -> Array:
    """Return the squared distances [query, cell] that a search goes by, for queries that are scaled already."""
    padded = np.pad(queries, ((0, 0), (0, space.rotated - space.length)))
    return np.asarray(_measure_all(space, segment.centroids, padded, are_rotated=False) + np.asarray(segment.lifts))


def train_centroids(space: Space, rows: Rows, chosen: Array) -> Shape:
    """Run k-means on samples of the `chosen` rows, which are in random order."""
    count = min(int(_CELLS_BY_ROOT * math.sqrt(rows.count)), rows.count // _FEWEST_IN_CELL)
    count = max(min(count, _CENTROID_BYTES // space.rotated, _MOST_CELLS), 1)
    mean = rotate_rows(space, rows, chosen[-1024:]).mean(0, dtype=np.float64).astype(np.float32)
    centres = rotate_rows(space, rows, chosen[:count]) - mean
    random = np.random.default_rng(0)
    for number, size in enumerate(_TRAINED_IN_CELL):
        sample = np.sort(random.choice(chosen, min(size * count, len(chosen)), replace=False))
        sums = np.zeros_like(centres)
        cells = assign(space, rows, _round(mean, centres), sample, sums=sums).cells
        sizes = np.bincount(cells, minlength=count)
        centres = np.where(sizes[:, None], sums / np.maximum(sizes, 1, dtype=np.float32)[:, None], centres)
        if number < len(_TRAINED_IN_CELL) - 1:
            # A centroid that stands alone moves into a large cell, which then splits.
            idle = np.flatnonzero(sizes <= 1)
            weights = sizes[cells] / sizes[cells].sum()
            seeds = random.choice(len(sample), len(idle), p=weights)
            centres[idle] = 0.9 * centres[cells[seeds]] + 0.1 * (rotate_rows(space, rows, sample[seeds]) - mean)
    return _round(mean, centres)


def describe_lengths(space: Space, shape: Shape, partition: Partition) -> Shape:
    """Return what the dot product needs to know of the rows' lengths."""
    count, greatest = len(shape["scales"]) // 4, float(partition.squares.max())
    sizes = np.bincount(partition.cells, minlength=count)
    lifts = np.bincount(partition.cells, greatest - partition.squares, count) / np.maximum(sizes, 1)
    return {
        "greatest": greatest,
        "usual": math.sqrt(partition.squares.mean()) or 1.0,
        "lifts": (lifts * (space.metric == DOT)).astype("<f4").tobytes(),
    }


def _choose_slab_shift(block_bytes: int) -> int:
    return (_SLAB_BYTES // block_bytes).bit_length() - 1


def _measure_block(space: Space) -> int:
    return 2 * space.rotated + 8 * BLOCK


class Codes(NamedTuple):
    """A segment's index."""

    sizes: Array  # [cell]: its codes
    places: Array  # [block, lane]: a row
    slabs: list[Array]

    def to_parts(self) -> Parts:
        yield from (("codes.sizes", self.sizes), ("codes.rows", self.places))
        for number, slab in enumerate(self.slabs):
            yield f"codes.{number:04d}", np.concatenate([np.zeros(SLAB_LEAD, np.uint8), slab])


def encode(space: Space, rows: Rows, shape: Shape, partition: Partition) -> Codes:
    known = read_centroids(shape)
    copied = np.flatnonzero(partition.seconds != partition.cells[: len(partition.seconds)])
    cells = np.concatenate([partition.cells, partition.seconds[copied]])
    sizes = np.bincount(cells, minlength=known.count)
    starts = offsets_of(-(-sizes // BLOCK))
    places = np.full(BLOCK * starts[-1], _PADDING, np.uint32)
    shifts = np.repeat(BLOCK * starts[:-1] - offsets_of(sizes)[:-1], sizes)
    places[np.arange(len(cells)) + shifts] = np.append(np.arange(rows.count), copied)[np.argsort(cells, kind="stable")]
    source = CodeSource(
        space=space,
        rows=rows,
        centroids=known,
        plain=np.frombuffer(shape["centroids"], np.uint8) ^ np.uint8(128),
        starts=starts,
        places=places,
        greatest=shape["greatest"],
    )
    blocks, scratch = aligned(starts[-1] * _measure_block(space), np.uint8), np.empty(3 * space.rotated, np.float32)
    for first in range(0, known.count, 64):
        codes.encode(source, first, min(first + 64, known.count), scratch, blocks)
    step = _measure_block(space) << _choose_slab_shift(_measure_block(space))
    return Codes(sizes.astype("<i4"), places, [blocks[start : start + step] for start in range(0, len(blocks), step)])


def open_codes(space: Space, rows: Rows, shape: Shape, index: Codes) -> FloatSegment:
    return FloatSegment(
        rows=rows,
        centroids=read_centroids(shape),
        slabs=[FloatSlab(content=slab) for slab in index.slabs],
        slab_shift=_choose_slab_shift(_measure_block(space)),
        starts=offsets_of(-(-index.sizes // BLOCK)).astype(np.uint32),
        places=index.places,
        sizes=index.sizes,
        code_count=int(index.sizes.sum()),
        lifts=_padded(np.frombuffer(shape["lifts"], "<f4")),
        greatest=shape["greatest"],
        usual=shape["usual"],
    )


def load(space: Space, source: SegmentData, shape: Shape) -> FloatSegment:
    """Open a stored index. It has not been checksummed, so what the kernels index by is checked here."""
    rows, block_bytes = source.to_rows(), _measure_block(space)
    sizes, places = source.postings("codes.sizes").view("<i4").copy(), source.postings("codes.rows").view("<u4")
    blocks = len(places) // BLOCK
    count = -(-blocks >> _choose_slab_shift(block_bytes))
    slabs = [source.postings(f"codes.{number:04d}")[SLAB_LEAD:] for number in range(count)]
    is_whole = len(shape["scales"]) == sizes.nbytes and sum(map(len, slabs)) == blocks * block_bytes
    has_all = sizes.min() >= 0 and sizes.sum() == rows.count + shape.get("copies", 0)
    if not (is_whole and has_all and (-(-sizes // BLOCK)).sum() == blocks):
        raise CorruptionError("the index of a segment is damaged; `compact --rebuild` repairs it")
    return open_codes(space, rows, shape, Codes(sizes, places, slabs))

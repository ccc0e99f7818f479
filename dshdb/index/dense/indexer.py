"""Packing vectors, and building a segment's bands (LSH tables)."""

from collections.abc import Iterator

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import CorruptionError
from dshdb.index.dense import layout, planner
from dshdb.index.dense.layout import Band, Hashing, Packer
from dshdb.index.engine import Rows, SegmentData, Shape, to_rows
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import as_i64, equal, load, prefetch
from dshdb.jit.structs import I32, I64, U8, pad

_ROWS_AHEAD = 8  # rows whose records are prefetched while others are hashed


@inlined
def shuffle_into(target: U8, vector: U8, packer: Packer) -> None:
    order = packer.shuffle
    for position in range(len(order)):
        target[position] = vector[order[position]]


@inlined
def used_bits(length: int, word: int) -> int:
    return -1 if 64 * word + 64 <= length else ~(-1 << (length & 63))


@inlined
def record_of(rows: Rows, row: int) -> U8:
    return rows.records[row * rows.width : (row + 1) * rows.width]


@kernel
def pack(packer: Packer, vectors: U8, rows: Rows, shuffled: U8) -> None:
    """Fill the rows' records, which must be zeroed. `shuffled` holds one vector, padded with zeros to whole words."""
    for row in range(rows.count):
        record = record_of(rows, row)
        planes = 0 if packer.by_bytes else packer.planes
        shuffle_into(shuffled if planes else record, vectors[row * len(packer.shuffle) :], packer)
        for plane in range(planes):
            for word in range(packer.words):
                as_i64(record)[plane * packer.words + word] = ~equal(load(shuffled, 64 * word) & (1 << plane), 0)


@inlined
def _symbol(record: U8, planes: int, words: int, position: int) -> int:
    if planes == 0:
        return record[position]
    symbol = (as_i64(record)[position >> 6] >> (position & 63)) & 1
    if planes == 2:
        symbol |= ((as_i64(record)[words + (position >> 6)] >> (position & 63)) & 1) << 1
    return symbol


@inlined
def _signature(packer: Packer, record: U8, word: int) -> int:
    bits = 0
    if packer.planes == 0:
        for bit in range(min(64, packer.length - 64 * word)):
            bits |= packer.sides[record[64 * word + bit]] << bit
        return bits
    low = as_i64(record)[word]
    high = as_i64(record)[packer.words + word] if packer.planes == 2 else 0
    for symbol in range(4):
        if packer.sides[symbol]:
            bits |= (low if symbol & 1 else ~low) & (high if symbol & 2 else ~high)
    return bits & used_bits(packer.length, word)


@kernel
def extract(packer: Packer, rows: Rows, hashing: Hashing, first: int, end: int, keys: I32, signatures: I64) -> None:
    """Compute each row's bucket and signature in the bands from `first` up to `end`, in one pass over the vectors."""
    planes, words = packer.planes, packer.words
    classes, multipliers = hashing.classes, hashing.multipliers
    for row in range(rows.count):
        record = record_of(rows, row)
        for line in range(0, min(rows.width, 1024), 64):
            prefetch(record, _ROWS_AHEAD * rows.width + line)
        for band in range(first, end):
            positions = hashing.positions[band * hashing.depth :]
            key = 0
            for level in range(hashing.depth):
                key += classes[_symbol(record, planes, words, positions[level])] * multipliers[level]
            at = (band - first) * rows.count + row
            keys[at] = key & hashing.key_mask
            signatures[at] = _signature(packer, record, hashing.signature_words[band])


@kernel
def fill(keys: I32, signatures: I64, band: Band) -> None:
    """Sort the rows by bucket into a band, which must be zeroed."""
    starts, rows, sorted_signatures = band.starts, band.rows, band.signatures
    for key in keys:
        starts[key] += 1
    for bucket in range(len(starts) - 1):
        starts[bucket + 1] += starts[bucket]
    for row in range(len(keys) - 1, -1, -1):
        if row >= 32:
            prefetch(starts, keys[row - 32])
            ahead = starts[keys[row - 16]] - 1
            prefetch(sorted_signatures, ahead)
            prefetch(rows, ahead)
        place = starts[keys[row]] - 1
        starts[keys[row]] = place
        sorted_signatures[place] = signatures[row]
        rows[place] = row


_BUILD_BYTES = 1 << 28  # for the keys and signatures of the bands that one pass over the vectors serves


def drawn(plan: planner.ForestPlan, length: int, rows: int) -> Shape:
    """Choose each band's positions.

    They are drawn with replacement, which makes bands independent for any one pair, however short the vectors.
    """
    random = np.random.default_rng(rows)
    whole_words = max(1, length // 64)
    words = np.resize(random.permutation(whole_words), plan.bands)
    apart = 64 if whole_words >= 4 else 0  # a signature tells more if it shares no position with its bucket
    positions = random.integers(length - apart, size=(plan.bands, plan.depth))
    positions[positions >= 64 * words[:, None]] += apart
    if plan.hashed:
        multipliers = random.integers(plan.buckets, size=plan.depth)
    else:
        multipliers = (int(plan.classes.max()) + 1) ** np.arange(plan.depth)[::-1]
    return {
        "depth": plan.depth,
        "buckets": plan.buckets,
        "hashed": plan.hashed,
        "kappa": plan.kappa,
        "cost": plan.cost,
        "classes": plan.classes.tobytes(),
        "positions": positions.astype("<i4").tobytes(),
        "multipliers": multipliers.astype("<i8").tobytes(),
        "words": words.astype("<i4").tobytes(),
    }


def to_parts(packer: Packer, records: Ragged, shape: Shape) -> Iterator[tuple[str, Array]]:
    rows = to_rows(records)
    hashing = hashing_of(shape)
    count = len(hashing.signature_words)
    group = min(max(_BUILD_BYTES // (12 * rows.count), 3), count)
    keys = np.empty((group, rows.count), np.int32)
    signatures = np.empty((group, rows.count), np.int64)
    for first in range(0, count, group):
        end = min(first + group, count)
        extract(packer, rows, hashing, first, end, keys, signatures)
        for band in range(first, end):
            content = np.zeros(layout.band_size(rows.count, shape["buckets"]), np.uint8)
            fill(keys[band - first], signatures[band - first], _band_in(content, rows.count))
            yield f"{band:04d}", content
            progress.report("building bands", band + 1, count)


def load_bands(source: SegmentData, shape: Shape) -> list[Band]:
    rows = len(source.records)
    contents = [source.postings(f"{band:04d}") for band in range(len(hashing_of(shape).signature_words))]
    if any(len(content) != layout.band_size(rows, shape["buckets"]) for content in contents):
        raise CorruptionError("a band has the wrong size; `compact --rebuild` repairs it")
    return [_band_in(content, rows) for content in contents]


def hashing_of(shape: Shape) -> Hashing:
    return Hashing(
        depth=shape["depth"],
        key_mask=shape["buckets"] - 1 if shape["hashed"] else -1,
        class_count=max(shape["classes"]) + 1,
        classes=pad(np.frombuffer(shape["classes"], np.uint8)),
        positions=np.frombuffer(shape["positions"], "<i4"),
        multipliers=np.frombuffer(shape["multipliers"], "<i8"),
        signature_words=np.frombuffer(shape["words"], "<i4"),
        kappa=shape["kappa"],
    )


def _band_in(content: Array, rows: int) -> Band:
    return Band(
        signatures=content[: 8 * (rows + 8)].view("<i8"),
        rows=content[8 * rows : 12 * rows].view("<u4"),
        starts=content[12 * rows : -64].view("<u4"),
    )

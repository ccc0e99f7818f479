"""A segment's bands (LSH tables): drawing their positions, building them, and loading them."""

from collections.abc import Iterator

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import CorruptionError
from dshdb.index.dense import indexer, layout, planner
from dshdb.index.dense.state import Band, Hashing, Packer
from dshdb.index.engine import SegmentData, Shape, to_rows
from dshdb.jit.structs import pad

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
        indexer.extract(packer, rows, hashing, first, end, keys, signatures)
        for band in range(first, end):
            content = np.zeros(layout.band_size(rows.count, shape["buckets"]), np.uint8)
            indexer.fill(keys[band - first], signatures[band - first], _band_in(content, rows.count))
            yield f"{band:04d}", content
            progress.report("building bands", band + 1, count)


def load(source: SegmentData, shape: Shape) -> list[Band]:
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

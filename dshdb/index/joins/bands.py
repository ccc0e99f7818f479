"""The LSH join of binary codes, as in the paper: band by band, sort all rows into buckets and compare within each."""

from collections.abc import Iterator

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, Ragged
from dshdb.index.dense import indexer, planner
from dshdb.index.dense.state import Band
from dshdb.index.engine import Options, to_rows
from dshdb.index.joins import band_kernels as kernels
from dshdb.index.joins import band_planner
from dshdb.index.joins.band_planner import MOST_KEY_BITS
from dshdb.index.joins.state import Banding, BitWeights, PairBuffer
from dshdb.index.joins.work import PIECE, Links, Work
from dshdb.theory.metric import Metric

_FEWEST = 4096  # rows; fewer are scanned before a plan is made
_SMALLEST_GAIN = 3.0  # the least speed-up over a scan; where it is smaller, IVF gains about as much
_TURNED_ROWS = 1024  # rows that are transposed at a time, within the cache


def _bit_weights(metric: Metric, length: int) -> BitWeights:
    (neither, query), (stored, both) = metric.weights.fixed.tolist()
    return BitWeights(
        constant=metric.weights.constant(length) + length * neither,
        stored=stored - neither,
        query=query - neither,
        both=both - stored - query + neither,
    )


@forks.guarded
def _distances(metric: Metric, table: Array, length: int, options: Options, threshold: int) -> Array:
    """Return the distances of the pairs for which recall is promised: the largest that can reach the threshold or, if
    that is below the match floor, those of the model's true pairs."""
    weights = _bit_weights(metric, length)
    ones = np.bitwise_count(table.view(np.uint64)).sum(1)
    per_one = weights.stored + weights.query + weights.both
    best = weights.constant + max(per_one * int(ones.min()), per_one * int(ones.max()))
    lightest = min(-weights.stored, weights.stored + weights.both)
    farthest = min(max((best - threshold) // lightest, 0), length)
    ladder = metric.ladder(length, options.epsilon)
    by_level = length * (1 - np.diagonal(ladder.channel, 0, 1, 2)) @ metric.joint.sum(0)
    if not metric.has_floor or farthest <= by_level[0]:
        return np.array([farthest])
    return np.repeat(np.ceil(by_level).astype(np.int64), np.rint(1000 * ladder.prior).astype(np.int64))


def _key_tables(mask: int) -> tuple[Array, int]:
    """Return the tables for `keys_of`, and the number of buckets. Bits that do not fit in a key are hashed into it."""
    places = [bit for bit in range(64) if mask >> bit & 1]
    key_bits = min(len(places), MOST_KEY_BITS)
    parts = np.zeros(64, np.int32)
    parts[places] = np.random.default_rng(0).integers(1 << key_bits, size=len(places))
    parts[places[:key_bits]] = 1 << np.arange(key_bits)
    chosen = parts.reshape(8, 1, 8) * (np.arange(256)[:, None] >> np.arange(8) & 1)
    return np.bitwise_xor.reduce(chosen, 2).astype(np.int32), 1 << key_bits


def _work(records: Ragged, banding: Banding, weights: BitWeights, threshold: int) -> Work:
    rows = to_rows(records)
    table = records.data.view(np.int64).reshape(rows.count, -1)[:, : max(banding.signature_words) + 1]
    columns = np.empty(table.shape[::-1], np.int64)
    for first in range(0, rows.count, _TURNED_ROWS):
        columns[:, first : first + _TURNED_ROWS] = table[first : first + _TURNED_ROWS].T

    def run(number: int) -> Iterator[Links]:
        tables, buckets = _key_tables(int(banding.masks[number]))
        keys = np.empty(rows.count, np.int32)
        kernels.keys_of(columns[banding.words[number]], tables, keys)
        band = Band(
            signatures=np.zeros(rows.count + 8, np.int64),
            rows=np.empty(rows.count, np.uint32),
            starts=np.zeros(buckets + 1, np.uint32),
        )
        indexer.fill(keys, columns[banding.signature_words[number]], band)
        room = PIECE + int(np.diff(np.asarray(band.starts)).max())
        bucket = place = 0
        while bucket < buckets:
            first, second, scores = np.empty((3, room), np.int64)
            found = PairBuffer(first=first, second=second)
            bucket, place, count = kernels.survivors(band, banding.most_differences, bucket, place, found)
            count = kernels.confirm(rows, banding, number, weights, threshold, found, scores[:count])
            yield Links(first[:count], second[:count], (scores[:count],))

    return Work(len(banding.words), run)


def work(metric: Metric, records: Ragged, length: int, options: Options, threshold: int) -> Work | None:
    """Plan the join, or return None unless the rows are bits and bands find their pairs much faster than a scan. Links
    have a score in fixed point."""
    if len(records) < _FEWEST or not options.miss or metric.skew == np.inf:
        return None
    table = records.data.view(np.int64).reshape(len(records), -1)
    plan = band_planner.best_plan(table, length, _distances(metric, table, length, options, threshold), options.miss)
    if plan is None or _SMALLEST_GAIN * plan.cost > len(records) ** 2 / 2 * planner.batch_cost(metric.joint, length):
        return None
    return _work(records, plan.banding, _bit_weights(metric, length), threshold)

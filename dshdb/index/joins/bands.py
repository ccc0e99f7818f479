"""The LSH join of binary codes, as in the paper: band by band, sort all rows into buckets and compare within each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, Ragged, ignoring_underflow
from dshdb.index.dense import indexer, planner
from dshdb.index.dense.indexer import record_of
from dshdb.index.dense.layout import Band
from dshdb.index.engine import Options, Rows, to_rows
from dshdb.index.joins.work import PIECE, Banding, BitWeights, Links, PairBuffer, Work
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import as_i64, at_most, bit_count, higher_bits, load, lowest_bit, popcount, prefetch
from dshdb.jit.structs import I32, I64
from dshdb.theory.noise import Metric

# Planning the LSH bands of a join of binary codes: as many as the recall needs, at the depth that is cheapest.
# A band draws its bits from one word, and takes the next for its signature. So a pair's chance to collide follows
# from its differences in each word, which are simulated for good pairs and sampled for all others.


# Estimates in nanoseconds. They choose among plans, and have no bearing on recall.
_ROW_COST = 11.0  # of sorting a row into a band
_TEST_COST = 0.45
_SURVIVOR_COST = 25.0  # plus a third of a nanosecond for each byte of a record

MOST_KEY_BITS = 16  # sorting into more buckets misses the cache
_MOST_BANDS = 2048
_MOST_WORDS = 64  # bands use no more words of a record
_DEPTHS = (*range(4, 24), 26, 30, 36, 44, 56)
_PASSING = (0.9, 0.97, 0.995)  # shares of the good pairs that a signature's limit lets through
_SIMULATED = 4000
_SAMPLED_ROWS = 1024


class BandPlan(NamedTuple):
    cost: float  # of the whole join
    banding: Banding


def _used_words(length: int) -> int:
    return min(max(length // 64, 1), _MOST_WORDS)


def _simulate(length: int, distances: Array, random: np.random.Generator) -> Array:
    """Simulate differences [pair, word] in the words that bands use. All may lie there, if other bits are few."""
    words = _used_words(length)
    share = 1.0 if length < 64 * (words + 1) else 64 * words / length
    within = random.binomial(np.resize(distances, _SIMULATED), share)
    return np.minimum(random.multinomial(within, np.full(words, 1 / words)), min(length, 64))


def _sample(table: Array, words: int, random: np.random.Generator) -> Array:
    """Estimate the share of all pairs by [differences in a word, differences in the next]."""
    counts = np.zeros(65 * 65)
    for word in np.resize(random.permutation(words), 4).tolist():
        some = table[random.choice(len(table), min(_SAMPLED_ROWS, len(table)), replace=False)]
        ours, theirs = (part[:, [word, (word + 1) % words]].view(np.uint64) for part in np.array_split(some, 2))
        differences = np.bitwise_count(ours[:, None] ^ theirs).reshape(-1, 2).astype(np.int64)
        counts += np.bincount(differences[:, 0] * 65 + differences[:, 1], minlength=len(counts))
    return np.reshape(counts / counts.sum(), (65, 65))


def _bands_needed(good: Array, agreeing: Array, limit: int, miss: float) -> int | None:
    """Return the fewest bands that keep to `miss`, or None. `agreeing[d]` is the collision chance at d differences."""
    chances = agreeing[good] * (np.roll(good, -1, 1) <= limit)
    misses = np.cumsum(np.log1p(-np.minimum(chances, 1 - 1e-9)), 1)  # through one round of the words

    def enough(bands: int) -> bool:
        rounds, word = divmod(bands - 1, good.shape[1])
        return bool(np.exp(rounds * misses[:, -1] + misses[:, word]).mean() <= miss)

    low, high = 0, _MOST_BANDS
    if not enough(high):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


@ignoring_underflow
@forks.guarded
def best_plan(table: Array, length: int, distances: Array, miss: float) -> BandPlan | None:
    """Return the cheapest plan that misses at most the share `miss` of the pairs at these distances, or None."""
    random = np.random.default_rng(0)
    rows = len(table)
    bits = min(length, 64)
    words = _used_words(length)
    good = _simulate(length, distances, random)
    usual = _sample(table, words, random)
    plans = []
    for depth in (depth for depth in _DEPTHS if depth <= bits):
        agreeing = np.maximum(1 - np.arange(65)[:, None] / (bits - np.arange(depth)), 0).prod(1)
        meeting = np.cumsum(agreeing @ usual)  # [limit]
        tested = meeting[-1] + (0.5**MOST_KEY_BITS if depth > MOST_KEY_BITS else 0)
        for limit in sorted({int(np.quantile(good, share, method="higher")) for share in _PASSING}):
            if bands := _bands_needed(good, agreeing, limit, miss):
                pair_cost = tested * _TEST_COST + meeting[limit] * (_SURVIVOR_COST + 8 * table.shape[1] / 3)
                plans.append((bands * rows * (_ROW_COST + rows / 2 * pair_cost), bands, depth, limit))
    if not plans:
        return None
    cost, bands, depth, limit = min(plans)
    used = np.arange(bands, dtype=np.int32) % words
    masks = np.bitwise_or.reduce(1 << random.random((bands, bits)).argsort(1)[:, :depth], 1)
    return BandPlan(cost, Banding(words=used, masks=masks, signature_words=(used + 1) % words, most_differences=limit))


_MOST_TESTS = 1 << 28  # in one call, so that Ctrl-C takes effect soon
_AHEAD = 8  # pairs whose records are prefetched


@kernel
def keys_of(words: I64, tables: I32, keys: I32) -> None:
    """Hash each row's word to a bucket key. `tables` is [byte, its value]: that byte's part of the key."""
    for row in range(len(keys)):
        key = 0
        for byte in range(8):
            key ^= tables[256 * byte + ((words[row] >> 8 * byte) & 255)]
        keys[row] = key


@kernel
def survivors(band: Band, most_differences: int, bucket: int, start: int, found: PairBuffer) -> tuple[int, int, int]:
    """Collect the pairs that share a bucket and have close signatures, from a bucket and a place in it on, while there
    is room. Return the bucket and place at which to resume, and the number of pairs."""
    signatures, rows, starts = band.signatures, band.rows, band.starts
    count = tests = 0
    while bucket + 1 < len(starts):
        end = starts[bucket + 1]
        for place in range(max(start, starts[bucket]), end - 1):
            tests += end - place
            if count + end - place > len(found.first) or tests > _MOST_TESTS:
                return bucket, place, count
            signature = signatures[place]
            for others in range(place + 1, end, 8):
                passed = at_most(popcount(load(signatures, others) ^ signature), most_differences)
                while passed and others + lowest_bit(passed) < end:
                    found.first[count] = rows[place]
                    found.second[count] = rows[others + lowest_bit(passed)]
                    count += 1
                    passed = higher_bits(passed)
        bucket += 1
    return bucket, start, count


@inlined
def _meet(banding: Banding, band: int, query: I64, stored: I64) -> bool:
    word, other = banding.words[band], banding.signature_words[band]
    agree = (query[word] ^ stored[word]) & banding.masks[band] == 0
    return agree and bit_count(query[other] ^ stored[other]) <= banding.most_differences


@inlined
def _first_meeting(banding: Banding, query: I64, stored: I64) -> int:
    for band in range(len(banding.words)):
        if _meet(banding, band, query, stored):
            return band
    return -1


@inlined
def _score(weights: BitWeights, query: I64, stored: I64) -> int:
    in_query = in_stored = in_both = 0
    for word in range(len(query)):
        in_query += bit_count(query[word])
        in_stored += bit_count(stored[word])
        in_both += bit_count(query[word] & stored[word])
    return weights.constant + in_query * weights.query + in_stored * weights.stored + in_both * weights.both


@kernel
def confirm(
    rows: Rows, banding: Banding, band: int, weights: BitWeights, threshold: int, found: PairBuffer, scores: I64
) -> int:
    """Keep the pairs that reach the threshold and collide in no earlier band. Return their number."""
    kept = 0
    for at in range(len(scores)):
        ahead = min(at + _AHEAD, len(scores) - 1)
        for line in range(0, min(rows.width, 512), 64):
            prefetch(record_of(rows, found.first[ahead]), line)
            prefetch(record_of(rows, found.second[ahead]), line)
        first, second = found.first[at], found.second[at]
        query, stored = as_i64(record_of(rows, first)), as_i64(record_of(rows, second))
        score = _score(weights, query, stored)
        if score >= threshold and _first_meeting(banding, query, stored) == band:
            found.first[kept] = first
            found.second[kept] = second
            scores[kept] = score
            kept += 1
    return kept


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
        keys_of(columns[banding.words[number]], tables, keys)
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
            bucket, place, count = survivors(band, banding.most_differences, bucket, place, found)
            count = confirm(rows, banding, number, weights, threshold, found, scores[:count])
            yield Links(first[:count], second[:count], (scores[:count],))

    return Work(len(banding.words), run)


def work(metric: Metric, records: Ragged, length: int, options: Options, threshold: int) -> Work | None:
    """Plan the join, or return None unless the rows are bits and bands find their pairs much faster than a scan. Links
    have a score in fixed point."""
    if len(records) < _FEWEST or not options.miss or metric.skew == np.inf:
        return None
    table = records.data.view(np.int64).reshape(len(records), -1)
    plan = best_plan(table, length, _distances(metric, table, length, options, threshold), options.miss)
    if plan is None or _SMALLEST_GAIN * plan.cost > len(records) ** 2 / 2 * planner.batch_cost(metric.joint, length):
        return None
    return _work(records, plan.banding, _bit_weights(metric, length), threshold)

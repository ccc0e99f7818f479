"""Planning the LSH bands of a join of binary codes: as many as the recall needs, at the depth that is cheapest.

A band draws its bits from one word, and takes the next for its signature. So a pair's chance to collide follows from
its differences in each word, which are simulated for good pairs and sampled for all others.
"""

from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.index.joins.state import Banding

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

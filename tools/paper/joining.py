"""What all baselines share: one exact scorer, and the join of stored rows and queries that share a bucket."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import dshdb
from dshdb.base.arrays import Array, offsets_of
from dshdb.jit.lanes import bit_count
from tools.paper.compiling import inlined, kernel

_VETO = -1e9

Buckets = tuple[Array, Array]  # a key and a row for each time that a row falls into a bucket
Band = Callable[[int], tuple[Buckets, Buckets]]  # from a band's number to its buckets of stored rows and of queries


def words_of(bits: Array) -> Array:
    return np.packbits(np.pad(bits, ((0, 0), (0, -bits.shape[1] % 64))), axis=1).view(np.int64)


def scorer(model: dshdb.Model, x: Array, y: Array) -> tuple[Any, ...]:
    """Tables that give scores, less a constant of each query: by popcount if binary, or else entry by entry."""
    joint = model.joint
    with np.errstate(divide="ignore"):
        weights = np.maximum(np.log(joint / np.outer(joint.sum(1), joint.sum(0))), _VETO)
    binary = joint.shape == (2, 2)
    rows, positions = (np.ascontiguousarray(some) for some in np.nonzero(x[: 0 if binary else None]))
    starts = offsets_of(np.bincount(rows, minlength=len(x)))
    x_words, y_words = (
        words_of(side[:, : None if binary else 0]) if binary else np.zeros((1, 0), np.int64) for side in (x, y)
    )
    return x_words, y_words, starts, positions, x[rows, positions], y.copy(), weights - weights[0]


@inlined
def _score(tables: Any, row: int, query: int) -> float:
    x_words, y_words, starts, positions, symbols, y, gain = tables
    ones = 0
    shared = 0
    score = 0.0
    for word in range(x_words.shape[1]):
        ones += bit_count(x_words[row, word])
        shared += bit_count(x_words[row, word] & y_words[query, word])
    for at in range(starts[row], starts[row + 1]):
        score += gain[symbols[at], y[query, positions[at]]]
    return float(score + (ones - shared) * gain[1, 0] + shared * gain[1, 1])


@kernel
def best_scores(tables: Any, rows: int, queries: int) -> tuple[Array, Array]:
    """Brute force: each query's best score and row."""
    best = np.full(queries, -np.inf)
    where = np.zeros(queries, np.int64)
    for first in range(0, rows, 512):  # rows that stay in the cache
        for query in range(queries):
            for row in range(first, min(first + 512, rows)):
                score = _score(tables, row, query)
                if score > best[query]:
                    best[query] = score
                    where[query] = row
    return best, where


@kernel
def _join(tables: Any, keys: Array, rows: Array, query_keys: Array, queries: Array, best: Array) -> int:
    """Score every pair that shares a key, through a chained hash table. Returns how many."""
    size = 1 << int(np.log2(len(keys) + 1) + 2)
    heads = np.full(size, -1, np.int32)
    following = np.empty(len(keys), np.int32)
    pairs = 0
    for at in range(len(keys)):
        slot = (keys[at] * 0x1E3779B97F4A7C15 >> 32) & (size - 1)
        following[at] = heads[slot]
        heads[slot] = at
    for number in range(len(query_keys)):
        at = heads[(query_keys[number] * 0x1E3779B97F4A7C15 >> 32) & (size - 1)]
        query = queries[number]
        while at >= 0:
            if keys[at] == query_keys[number]:
                best[query] = max(best[query], _score(tables, rows[at], query))
                pairs = pairs + 1
            at = following[at]
    return pairs


class Outcome(NamedTuple):
    bands: int
    recall: float
    pairs: int
    seconds: float


class Task:
    """Find each query's best row. Recall is measured against brute force, which is timed too."""

    def __init__(self, model: dshdb.Model, x: Array, y: Array) -> None:
        self.model = model
        self.x = x
        self.y = y
        self.tables = scorer(model, x, y)
        best_scores(self.tables, 1, 1)
        started = time.perf_counter()
        self.best, self.best_row = best_scores(self.tables, len(x), len(y))
        self.brute_force = time.perf_counter() - started

    def run(self, band: Band, recall: float, most: int = 10**6, patience: float = np.inf) -> list[Outcome]:
        """Add bands until the recall is reached, or time is up. Returns the state after each."""
        found = np.full(len(self.y), -np.inf)
        outcomes = [Outcome(0, 0.0, 0, 0.0)]
        nothing = np.zeros(0, np.int64)
        _join(self.tables, nothing, nothing, nothing, nothing, found), band(most)  # compiles, outside the time
        while (last := outcomes[-1]).recall < recall and last.bands < most and last.seconds < patience:
            started = time.perf_counter()
            stored, asked = band(last.bands)
            pairs = _join(self.tables, *stored, *asked, found)
            seconds = last.seconds + time.perf_counter() - started
            outcomes.append(
                Outcome(last.bands + 1, float((found >= self.best - 1e-6).mean()), last.pairs + pairs, seconds)
            )
        return outcomes

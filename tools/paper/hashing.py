"""LSH-Hamming (bit sampling) and MinHash, each tuned to a task."""

from collections.abc import Callable

import numpy as np

from dshdb.base.arrays import Array
from tools.paper.compiling import kernel
from tools.paper.joining import Band, Buckets, Outcome, Task

_PRIME = 1_000_003
_PAIR_COST, _ROW_COST = 25.0, 15.0  # of scoring a pair and of placing a row, in symbols read


@kernel
def sampled_keys(vectors: Array, positions: Array) -> Array:
    keys = np.zeros(len(vectors), np.int64)
    for row in range(len(vectors)):
        for position in positions:
            keys[row] = (keys[row] + vectors[row, position]) * _PRIME
    return keys


@kernel
def minimum_keys(vectors: Array, orders: Array, background: int) -> Array:
    """For each order of positions, the first that is not background, with its symbol."""
    keys = np.zeros(len(vectors), np.int64)
    for row in range(len(vectors)):
        for order in orders:
            for position in order:
                if vectors[row, position] != background:
                    keys[row] = (keys[row] + 256 * position + vectors[row, position]) * _PRIME
                    break
    return keys


def _band(task: Task, keys: Callable[[Array, np.random.Generator], Array]) -> Band:
    def band(number: int) -> tuple[Buckets, Buckets]:
        stored, asked = ((keys(side, np.random.default_rng(number)), np.arange(len(side))) for side in (task.x, task.y))
        return stored, asked

    return band


def _tuned(
    task: Task,
    recall: float,
    agreement: Callable[[Array, Array], Array],
    hash_cost: float,
    band_of: Callable[[int], Band],
) -> Outcome:
    """Predict the cost of each number of hashes to a band from a sample, and run the three cheapest."""
    random = np.random.default_rng(0)
    sample = random.integers(len(task.y), size=2000)
    true = agreement(task.x[task.best_row[sample]], task.y[sample])
    chance = agreement(task.x[random.integers(len(task.x), size=2000)], task.y[sample])
    counts = np.unique(np.geomspace(1, 10**6, 200).astype(int))
    costs = {}
    for hashes in np.unique(np.geomspace(1, 2000, 45).astype(int)).tolist():
        reached = (1 - (1 - true[:, None] ** hashes) ** counts).mean(0) >= recall
        placing = (len(task.x) + len(task.y)) * (hashes * hash_cost + _ROW_COST)
        costs[hashes] = (
            counts[reached.argmax()] * (placing + len(task.x) * len(task.y) * (chance**hashes).mean() * _PAIR_COST)
            if reached.any()
            else np.inf
        )
    outcomes: list[Outcome] = []
    for hashes in sorted(costs, key=costs.__getitem__)[:3]:
        patience = min([20 * task.brute_force + 1, *(one.seconds for one in outcomes if one.recall >= recall)])
        outcomes.append(task.run(band_of(hashes), recall, patience=patience)[-1])
    return min(outcomes, key=lambda one: (-min(one.recall, recall), one.seconds))


def lsh_hamming(task: Task, recall: float) -> Outcome:
    def band_of(hashes: int) -> Band:
        return _band(
            task, lambda side, random: sampled_keys(side, np.sort(random.integers(side.shape[1], size=hashes)))
        )

    return _tuned(task, recall, lambda a, b: (a == b).mean(1), 1.0, band_of)


def minhash(task: Task, recall: float) -> Outcome:
    """Over the set of (position, symbol) that are not the most common symbol."""
    frequency = task.model.joint.sum(0) + task.model.joint.sum(1)
    background = int(frequency.argmax())

    def jaccard(a: Array, b: Array) -> Array:
        return np.asarray(
            ((a == b) & (a != background)).sum(1) / np.maximum(((a != background) | (b != background)).sum(1), 1)
        )

    def band_of(hashes: int) -> Band:
        def keys(side: Array, random: np.random.Generator) -> Array:
            return minimum_keys(side, np.array([random.permutation(side.shape[1]) for _ in range(hashes)]), background)

        return _band(task, keys)

    return _tuned(task, recall, jaccard, 5 + 1 / (1 - frequency[background] / 2), band_of)

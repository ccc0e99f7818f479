"""faiss's binary indexes on one thread, each at the least effort that reaches a recall on the very queries."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import faiss
import numpy as np

from dshdb.base.arrays import Array
from tools.bench.report import timed

faiss.omp_set_num_threads(1)

Search = Callable[[int, Array, int], tuple[Array, Array]]  # with an effort, queries and k: distances and rows


class Rival(NamedTuple):
    name: str
    search: Search
    most_effort: int
    build_seconds: float
    size: int


class Tuned(NamedTuple):
    rival: Rival
    effort: int
    recall: float
    seconds: float


def recall_of(distances: Array, truth: Array) -> float:
    """A hit is right if it is no farther than the true k-th."""
    return float((distances <= truth[:, -1:]).mean())


def _rival(name: str, index: "faiss.IndexBinary", knobs: object, knob: str, most: int, x: Array) -> Rival:
    def build() -> None:
        index.train(x)
        index.add(x)

    def search(effort: int, queries: Array, k: int) -> tuple[Array, Array]:
        if knob:
            setattr(knobs, knob, effort - (knob == "nflip"))
        distances, rows = index.search(queries, k)
        return np.where(rows < 0, 1 << 30, distances), rows

    seconds, _ = timed(build)
    return Rival(name, search, most, seconds, len(faiss.serialize_index_binary(index)))


def flat(x: Array) -> Rival:
    return _rival("flat", faiss.IndexBinaryFlat(8 * x.shape[1]), None, "", 1, x)


def rivals(x: Array) -> Iterator[Rival]:
    length = 8 * x.shape[1]
    yield flat(x)
    for factor in (0.5, 1, 2, 4):
        lists = max(round(factor * len(x) ** 0.5), 2)
        index = faiss.IndexBinaryIVF(faiss.IndexBinaryFlat(length), length, lists)
        index.cp.max_points_per_centroid = 128
        yield _rival(f"IVF with {lists} lists", index, index, "nprobe", lists, x)
    graph = faiss.IndexBinaryHNSW(length, 16)
    yield _rival("HNSW", graph, graph.hnsw, "efSearch", 1024, x)
    bits = min(len(x).bit_length() - 1, 16)
    tables = faiss.IndexBinaryMultiHash(length, min(length // bits, 32), bits)
    yield _rival("multi-hash", tables, tables, "nflip", 3, x)


def tuned(rival: Rival, queries: Array, truth: Array, recall: float, slowest: float) -> Tuned | None:
    """None if it does not reach the recall within `slowest` seconds."""
    low, best = 0, None
    effort = 1
    while low < effort <= rival.most_effort and not (best and best.effort <= max(low + 1, 1.04 * low)):
        seconds, (distances, _) = timed(partial(rival.search, effort, queries, truth.shape[1]))
        if (reached := recall_of(distances, truth)) >= recall:
            best = Tuned(rival, effort, reached, seconds)
        elif seconds > slowest:
            break
        else:
            low = effort
        effort = (low + best.effort) // 2 if best else min(2 * effort, rival.most_effort)
    return best

"""Indexes of float vectors on one thread, each with the efforts that trade its speed for recall."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import faiss
import numpy as np

from dshdb.base.arrays import Array
from tools.bench.report import timed

K = 10
faiss.omp_set_num_threads(1)


class Peer(NamedTuple):
    name: str
    search: Callable[..., Array]  # from an effort and queries to the rows of their hits
    most_effort: int
    build_seconds: float


def build_symphony(rows: Array) -> Peer:
    """Of 4, 8 and 32 bits and the degrees 32 and 64, these were the fastest on the tuning queries."""
    import rabitqlib

    index = rabitqlib.SymqgIndex(rows.shape[1], nbits=32, max_degree=32)  # by L2, which ranks unit vectors by cosine

    def search(effort: int, queries: Array, k: int = K, threads: int = 1) -> Array:
        return np.asarray(index.search(queries, k, max(effort, k), num_threads=threads)[0])

    return Peer("SymphonyQG", search, 2048, timed(lambda: index.add(rows, num_threads=1))[0])


def _scann(rows: Array, metric: str) -> Iterator[Peer]:
    import scann

    leaves = round(2.5 * len(rows) ** 0.5)
    builder = scann.scann_ops_pybind.builder(rows, K, "squared_l2" if metric == "euclidean" else "dot_product")
    builder = builder.set_n_training_threads(1).tree(leaves, leaves // 10, training_sample_size=50_000)
    threshold = float("nan") if metric == "euclidean" else 0.2
    seconds, index = timed(builder.score_ah(2, anisotropic_quantization_threshold=threshold).reorder(4 * K).build)

    def search(factor: int, effort: int, queries: Array) -> Array:
        return np.asarray(index.search_batched(queries, K, factor * K, effort)[0])

    for factor in (2, 4, 8):
        yield Peer(f"ScaNN ({factor} k refined)", partial(search, factor), leaves, seconds)


def _faiss(rows: Array, metric: str) -> Iterator[Peer]:
    kind, length = faiss.METRIC_L2 if metric == "euclidean" else faiss.METRIC_INNER_PRODUCT, rows.shape[1]
    lists = round(3 * len(rows) ** 0.5)
    index: Any = faiss.index_factory(length, f"IVF{lists},PQ{length // 2}x4fs,Refine(SQfp16)", kind)
    seconds, _ = timed(lambda: (index.train(rows[:50_000]), index.add(rows)))

    def search(factor: float, effort: int, queries: Array) -> Array:
        faiss.extract_index_ivf(index).nprobe, index.k_factor = effort, factor
        step = (1 << 17) // effort  # with far more probes in a batch, faiss 1.16 crashes
        if len(queries) <= step:
            return np.asarray(index.search(queries, K)[1])
        return np.concatenate([index.search(queries[at : at + step], K)[1] for at in range(0, len(queries), step)])

    for factor in (2, 4, 8):
        yield Peer(f"faiss IVF-PQ ({factor} k refined)", partial(search, factor), lists, seconds)


def build_indexes(rows: Array, metric: str) -> list[Peer]:
    """The first is SymphonyQG. Under the cosine, rows and queries must have unit length."""
    return [build_symphony(rows), *_scann(rows, metric), *_faiss(rows, metric)]

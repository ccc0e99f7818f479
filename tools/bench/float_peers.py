"""Indexes of float vectors on one thread, each with the efforts that trade its speed for recall."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np

from dshdb.base.arrays import Array
from tools.bench.report import timed

K = 10
faiss.omp_set_num_threads(1)


class Peer(NamedTuple):
    name: str
    search: Callable[[int, Array], Array]  # from an effort and queries to the rows of their hits
    most_effort: int
    build_seconds: float


def _faiss_peers(rows: Array, metric: str) -> Iterator[Peer]:
    kind, length = faiss.METRIC_L2 if metric == "euclidean" else faiss.METRIC_INNER_PRODUCT, rows.shape[1]

    def build(index: Any) -> float:
        return timed(lambda: (index.train(rows[:50_000]), index.add(rows)))[0]

    def search_graph(effort: int, queries: Array) -> Array:
        graph.hnsw.efSearch = effort
        return np.asarray(graph.search(queries, K)[1])

    def search_lists(index: Any, factor: float, effort: int, queries: Array) -> Array:
        faiss.extract_index_ivf(index).nprobe, index.k_factor = effort, factor
        step = (1 << 17) // effort  # with far more probes in a batch, faiss 1.16 crashes
        if len(queries) <= step:
            return np.asarray(index.search(queries, K)[1])
        return np.concatenate([index.search(queries[at : at + step], K)[1] for at in range(0, len(queries), step)])

    graph: Any = faiss.index_factory(length, "HNSW24,SQfp16", kind)
    graph.hnsw.efConstruction = 80
    yield Peer("faiss HNSW", search_graph, 2048, build(graph))
    for lists in (round(len(rows) ** 0.5), round(3 * len(rows) ** 0.5)):
        for name, recipe in (("IVF-PQ", f"IVF{lists},PQ{length // 2}x4fs"), ("IVF-RaBitQ", f"RR,IVF{lists},RaBitQfs")):
            index = faiss.index_factory(length, f"{recipe},Refine(SQfp16)", kind)
            seconds = build(index)
            for factor in (2, 4, 8):
                label = f"faiss {name} ({lists} lists, {factor} k refined)"
                yield Peer(label, partial(search_lists, index, factor), lists, seconds)


def _hnswlib(rows: Array, metric: str) -> Peer:
    import hnswlib

    index = hnswlib.Index("l2" if metric == "euclidean" else "ip", rows.shape[1])
    index.init_index(len(rows), M=16, ef_construction=100)

    def search(effort: int, queries: Array) -> Array:
        index.set_ef(effort)
        return np.asarray(index.knn_query(queries, K, num_threads=1)[0])

    return Peer("hnswlib", search, 2048, timed(lambda: index.add_items(rows, num_threads=1))[0])


def _usearch(rows: Array, metric: str) -> Peer:
    from usearch.index import Index

    index = Index(ndim=rows.shape[1], metric="l2sq" if metric == "euclidean" else "ip", dtype="f16")

    def search(effort: int, queries: Array) -> Array:
        index.expansion_search = effort
        return np.asarray(index.search(queries, K, threads=1).keys)

    return Peer("usearch", search, 2048, timed(lambda: index.add(np.arange(len(rows)), rows, threads=1))[0])


def indexes(rows: Array, metric: str) -> Iterator[Peer]:
    """Under the cosine, rows and queries must have unit length."""
    yield from _faiss_peers(rows, metric)
    yield _hnswlib(rows, metric)
    yield _usearch(rows, metric)


def _lancedb(rows: Array, metric: str, folder: Path) -> Peer:
    os.environ["LANCE_CPU_THREADS"] = "1"
    import lancedb
    import pyarrow

    vectors = pyarrow.FixedSizeListArray.from_arrays(rows.reshape(-1), rows.shape[1])
    distance = "l2" if metric == "euclidean" else metric

    def build() -> Any:
        table = lancedb.connect(folder).create_table("rows", pyarrow.table({"id": range(len(rows)), "vector": vectors}))
        table.create_index(distance, round(len(rows) ** 0.5), index_type="IVF_SQ")
        return table

    def search(effort: int, queries: Array) -> Array:
        asked = (table.search(query).distance_type(distance).nprobes(effort).refine_factor(2) for query in queries)
        return np.array([np.resize(one.limit(K).select(["id", "_distance"]).to_arrow()["id"], K) for one in asked])

    seconds, table = timed(build)
    return Peer("LanceDB", search, round(len(rows) ** 0.5), seconds)


def _sqlite_vec(rows: Array, folder: Path) -> Peer:
    import apsw
    import sqlite_vec

    connection = apsw.Connection(str(folder / "vec.db"))
    connection.enable_load_extension(True)
    connection.load_extension(sqlite_vec.loadable_path())
    connection.pragma("mmap_size", 1 << 32)
    connection.execute(f"create virtual table v using vec0(x float[{rows.shape[1]}])")

    def build() -> None:
        with connection:
            connection.executemany("insert into v(rowid, x) values (?, ?)", enumerate(row.tobytes() for row in rows))

    def search(effort: int, queries: Array) -> Array:
        found = (
            connection.execute(f"select rowid from v where x match ? and k = {K}", (q.tobytes(),)) for q in queries
        )
        return np.array([[row for (row,) in hits] for hits in found])

    return Peer("sqlite-vec", search, 1, timed(build)[0])


def databases(rows: Array, metric: str, folder: Path) -> Iterator[Peer]:
    """These take one query at a time."""
    yield _lancedb(rows, metric, folder / "lance")
    yield _sqlite_vec(rows, folder)

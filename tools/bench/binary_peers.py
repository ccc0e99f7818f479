"""faiss's binary indexes, on one thread."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import faiss
import numpy as np

from dshdb.base.arrays import Array
from tools.bench.report import timed

faiss.omp_set_num_threads(1)


class Point(NamedTuple):
    method: str
    setting: str
    recall: float
    seconds: float
    again: Callable[[], object]  # searches all the queries once more


def packed(vectors: Array) -> Array:
    return np.packbits(vectors, axis=1)


def multi_hash(length: int, tables: int = 32, bits: int = 16) -> Any:
    return faiss.IndexBinaryMultiHash(length, tables, bits)


def _search(index: Any, knobs: Any, knob: str, value: int, y: Array) -> Any:
    setattr(knobs, knob, value)
    return index.search(y, 1)


def _searches(x: Array, y: Array, slow: bool) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    length = 8 * x.shape[1]
    for tables, bits, flips in ((32, 10, 0), (32, 16, 1), (32, 14, 1), (16, 32, 0), (8, 64, 0))[: 5 if slow else 2]:
        index = multi_hash(length, min(tables, length // bits), bits)
        index.add(x)
        yield (
            "multi-hash",
            f"{tables} tables of {bits} bits, {flips} flips",
            partial(_search, index, index, "nflip", flips, y),
        )
    if not slow:
        return
    index = faiss.IndexBinaryHNSW(length, 16)
    index.add(x)
    for effort in (8, 16, 32, 64, 128, 256, 1024, 4096):
        yield "HNSW", f"efSearch {effort}", partial(_search, index, index.hnsw, "efSearch", effort, y)
    lists = max(int(len(x) ** 0.5), 4)
    quantizer = faiss.IndexBinaryFlat(length)
    index = faiss.IndexBinaryIVF(quantizer, length, lists)
    index.train(x)
    index.add(x)
    for probes in (1, 2, 3, 4, 8, 16, 64, lists // 2, 3 * lists // 4):
        yield "IVF", f"{probes} of {lists} lists", partial(_search, index, index, "nprobe", probes, y)


def points(stored: Array, queries: Array, *, slow: bool) -> list[Point]:
    """The flat index first. Another is right whenever it finds a row as near as the flat index does."""
    x, y = packed(stored), packed(queries)
    flat = faiss.IndexBinaryFlat(stored.shape[1])
    flat.add(x)
    seconds, (nearest, _) = timed(exact := partial(flat.search, y, 1), 3)
    found = [Point("flat", "exact", 1.0, seconds / len(y), exact)]
    for method, setting, search in _searches(x, y, slow):
        seconds, (distances, _) = timed(search)
        if seconds < 1:  # one short timing can be off by half, which would mislead both the plot and `fastest`
            seconds = timed(search, 5)[0]
        found.append(Point(method, setting, float((distances == nearest).mean()), seconds / len(y), search))
    return found


def fastest(found: list[Point], recall: float = 0.99) -> Point:
    return min((point for point in found if point.recall >= recall), key=lambda point: point.seconds)

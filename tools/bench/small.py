"""One call at a time on 20,000 codes, beside faiss's flat scan."""

from collections.abc import Iterator
from functools import partial

import faiss
import numpy as np

import dshdb
from dshdb.base.arrays import Array
from tools import data
from tools.bench.report import Run, in_turns, one_by_one


def _sets(rows: int, queries: int) -> Iterator[tuple[str, Array, Array]]:
    for name in ("sentences", "descriptors"):
        with np.load(data.path(f"codes/{name}.npz")) as arrays:
            yield name, arrays["x"][:rows], arrays["y"][:queries]
    random = np.random.default_rng(0)
    for width in (8, 32, 128):
        x = random.integers(256, size=(rows, width), dtype=np.uint8)
        yield f"{8 * width} random bits", x, x[:queries] ^ np.packbits(random.random((queries, 8 * width)) < 0.08, 1)


def main(run: Run) -> None:
    faiss.omp_set_num_threads(1)
    for name, x, y in _sets(run.size(20_000), run.size(1000)):
        flat = faiss.IndexBinaryFlat(8 * x.shape[1])
        flat.add(x)
        with run.folder() as folder, dshdb.create(folder, length=8 * x.shape[1], packed=True) as db:
            db.add(range(len(x)), x)
            figures = [f"the folder is {db.info()['bytes']['total'] / x.nbytes:.1f}× the codes"]
            for k in (1, 10):
                ways = [
                    partial(one_by_one, partial(db.search, k=k), y),
                    partial(one_by_one, partial(flat.search, k=k), y[:, None]),
                ]
                own, other = in_turns(ways, 9)
                figures.append(f"k = {k}: {own / len(y) * 1e6:.1f} µs, {other / own:.1f}× faiss")
            run.say(f"{name}: {'; '.join(figures)}")

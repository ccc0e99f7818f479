"""Fill numba's cache, two processes at once, so that the tests' child processes need not each compile."""

import tempfile
from concurrent.futures import ProcessPoolExecutor

import dshdb


def _use(sparse: bool) -> None:
    model = dshdb.Model.named("hamming(0.9)")
    x, y = model.sample(20_000, 256)
    with tempfile.TemporaryDirectory() as folder, dshdb.create(folder, model, 256, sparse=sparse) as db:
        db.add(range(len(x)), x)
        db.search(y[0])


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(_use, (False, True)))

"""Ten million Hamming rows beside one million, each loaded in one transaction. Needs 12 GB of disk."""

import time

import numpy as np

import dshdb
from dshdb.storage.files import size_of
from tools.bench import generated
from tools.bench.dense import measure
from tools.bench.generated import HAMMING, LENGTH
from tools.bench.report import Run, share, timed


def _size(run: Run, rows: int) -> tuple[float, float]:
    step = run.size(100_000)
    samples = []
    truth = list[int]()
    generating = 0.0
    with run.folder() as folder:
        started = time.perf_counter()
        with dshdb.create(folder, HAMMING, LENGTH) as db, db.transaction():
            for first in range(0, rows, step):
                seconds, x = timed(lambda first=first: generated.stored(HAMMING, step, seed=first))  # type: ignore[misc]
                generating += seconds
                db.add(range(first, first + step), x)
                samples.append(x[: max(1, run.size(20_000) * step // rows)].copy())
                truth += range(first, first + len(samples[-1]))
        loading = time.perf_counter() - started - generating
        y = generated.noisy(HAMMING.joint, np.concatenate(samples))
        with dshdb.open(folder) as db:
            seconds, right = measure(db, y, truth, 0.99)
        run.say(
            f"{rows:,} rows: load {loading:.1f} s, {size_of(folder) / 1e9:.2f} GB, {seconds * 1e6:.1f} µs, recall "
            f"{share(right, len(y))}"
        )
    return loading, seconds


def main(run: Run) -> None:
    _size(run, run.size(100_000))  # loads the kernels
    small, large = _size(run, run.size(1_000_000)), _size(run, run.size(10_000_000))
    run.say(f"ten times the rows: {large[1] / small[1]:.1f}× the query time, {large[0] / small[0]:.1f}× the load time")

"""Disk use under small commits and deletes, and how small changes scale with the number of rows."""

from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

import dshdb
from dshdb.storage.files import size_of
from tools.bench import generated
from tools.bench.generated import HAMMING, LENGTH
from tools.bench.report import Run, in_turns, timed


def _open_and_close(folder: Path) -> None:
    dshdb.open(folder).close()


def _small_changes(run: Run, folder: Path) -> None:
    sizes = run.size(100_000), run.size(1_000_000)
    x = generated.stored(HAMMING, sizes[1])
    folders = (folder / "small", folder / "large")
    for rows, one in zip(sizes, folders, strict=True):
        with dshdb.create(one, HAMMING, LENGTH) as db:
            db.add(range(rows), x[:rows])
    times = {"open": in_turns([partial(_open_and_close, one) for one in folders], 101)}
    with dshdb.open(folders[0]) as small, dshdb.open(folders[1]) as large:
        new = count(len(x))
        old = np.random.default_rng(0).permutation(sizes[0]).tolist()
        times["one-row commit"] = in_turns(
            [lambda: small.add(next(new), x[0]), lambda: large.add(next(new), x[0])], 301
        )
        times["delete"] = in_turns(
            [lambda: small.delete(old.pop()), lambda: large.delete(old.pop())], min(len(old) // 2, 151)
        )
        for name, (few, many) in times.items():
            run.say(f"{name}: {many * 1e3:.2f} ms in {sizes[1]:,} rows, {many / few:.2f}× the time in {sizes[0]:,}")
        before = size_of(folders[1])
        large.delete(range(1, len(x), 2))
        seconds = timed(large.compact)[0]
    run.say(f"with half deleted, compact takes {seconds:.1f} s and leaves {size_of(folders[1]) / before:.0%}")


def main(run: Run) -> None:
    x = generated.stored(HAMMING, run.size(5000))
    with run.folder() as folder:
        with dshdb.create(folder / "bulk", HAMMING, LENGTH) as db:
            db.add(range(len(x)), x)
        with dshdb.create(folder / "single", HAMMING, LENGTH) as db:
            for row, vector in enumerate(x):
                db.add(row, vector)
        run.say(
            f"{len(x):,} one-row commits: {size_of(folder / 'single') / 1e6:.1f} MB; in bulk "
            f"{size_of(folder / 'bulk') / 1e6:.1f} MB"
        )
        _small_changes(run, folder)

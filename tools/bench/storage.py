"""Disk use under small commits and deletes, and how small changes scale with the number of rows."""

from itertools import count

import dshdb
from dshdb.storage.files import size_of
from tools.bench import generated
from tools.bench.generated import HAMMING, LENGTH
from tools.bench.report import Run, timed


def _small_changes(run: Run, rows: int) -> list[float]:
    x, new, old = generated.stored(HAMMING, rows), count(rows), count(0, max(rows // 400, 1))
    with run.folder() as folder:
        with dshdb.create(folder, HAMMING, LENGTH) as db:
            db.add(range(rows), x)
        opening = timed(lambda: dshdb.open(folder).close(), 101)[0]
        with dshdb.open(folder) as db:
            adding, deleting = (
                timed(lambda: db.add(next(new), x[0]), 301)[0],
                timed(lambda: db.delete(next(old)), 151)[0],
            )
            before = size_of(folder)
            db.delete(range(1, rows, 2))
            seconds = timed(db.compact)[0]
        run.say(
            f"{rows:,} rows: one-row commit {adding * 1e3:.2f} ms, delete {deleting * 1e3:.2f} ms, open "
            f"{opening * 1e3:.2f} ms; "
            f"with half deleted, compact takes {seconds:.1f} s and leaves {size_of(folder) / before:.0%}"
        )
    return [adding, deleting, opening]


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
    small, large = _small_changes(run, run.size(100_000)), _small_changes(run, run.size(1_000_000))
    run.say(
        "ten times the rows: commit {:.2f}×, delete {:.2f}×, open {:.2f}×".format(
            *(b / a for a, b in zip(small, large, strict=True))
        )
    )

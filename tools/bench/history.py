"""What tags, diffs, reverts and the digest cost among a million rows, and how commits and disk behave over time."""

import threading
import time
import warnings
from functools import partial

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from dshdb.storage.files import size_of
from tools.bench.everyday import LENGTH, generate
from tools.bench.report import Run, timed

Rows = list[dict[str, object]]


def _grow(run: Run, db: dshdb.Database, vectors: Array, metadata: Rows) -> None:
    seconds = []
    db.warm_up()
    for first in range(0, len(vectors), 100):
        some, started = slice(first, first + 100), time.perf_counter()
        db.add(range(len(vectors))[some], vectors[some], metadata[some])
        seconds.append(time.perf_counter() - started)
    median, slowest = np.percentile(seconds, [50, 100]) * 1e3
    run.say(f"commits of 100 rows, up to {len(vectors):,}: the median {median:.1f} ms, the slowest {slowest:,.0f} ms")


def _replace(db: dshdb.Database, vectors: Array, metadata: Rows, turn: int) -> None:
    """Give a random hundredth of the rows other vectors."""
    ids, others = np.random.default_rng(turn).permutation(len(vectors))[: len(vectors) // 100 * 2].reshape(2, -1)
    db.upsert(ids, vectors[others], [metadata[at] for at in others])


def _tag(run: Run, db: dshdb.Database, vectors: Array, metadata: Rows) -> None:
    db.compact()
    plain, tagging = size_of(db.path), []
    for turn in range(10):
        _replace(db, vectors, metadata, turn)
        before = size_of(db.path)
        tagging.append((timed(lambda turn=turn: db.tag(f"t{turn}"))[0], size_of(db.path) - before))  # type: ignore[misc]
    seconds, size = np.max(tagging, 0)
    run.say(f"a tag: at most {seconds * 1e3:.1f} ms and {size / plain:.4%} more disk")
    with warnings.catch_warnings(action="ignore"):
        db.compact()
    run.say(f"ten tags, a hundredth apart, compacted: {size_of(db.path) / plain:.2f}× the disk of none")
    opening, past = timed(lambda: dshdb.open(db.path, at="t4"))
    run.say(f"opening a tag: {opening * 1e3:.1f} ms; its digest, by info: {timed(past.info)[0] * 1e3:.1f} ms")
    comparing, reverting = timed(lambda: db.diff("t8"))[0], timed(lambda: db.revert("t8"))[0]
    run.say(f"diff of a hundredth: {comparing:.2f} s; revert: {reverting:.2f} s")
    db.upsert(range(100), vectors[100:200])
    before = db.log(1)[0].version - 1
    comparing, reverting = timed(lambda: db.diff(before))[0], timed(lambda: db.revert(before))[0]
    run.say(f"diff of 100 rows: {comparing * 1e3:.0f} ms; revert: {reverting * 1e3:.0f} ms")
    for name in db.tags():
        db.untag(name)


def _churn(run: Run, db: dshdb.Database, vectors: Array, metadata: Rows) -> None:
    db.compact()
    plain, sizes, is_done = size_of(db.path), [], threading.Event()

    def watch() -> None:
        """The peak is in the middle of a merge, whether that runs beside the commits or within one."""
        while not is_done.wait(0.05):
            sizes.append(size_of(db.path) / plain)

    threading.Thread(target=watch, daemon=True).start()
    between = []
    for turn in range(150):
        _replace(db, vectors, metadata, 100 + turn)
        between.append(size_of(db.path) / plain)
    is_done.set()
    mean, peak = np.mean(between), max(sizes + between)
    run.say(f"disk under 150 upserts of a hundredth: {mean:.2f}× on average, and at most {peak:.2f}×")


def _log(run: Run) -> None:
    commits = run.size(1_000_000, 100)
    with run.folder() as folder, dshdb.create(folder, length=2, metric="dot") as db:
        seconds = [timed(partial(db.upsert, 0, [number, 1]))[0] for number in range(commits)]
        first, last = (np.median(part) * 1e3 for part in (seconds[:1000], seconds[-1000:]))
        run.say(f"{commits:,} commits of one row: {first:.2f} ms at first, and {last:.2f} ms at last")
        reading, _ = timed(partial(db.log, 10))
        run.say(f"  the folder: {size_of(db.path) / 1e6:.1f} MB; the last ten lines: {reading * 1e3:.1f} ms")


def main(run: Run) -> None:
    """It also runs on release 3, which has no tags."""
    vectors, metadata = generate(run.size(1_000_000, 1000))
    with run.folder() as folder, dshdb.create(folder, length=LENGTH, metric="cosine") as db:
        for measure in (_grow, *[_tag] * hasattr(db, "tag"), _churn):
            measure(run, db, vectors, metadata)
    if hasattr(db, "log"):
        _log(run)

"""Real binary codes by Hamming distance, against the fastest faiss index at the same recall.

The constants of cells were chosen on other queries than these.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dshdb
from dshdb import op
from dshdb.base.arrays import Array
from tools import data
from tools.bench import tuned_faiss
from tools.bench.report import Run, in_turns, timed
from tools.bench.tuned_faiss import Rival

RECALLS = (0.9, 0.99)
_FINALISTS = 2  # of the rivals, which take turns with dshdb


class Case(NamedTuple):
    name: str
    x: Array
    y: Array
    k: int


def flipped(codes: Array, share: float, seed: int = 0) -> Array:
    flips = np.random.default_rng(seed).random((len(codes), 8 * codes.shape[1]), np.float32) < share
    return np.asarray(codes ^ np.packbits(flips, axis=1))


def cases(run: Run) -> Iterator[Case]:
    x, y = (np.packbits(side, axis=1) for side in data.cifar())
    yield Case("CIFAR-10", x[: run.size(len(x))], y[10_000 : 10_000 + run.size(2000)], 1)
    for name, k in (("descriptors", 1), ("sentences", 10)):
        with np.load(data.path(f"codes/{name}.npz")) as codes:
            yield Case(name, codes["x"][: run.size(len(codes["x"]))], codes["y"][-run.size(2000) :], k)


def _recall(db: dshdb.Database, y: Array, truth: Array, recall: float, where: dict[str, object] | None = None) -> float:
    results = db.search_many(y, truth.shape[1], recall=recall, where=where)
    return sum(hit.distance <= true[-1] for hits, true in zip(results, truth, strict=True) for hit in hits) / truth.size


def _race(run: Run, case: Case, db: dshdb.Database, rivals: list[Rival], truth: Array, recall: float) -> None:
    name, x, y, k = case
    tuned: list[tuned_faiss.Tuned] = []
    for rival in rivals:
        slowest = 2 * min((one.seconds for one in tuned), default=np.inf)
        tuned += filter(None, [tuned_faiss.tuned(rival, y, truth, recall, slowest)])
    finalists = sorted(tuned, key=lambda one: one.seconds)[:_FINALISTS]
    ways = [partial(one.rival.search, one.effort, y, k) for one in finalists]
    ours, single, *theirs = in_turns(
        [
            partial(db.search_many, y, k, recall=recall, threads=1),
            lambda: [db.search(query, k, recall=recall) for query in y],
            *ways,
        ],
        9,
    )
    seconds, best = min(zip(theirs, finalists, strict=True), key=lambda pair: pair[0])
    their_single, _ = timed(lambda: [best.rival.search(best.effort, query[None], k) for query in y], 3)
    read = np.mean([db.explain(query, k, recall=recall).postings for query in y[::10]]) * x.shape[1]
    reached = _recall(db, y, truth, recall)
    run.point(name, "dshdb", reached, ours / len(y))
    run.point(name, "fastest faiss", best.recall, seconds / len(y))
    run.say(
        f"  recall={recall}: {ours / len(y) * 1e6:.1f} µs at {reached:.4f}, {seconds / ours:.2f}× faiss "
        f"{best.rival.name} at effort {best.effort} ({seconds / len(y) * 1e6:.1f} µs at {best.recall:.4f}; built in "
        f"{best.rival.build_seconds:.1f} s, {best.rival.size / 1e6:.1f} MB); single calls {single / len(y) * 1e6:.1f} "
        f"against {their_single / len(y) * 1e6:.1f} µs; {read / 1e3:.0f} kB of rows a query, "
        f"{read * len(y) / ours / 1e9:.1f} GB/s"
    )


def _stress(run: Run, case: Case, db: dshdb.Database) -> None:
    _, x, y, k = case

    def recalls(rows: Array, queries: Array, where: dict[str, object] | None = None) -> str:
        truth, _ = tuned_faiss.flat(rows).search(1, queries, k)
        return " / ".join(f"{_recall(db, queries, truth, recall, where):.4f}" for recall in RECALLS)

    run.say(f"  with a tenth of the queries' bits flipped: {recalls(x, flipped(y, 0.1))}")
    for step in (2, 20):
        where: dict[str, object] = {"part": op.in_(list(range(0, 20, step)))}
        run.say(f"  with a filter that keeps 1 row in {step}: {recalls(x[::step], y, where)}")
    changed = np.random.default_rng(0).permutation(len(x))[: len(x) // 10]
    x = x.copy()
    x[changed] = flipped(x[changed], 0.02)
    for some in np.array_split(changed, 25):
        db.upsert(some, x[some])
    run.say(f"  after replacing a tenth of the rows in 25 commits: {recalls(x, y)}")


def _built(folder: Path, x: Array) -> float:
    with dshdb.create(folder, length=8 * x.shape[1], packed=True) as db:
        return timed(lambda: db.add(range(len(x)), x))[0]


def _ten_times(run: Run, case: Case, seconds: float) -> None:
    """The further rows are copies with some bits flipped."""
    x = np.concatenate([flipped(case.x, 0.08 if copy else 0, copy) for copy in range(10)])
    y = case.y[:500]
    truth, _ = tuned_faiss.flat(x).search(1, y, case.k)
    with run.folder() as folder:
        load = _built(folder, x)
        with dshdb.open(folder) as db:
            times = in_turns([partial(db.search_many, y, case.k, recall=recall, threads=1) for recall in RECALLS], 5)
            figures = (
                f"{t / len(y) * 1e6:.1f} µs at {_recall(db, y, truth, r):.4f}"
                for t, r in zip(times, RECALLS, strict=True)
            )
            run.say(f"  ten times the rows: built in {load:.1f} s ({load / seconds:.1f}×); {', '.join(figures)}")


def main(run: Run) -> None:
    large = np.ones(1 << 25, np.int64)
    run.say(f"numpy streams {large.nbytes / timed(large.sum, 5)[0] / 1e9:.1f} GB/s")
    for case in cases(run):
        _, x, y, k = case
        rivals = list(tuned_faiss.rivals(x))
        truth, _ = rivals[0].search(1, y, k)
        with run.folder() as folder:
            _built(folder / "warm", x[:8192])
            seconds = _built(folder / "db", x)
            with dshdb.open(folder / "db") as db:
                exact, flat = in_turns(
                    [
                        partial(db.search_many, y[:256], k, recall=1, threads=1),
                        partial(rivals[0].search, 1, y[:256], k),
                    ],
                    3,
                )
                run.say(
                    f"{case.name}, {len(x):,} × {8 * x.shape[1]} bits, k = {k}: built in {seconds:.1f} s, "
                    f"{db.info()['bytes']['total'] / 1e6:.1f} MB; exact {exact / len(y[:256]) * 1e6:,.0f} µs, "
                    f"{flat / exact:.2f}× faiss flat"
                )
                for recall in RECALLS:
                    _race(run, case, db, rivals, truth, recall)
                db.upsert(range(len(x)), x, [{"part": row % 20} for row in range(len(x))])
                _stress(run, case, db)
        if case.name == "descriptors":
            _ten_times(run, case, seconds)

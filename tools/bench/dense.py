"""Dense vectors, k = 1, against the fastest faiss index that reaches the recall."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from tools import data
from tools.bench import binary_peers, generated
from tools.bench.report import Run, in_turns, share, timed

RECALLS = (0.9, 0.99, 0.999)


def first_ids(db: dshdb.Database, y: Array, recall: float = 0.99, threads: int = 1, **options: Any) -> list[object]:
    results = db.search_many(y, 1, recall=recall, threads=threads, **options)
    return [hits[0].id if hits else None for hits in results]


def measure(db: dshdb.Database, y: Array, truth: Sequence[object], recall: float, **options: Any) -> tuple[float, int]:
    """Seconds a query, and how many first hits are right."""
    seconds, found = timed(lambda: first_ids(db, y, recall, 1, **options), 3)
    return seconds / len(y), sum(mine == right for mine, right in zip(found, truth, strict=True))


def _case(run: Run, name: str, model: dshdb.Model, x: Array, y: Array, *, planted: bool) -> None:
    """With `planted`, query i's best row is row i, which an exact search confirms on a sample."""
    sample = y[: 256 if planted else 5000]
    peers = binary_peers.points(x, sample, slow=not planted) if model.joint.shape == (2, 2) else []
    rivals = [peers[0], binary_peers.fastest(peers)] if peers else []
    with run.folder() as folder:
        with dshdb.create(folder, model, x.shape[1]) as db:
            db.add(range(len(x)), x)
        with dshdb.open(folder, readonly=True) as db:
            best = first_ids(db, sample if planted else y, 1)
            if planted and best != list(range(len(sample))):
                raise AssertionError("a planted pair is not the best")
            truth = np.arange(len(y)) if planted else np.array(best)
            right = {recall: int((truth == np.array(first_ids(db, y, recall))).sum()) for recall in RECALLS}
            ways: list[Callable[[], object]] = [partial(first_ids, db, y, recall) for recall in RECALLS]
            ways += [partial(first_ids, db, sample, 1), *(rival.again for rival in rivals)]
            times = in_turns(ways, 5 if peers else 3)
            ours = {recall: seconds / len(y) for recall, seconds in zip(RECALLS, times, strict=False)}
            exact, *theirs = (seconds / len(sample) for seconds in times[len(RECALLS) :])
            run.say(f"{name}, {len(x):,} rows: exact {exact * 1e6:,.0f} µs; {db.explain(y[0], 1)}")
    run.point(name, "dshdb exact", 1, exact)
    for recall, seconds in ours.items():
        run.point(name, "dshdb", right[recall] / len(y), seconds)
        run.say(
            f"  recall={recall}: {seconds * 1e6:.1f} µs, {exact / seconds:,.0f}× our exact search, measured "
            f"{share(right[recall], len(y))}"
        )
    in_turn = dict(zip(rivals, theirs, strict=True))
    for peer in peers:
        run.point(name, f"faiss {peer.method}", peer.recall, in_turn.get(peer, peer.seconds))
    if peers:
        seconds, peer = min(zip(theirs, rivals, strict=True), key=lambda pair: pair[0])
        run.say(
            f"  faiss {peer.method} ({peer.setting}): {seconds * 1e6:,.1f} µs at recall {peer.recall:.4f}; dshdb is "
            f"{seconds / ours[0.99]:,.2f}× as fast, and its exact search {theirs[0] / exact:.1f}× faiss flat "
            f"({theirs[0] * 1e6:,.0f} µs)"
        )


def _generated(
    run: Run, name: str, model: dshdb.Model, rows: int, length: int = generated.LENGTH, queries: int = 20_000
) -> None:
    x = generated.stored(model, run.size(rows), length)
    _case(run, name, model, x, generated.noisy(model.joint, x[: run.size(queries, 256)]), planted=True)


def cifar(run: Run) -> None:
    x, y = (side[: run.size(50_000)] for side in data.cifar())
    fitted = len(x) // 10
    _case(run, "CIFAR-10", dshdb.Model.fit(x[:fitted], y[:fitted]), x, y[fitted : 5 * fitted], planted=False)


def main(run: Run) -> None:
    _generated(run, "Hamming 0.8", generated.HAMMING, 1_000_000)
    _generated(run, "P1", dshdb.Model.named("P1"), 1_000_000)
    _generated(run, "4 symbols", generated.FOUR_SYMBOLS, 1_000_000)
    if data.available():
        cifar(run)
    # Models and lengths that nothing was tuned on.
    _generated(run, "Hamming 0.9, length 256", dshdb.Model.named("hamming(0.9)"), 1_000_000, 256)
    _generated(run, "P2", dshdb.Model.named("P2"), 200_000, queries=4000)
    symbols = np.arange(16)
    _generated(
        run,
        "16 graded symbols, length 512",
        dshdb.Model(np.exp(-((symbols[:, None] - symbols) ** 2) / 8)),
        200_000,
        512,
        4000,
    )

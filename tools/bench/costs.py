"""What the Hamming million costs besides query time."""

import ctypes
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from dshdb.storage.files import size_of
from tools.bench import binary_peers, generated
from tools.bench.dense import first_ids, measure
from tools.bench.generated import HAMMING, LENGTH
from tools.bench.recall import churn
from tools.bench.report import Run, in_turns, timed


def _private_memory() -> int:
    """Resident bytes that are not mapped files. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("RssAnon"))


def load(folder: Path, x: Array, index_bytes: int | None = None) -> tuple[float, int]:
    """The seconds and the extra memory that a bulk load takes."""
    ctypes.CDLL(None).malloc_trim(0)  # memory that earlier work freed would hide what the load takes
    samples = [_private_memory()]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(_private_memory())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        with dshdb.create(folder, HAMMING, LENGTH, index_bytes=index_bytes) as db:
            seconds = timed(lambda: db.add(range(len(x)), x))[0]
    finally:
        done.set()
        watcher.join()
    return seconds, max(samples) - samples[0]


def _building(run: Run, folder: Path, x: Array, y: Array) -> None:
    load(folder / "warm", x[:20_000])
    loads = [(load(folder / f"tenth{n}", x[: len(x) // 10])[0], *load(folder / f"db{n}", x)) for n in ("1", "2", "")]
    tenth, seconds, memory = np.median(loads, 0)
    packed = binary_peers.packed(x)
    peer = timed(lambda: binary_peers.multi_hash(LENGTH).add(packed))[0]
    run.say(
        f"load: {seconds:.1f} s, {seconds / peer:.2f}× filling faiss multi-hash ({peer:.1f} s), in "
        f"{memory / 1e6:.0f} MB"
    )
    times = []
    for name in ("tenth", "db"):
        with dshdb.open(folder / name) as db:
            times.append(measure(db, y, range(len(y)), 0.99)[0])
    run.say(f"ten times the rows: {times[1] / times[0]:.1f}× the query time, {seconds / tenth:.1f}× the load time")
    # One small load reuses pages that were just freed. Ten of them need as many fresh ones as the large load.
    ten = sum(load(folder / f"part{n}", part)[0] for n, part in enumerate(np.array_split(x, 10)))
    run.say(f"  one load takes {seconds / ten:.2f}× the time of ten loads of a tenth each")
    run.say(f"folder: {size_of(folder / 'db') / packed.nbytes:.2f}× the packed vectors")
    for budget in (150, 2000):
        load(folder / str(budget), x, budget)
        with dshdb.open(folder / str(budget)) as db:
            each, right = measure(db, y, range(len(y)), 0.99)
        run.say(
            f"  index_bytes={budget}: {size_of(db.path) / packed.nbytes:.2f}×, {each * 1e6:.1f} µs, recall "
            f"{right / len(y):.4f}"
        )


def _calls(run: Run, db: dshdb.Database, y: Array) -> None:
    strangers = generated.stored(HAMMING, len(y), seed=5)
    ways: list[Callable[[], object]] = [
        lambda: first_ids(db, y),
        lambda: [db.search(query, 1)[:1] for query in y],
        lambda: first_ids(db, strangers),
        lambda: first_ids(db, y, threads=2),
    ]
    batch, single, unmatched, two = (seconds / len(y) for seconds in in_turns(ways, 11))
    run.say(
        f"a query: {batch * 1e6:.1f} µs in a batch; {single / batch:.2f}× that alone, {unmatched / batch:.2f}× "
        "with no match"
    )
    run.say(f"two threads: {batch / two:.2f}× the throughput")
    work = [db.explain(query, 1) for query in y[:200]]
    read = np.mean([8 * one.postings + 64 * one.buckets + (64 + LENGTH // 8) * one.scored for one in work])
    scan = timed(lambda: db.search(y[0], 1, recall=1), 9)[0]
    words = np.ones(len(db) * LENGTH // 64, np.uint64)
    stream = words.nbytes / timed(lambda: words.max(), 9)[0]
    run.say(
        f"memory: the forest reads {read / batch / 1e9:.0f} GB/s and one exact query "
        f"{words.nbytes / scan / 1e9:.0f} GB/s; "
        f"numpy streams {stream / 1e9:.0f} GB/s"
    )


def _churn(run: Run, db: dshdb.Database, untouched: Path, y: Array) -> None:
    db.backup(untouched)
    rows = len(db)
    more = generated.stored(HAMMING, rows // 10, seed=7)
    doomed = np.random.default_rng(3).permutation(np.arange(len(y), rows))[: len(more)]
    seconds = timed(lambda: churn(db, rows, more, doomed))[0]
    with dshdb.open(untouched) as copy:
        before, after = in_turns([partial(first_ids, one, y) for one in (copy, db)], 5)
    run.say(f"after adding and deleting 10% in batches of 100 ({seconds:.0f} s): {after / before:.2f}× the query time")


def _filters(run: Run, folder: Path, x: Array, y: Array) -> None:
    with dshdb.create(folder, HAMMING, LENGTH) as db:
        db.add(range(len(x)), x, [{"half": row % 2, "batch": row % 3000} for row in range(len(x))])
        wheres = (None, {"half": 0}, {"batch": 7})
        plain, half, few = in_turns([partial(first_ids, db, y, where=where) for where in wheres], 5)
        run.say(
            f"filters: half the rows {half / plain:.2f}× the unfiltered time, {len(x) // 3000} rows {few / plain:.2f}×"
        )


def main(run: Run) -> None:
    x = generated.stored(HAMMING, run.size(1_000_000))
    y = generated.noisy(HAMMING.joint, x[: run.size(20_000)])
    with run.folder() as folder:
        _building(run, folder, x, y)
        with dshdb.open(folder / "db") as db:
            _calls(run, db, y)
            _churn(run, db, folder / "untouched", y)
    with run.folder() as folder:
        _filters(run, folder, x, y)

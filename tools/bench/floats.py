"""Real embeddings: speed at a recall beside the peers, whether the recall asked is held, build time, disk and
memory."""

import math
import os
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import dshdb
from dshdb import op
from dshdb.base.arrays import Array
from tools import embeddings
from tools.bench import float_peers
from tools.bench.float_peers import K, Peer
from tools.bench.report import Run, disk_bytes, in_child, in_turns, one_by_one, timed

_SETS = {"sentences": "cosine", "fashion": "euclidean", "tokens": "cosine"}
_RECALLS = (0.9, 0.99)


def find_truth(rows: Array, queries: Array, metric: str, k: int = K) -> Array:
    """Return the true neighbours among the float32 rows, by numpy."""
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows / lengths[:, None] if metric == "cosine" else rows
    own = lengths**2 / 2 if metric == "euclidean" else 0
    parts = np.array_split(queries, -(-len(queries) // 200))
    return np.concatenate([np.argpartition(own - some @ rows.T, k, axis=1)[:, :k] for some in parts])


def measure_recall(found: Array, truth: Array) -> float:
    return float((found[:, None, :] == truth[:, :, None]).any(2).mean())


def _tune(search: Callable[[int, Array], Array], most: int, queries: Array, truth: Array, recall: float) -> int | None:
    """Return the least effort that reaches the recall, to within 4%."""
    low, high = 0, 1
    while measure_recall(search(high, queries), truth) < recall:
        if high == most:
            return None
        low, high = high, min(2 * high, most)
    while high > max(low + 1, 1.04 * low):
        middle = (low + high) // 2
        low, high = (low, middle) if measure_recall(search(middle, queries), truth) >= recall else (middle, high)
    return high


def _compare(
    run: Run, db: dshdb.Database, peers: list[Peer], queries: Array, truth: Array, recall: float, **given: int
) -> None:
    """A peer gets the least effort that reaches dshdb's recall on the first half of the queries. The second half is
    reported. `given` has another k, or more threads."""
    (tuning, reported), (tuning_truth, reported_truth) = np.array_split(queries, 2), np.array_split(truth, 2)
    k, threads = given.get("k", K), given.get("threads", 1)

    def ask(some: Array) -> Array:
        return db.search_many(some, k, recall=recall, threads=threads).ids

    reached = measure_recall(ask(tuning), tuning_truth)
    best: dict[str, tuple[float, str, Callable[[Array], Array]]] = {}
    for peer in peers:
        if effort := _tune(partial(peer.search, **given), peer.most_effort, tuning, tuning_truth, reached):
            search, family = partial(peer.search, effort, **given), peer.name.split(" (")[0]
            seconds = min(timed(partial(search, tuning))[0] for _ in range(2))
            if seconds < best.get(family, (math.inf,))[0]:
                best[family] = seconds, f"{peer.name}, effort {effort}", search
    names = ["dshdb", *(name for _, name, _ in best.values())]
    searches = [ask, *(search for *_, search in best.values())]
    singles = [partial(one_by_one, partial(db.search, k=k, recall=recall), reported[:500])]
    singles += [partial(one_by_one, search, reported[:500, None]) for search in searches[1:]]
    batches = in_turns([partial(search, reported) for search in searches], 3)
    for name, searching, many, one in zip(names, searches, batches, in_turns(singles, 5), strict=True):
        each = f"{many / len(reported) * 1e6:,.1f} µs in a batch, {one / len(reported[:500]) * 1e6:,.1f} µs alone"
        found = measure_recall(searching(reported), reported_truth)
        run.say(f"  {recall} {given or ''}: {name}: recall {found:.4f}, {each}")


def _against_peers(run: Run, name: str, metric: str) -> None:
    rows, queries, _ = getattr(embeddings, name)()
    rows, queries = rows[: run.size(len(rows), 2000)], queries[: run.size(len(queries))]
    if metric == "cosine":
        rows, queries = (some / np.linalg.norm(some, axis=1, keepdims=True) for some in (rows, queries))
    truth = find_truth(rows, queries, metric)
    with run.folder() as folder, dshdb.create(folder / "db", length=rows.shape[1], metric=metric) as db:
        db.warm_up()
        seconds, _ = timed(lambda: db.add(range(len(rows)), rows))
        size = db.info()["bytes"]["total"] / rows.nbytes
        run.say(f"{name}, {len(rows):,} × {rows.shape[1]}: built in {seconds:.1f} s; {size:.3f} of the float32 rows")
        db.warm_up()
        seconds, found = timed(lambda: db.search_many(queries[:400], K, recall=1, threads=1))
        run.say(f"  exact: recall {measure_recall(found.ids, truth[:400]):.4f}, {seconds / len(found) * 1e6:,.0f} µs")
        peers = float_peers.build_indexes(rows, metric)
        run.say(f"  builds: { {peer.name.split(' (')[0]: round(peer.build_seconds, 1) for peer in peers} }")
        for recall in _RECALLS:
            _compare(run, db, peers, queries, truth, recall)
        _compare(run, db, peers[:1], queries, truth, 0.99, threads=2)
        _compare(run, db, peers[:1], queries[:1000], find_truth(rows, queries[:1000], metric, 100), 0.99, k=100)
        with dshdb.create(folder / "grown", length=rows.shape[1], metric=metric) as grown:
            for some in np.array_split(np.arange(len(rows)), -(-len(rows) // 1000)):
                grown.add(some, rows[some])
            run.say(f"  grown by commits of 1,000 rows, to {len(grown.info()['segments'])} segments:")
            _compare(run, grown, peers[:1], queries, truth, 0.99)


def _wide(run: Run) -> None:
    """Each row is four sentences side by side."""
    rows, queries, _ = embeddings.sentences()
    rows, queries = (some[: len(some) // 4 * 4].reshape(-1, 4 * some.shape[1]) / 2 for some in (rows, queries))
    rows = rows[: run.size(len(rows), 2000)]
    with run.folder() as folder, dshdb.create(folder, length=rows.shape[1], metric="cosine") as db:
        db.add(range(len(rows)), rows)
        db.warm_up()
        run.say(f"{len(rows):,} generated rows of {rows.shape[1]:,} dimensions:")
        peer = float_peers.build_symphony(rows)
        _compare(run, db, [peer], queries, find_truth(rows, queries, "cosine"), 0.99)


def check_recall(run: Run, name: str, metric: str) -> None:
    rows, queries, strangers = getattr(embeddings, name)()
    rows, queries = rows[: run.size(len(rows), 2000)], queries[-run.size(1000) :]
    random = np.random.default_rng(0)
    topics = (rows @ rows[:10].T - (rows[:10] ** 2).sum(1) / 2).argmax(1)
    metadata = [
        {"topic": int(topic), "share": share} for topic, share in zip(topics, random.random(len(rows)), strict=True)
    ]

    def report(case: str, some: Array, k: int = K, where: dict[str, object] | None = None) -> None:
        truth = db.search_many(some, k, recall=1, where=where)
        figures = []
        for recall in _RECALLS:
            seconds, found = timed(partial(db.search_many, some, k, recall=recall, where=where, threads=1))
            right = np.mean(
                [hit.score >= best[-1].score for hits, best in zip(found, truth, strict=True) for hit in hits]
            )
            figures.append(f"{right:.4f} in {seconds / len(some) * 1e6:,.0f} µs")
        run.say(f"  {case}: {', '.join(figures)}")

    def report_threshold(hits_a_query: int) -> None:
        scores = db.search_many(queries, 1000, recall=1).scores
        least = float(np.quantile(scores, 1 - hits_a_query / 1000))
        whole, *found = (db.search_many(queries, min_score=least, recall=one).counts.sum() for one in (1, *_RECALLS))
        run.say(f"  a threshold for {hits_a_query} hits a query: {', '.join(f'{one / whole:.4f}' for one in found)}")

    run.say(f"{name} by {metric}, asked for {_RECALLS}:")
    with run.folder() as folder, dshdb.create(folder, length=rows.shape[1], metric=metric) as db:
        db.add(range(len(rows)), rows, metadata)
        for k in (1, K, 100):
            report(f"k = {k}", queries, k)
        report("queries of another kind", strangers[: len(queries)])
        for hits_a_query in (1, 5, 30):
            report_threshold(hits_a_query)
        for kept in (0.5, 0.1, 0.02):
            report(f"a filter that keeps {kept:.0%}", queries, where={"share": op.lt(kept)})
        report("a filter that keeps one topic", queries, where={"topic": int(topics[-1])})
        db.delete(where={"topic": op.in_([0, 1])})
        moved = np.flatnonzero((topics == 2) | (random.random(len(rows)) < 0.3))
        for some in np.array_split(moved, 27):
            db.upsert(some, rows[some])
        report(f"after churn, in {len(db.info()['segments'])} segments", queries)
        copied = np.repeat(strangers[: len(rows) // 1000], 20, 0)
        db.add(range(-len(copied), 0), copied + 0.2 * rows.std(0) * random.normal(size=copied.shape))
        db.compact(rebuild=True)
        report("k = 40, beside 20 near copies of a query of another kind", copied[::20], 40)


def _load_and_search(folder: Path) -> tuple[float, float]:
    """Return the most megabytes of the process's own memory, which leaves out mapped files, and the µs of a search."""
    peak = 0

    def watch() -> None:
        nonlocal peak
        while True:
            peak = max(peak, int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]))
            time.sleep(0.005)

    threading.Thread(target=watch, daemon=True).start()
    with dshdb.create(folder / "db", length=384, metric="cosine") as db:
        db.add_file(folder / "rows.npy")
        queries = np.load(folder / "queries.npy")
        seconds, _ = timed(lambda: db.search_many(queries, K, threads=1))
    return peak / 1e3, seconds / len(queries) * 1e6


def _measure_cold(folder: Path) -> float:
    """Return the bytes that a query has the disk read, once the first has opened the index."""
    for file in (folder / "db").rglob("*.*"):
        with open(file, "rb") as stream:
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    queries = np.load(folder / "queries.npy")[:11]
    with dshdb.open(folder / "db", readonly=True) as db:
        db.search(queries[0])
        before = disk_bytes("read")
        one_by_one(db.search, queries[1:])
        return (disk_bytes("read") - before) / len(queries[1:])


def _million(run: Run) -> None:
    rows, queries, _ = embeddings.sentences()
    random = np.random.default_rng(0)
    with run.folder() as folder:
        table = np.lib.format.open_memmap(folder / "rows.npy", "w+", np.float32, (run.size(1_000_000), 384))
        for part in np.array_split(table, 50):
            part[:] = rows[random.integers(len(rows), size=len(part))] + 0.6 * random.choice(rows, len(part))
        table.flush()
        np.save(folder / "queries.npy", queries)
        seconds, _, (peak, each) = in_child(partial(_load_and_search, folder))
        run.say(
            f"{len(table):,} blends of two sentences: {seconds:.0f} s, {peak:.0f} MB of its own, {each:.0f} µs a query"
        )
        run.say(f"  with a cold cache, a query reads {in_child(partial(_measure_cold, folder))[2] / 1e6:.1f} MB")
        table = table / np.linalg.norm(table, axis=1, keepdims=True)
        peer, truth = float_peers.build_symphony(table), find_truth(table, queries[:1000], "cosine")
        run.say(f"  building SymphonyQG: {peer.build_seconds:.0f} s")
        with dshdb.open(folder / "db") as db:
            db.warm_up()
            _compare(run, db, [peer], queries[:1000], truth, 0.99)


def main(run: Run) -> None:
    for name, metric in _SETS.items():
        _against_peers(run, name, metric)
    for name, metric in (*_SETS.items(), ("tokens", "dot"), ("tokens", "euclidean")):
        check_recall(run, name, metric)
    _wide(run)
    _million(run)

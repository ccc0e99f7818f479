"""Tanimoto search of real fingerprints beside FPSim2. Both are exact, on one thread and a query at a time."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from tools import embeddings
from tools.bench.report import Run, in_turns, one_by_one, timed


def _to_records(codes: Array) -> Array:
    """Return FPSim2's records: an id, the words, and the bit count."""
    words = codes.view(">u8").astype(np.uint64)
    return np.column_stack([np.arange(len(codes), dtype=np.uint64), words, np.bitwise_count(words).sum(1)])


def _load_peer(codes: Array, folder: Path) -> Any:
    """FPSim2 computes its fingerprints itself, so ours take their place. Its queries then need no parsing either."""
    from FPSim2 import FPSim2Engine
    from FPSim2.io import create_db_file

    create_db_file([["CCO", 1]], str(folder / "peer.h5"), "smiles", "Morgan", {"radius": 2, "fpSize": 2048})
    engine, records = FPSim2Engine(str(folder / "peer.h5")), _to_records(codes)
    engine.storage.fps = records = records[np.argsort(records[:, -1], kind="stable")]
    counts, firsts, sizes = np.unique(records[:, -1], return_index=True, return_counts=True)
    engine.storage.popcnt_bins = [
        (int(n), (int(at), int(at + size))) for n, at, size in zip(counts, firsts, sizes, strict=True)
    ]
    engine.load_query = lambda query, **_: query
    return engine


def main(run: Run) -> None:
    rows, queries, _ = embeddings.fingerprints()
    rows, queries = rows[: run.size(len(rows))], queries[: run.size(300)]
    with run.folder() as folder, dshdb.create(folder / "db", length=2048, packed=True, metric="tanimoto") as db:
        db.warm_up()
        seconds, _ = timed(lambda: db.add(range(len(rows)), rows))
        run.say(
            f"{len(rows):,} fingerprints: built in {seconds:.1f} s, {db.info()['bytes']['total'] / rows.nbytes:.2f}×"
        )
        peer, records = _load_peer(rows, folder), _to_records(queries)
        cases = {
            "top 10": (partial(db.search, k=10), partial(peer.top_k, k=10, threshold=0.0)),
            "at 0.7": (partial(db.search, min_score=0.7), partial(peer.similarity, threshold=0.7)),
        }
        for case, (ours, theirs) in cases.items():
            same = sum(
                len(hits) == len(found) and np.allclose([hit.score for hit in hits], found["coeff"])
                for hits, found in zip(map(ours, queries), map(theirs, records), strict=True)
            )
            own, other = in_turns([partial(one_by_one, ours, queries), partial(one_by_one, theirs, records)], 3)
            run.say(
                f"  {case}: {own / len(queries) * 1e6:,.0f} µs against {other / len(queries) * 1e6:,.0f} µs, "
                f"{other / own:.1f}×; the same scores for {same} of {len(queries)} queries"
            )

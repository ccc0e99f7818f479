"""All methods on one task. Times are totals, as in the paper: building the index and answering every query."""

import tempfile

import numpy as np

import dshdb
from tools.bench.report import timed
from tools.paper import hashing, uncapped
from tools.paper.joining import Task
from tools.paper.sheet import Row, Sheet


def ours(sheet: Sheet, task: Task, recall: float, *, sparse: bool = False) -> Row:
    """A database on disk, through the public interface."""
    with tempfile.TemporaryDirectory(dir=sheet.out) as folder:
        with dshdb.create(f"{folder}/warm", task.model, task.x.shape[1], sparse=sparse) as db:  # loads the kernels
            db.add(range(len(task.x)), task.x)
            db.search(task.y[0])
        with dshdb.create(f"{folder}/db", task.model, task.x.shape[1], sparse=sparse) as db:
            building = timed(lambda: db.add(range(len(task.x)), task.x))[0]
            searching, results = timed(lambda: db.search_many(task.y, 1, recall=recall, threads=1))
            route = db.explain(task.y[0], 1, recall=recall).route
    best = (task.model.score(task.x[row], query) for row, query in zip(task.best_row, task.y, strict=True))
    found = np.mean([bool(hits) and hits[0].score >= score - 1e-6 for hits, score in zip(results, best, strict=True)])
    return {
        "dshdb": building + searching,
        "dshdb searching": searching,
        "dshdb recall": float(found),
        "dshdb route": route,
    }


def papers_tree(task: Task, recall: float) -> Row:
    """With the constants that the paper's cost formula likes best. Building the tree is counted, tuning it is not."""
    tree = dshdb.Tree.build(task.model, len(task.x), len(task.y))
    building, band = timed(lambda: uncapped.band_for(task, tree))
    outcome = task.run(band, recall, patience=20 * task.brute_force + 1)[-1]
    return {"uncapped tree": building + outcome.seconds, "uncapped tree recall": outcome.recall}


def baselines(task: Task, recall: float) -> Row:
    row: Row = {"brute force": task.brute_force}
    for name, method in (("LSH-Hamming", hashing.lsh_hamming), ("MinHash", hashing.minhash)):
        outcome = method(task, recall)
        row |= {name: outcome.seconds, f"{name} recall": outcome.recall}
    return row

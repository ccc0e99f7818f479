"""The experiments on vectors drawn from a model."""

import math
import tempfile

import numpy as np

import dshdb
from dshdb.theory import noise as noise_levels
from tools.bench import generated
from tools.paper import dubiner, methods, uncapped
from tools.paper.joining import Task
from tools.paper.sheet import Sheet

_EPSILON = 0.03


def _task(name: str, n: int, length: int) -> Task:
    model = dshdb.Model.named(name)
    return Task(model, *model.sample(n, length))


def dubiner_timed(sheet: Sheet) -> None:
    rows = []
    for p in (0.9,) if sheet.quick else (0.7, 0.8, 0.9):
        task = _task(f"hamming({p})", 300 if sheet.quick else 2000, 1000)
        best = min(
            (task.run(dubiner.band_for(task, p, fill), 0.99)[-1] for fill in (4, 16, 64)), key=lambda one: one.seconds
        )
        rows.append(
            {"p": p, "Dubiner": best.seconds, "Dubiner recall": best.recall}
            | methods.papers_tree(task, 0.99)
            | methods.ours(sheet, task, 0.99)
        )
    sheet.table("1-dubiner-seconds", rows)


def along_the_path(sheet: Sheet) -> None:
    for n in (400,) if sheet.quick else (2000, 20_000):
        rows = []
        for t in (0, 1) if sheet.quick else (0, 0.25, 0.5, 0.75, 1):
            task = _task(f"P({t})", n, 2000)
            rows.append(
                {"t": t}
                | methods.baselines(task, 0.99)
                | methods.papers_tree(task, 0.99)
                | methods.ours(sheet, task, 0.99)
            )
        sheet.table(f"2-seconds-{n}", rows)
        lines = ["brute force", "LSH-Hamming", "MinHash", "uncapped tree", "dshdb"]
        sheet.plot(f"2-seconds-{n}", rows, "t", lines, yscale="log", ylabel=f"seconds for N = M = {n:,}")


def by_bands(sheet: Sheet) -> None:
    task = _task("P2", *((400, 2000) if sheet.quick else (20_000, 10_000)))
    tree = dshdb.Tree.build(task.model, len(task.x))
    n = len(task.x)
    outcomes = task.run(uncapped.band_for(task, tree), 2, tree.bands(0.999))
    rows = [
        {
            "bands": one.bands,
            "recall": one.recall,
            "recall by formula": 1 - (1 - tree.alpha) ** one.bands,
            "pairs": one.pairs,
            "pairs by formula": round(one.bands * (n * (n - 1) * tree.beta + n * tree.alpha)),
            "seconds": one.seconds,
        }
        for one in outcomes[:: max(len(outcomes) // 12, 1)]
    ]
    sheet.table("4-bands", rows)
    sheet.plot("4-recall", rows, "bands", ["recall", "recall by formula"])
    sheet.plot("4-cost", rows, "bands", ["pairs", "pairs by formula"], ylabel="pairs scored")


def noise(sheet: Sheet) -> None:
    """The index is for P(t), and the data come from the worst matrix within 1 + ε of it."""
    rows = []
    n = 20_000 if sheet.quick else 300_000
    for t in (0.25,) if sheet.quick else (0, 0.25, 0.5, 0.75, 1):
        model = dshdb.Model.named(f"P({t})")
        joint = model.joint
        lam = model.exponents().lam
        actual = dshdb.Model(noise_levels.doubted(joint, _EPSILON))
        # The paper's c_d has this logarithm, which is negative, without a sign.
        depth = (lam - 1) / -math.log(np.minimum(joint / joint.sum(1, keepdims=True), joint / joint.sum(0)).max())
        row = {
            "t": t,
            "λ*": lam,
            "λ* of the data": actual.exponents().lam,
            "the theorem's bound": lam + 3 * depth * math.log1p(_EPSILON),
        }
        x = generated.stored(actual, n, 2000)
        y = generated.noisy(actual.joint, x[: 300 if sheet.quick else 5000])
        with tempfile.TemporaryDirectory(dir=sheet.out) as folder, dshdb.create(folder, model, 2000) as db:
            db.add(range(n), x)
            for epsilon in (0, _EPSILON):
                result = db.evaluate(y, 1, epsilon=epsilon)
                row |= {
                    f"recall, ε = {epsilon}": result.overall_recall,
                    f"µs, ε = {epsilon}": result.seconds / len(y) * 1e6,
                }
        rows.append(row)
    sheet.table("5-noise", rows)
    sheet.plot("5-noise", rows, "t", list(rows[0])[1:4], ylabel="exponent of the total cost")

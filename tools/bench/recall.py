"""Recall for each of several true matches, under a filter, and after heavy churn, in all the main cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import dshdb
from dshdb import op
from dshdb.base.arrays import Array
from dshdb.spectra import Library, Spectrum
from tools import data
from tools.bench import generated, spectra
from tools.bench.dense import RECALLS
from tools.bench.report import Run, share

_BATCH = 100
_MORE_MATCHES = 4


def churn(db: dshdb.Database, first_id: int, more: Array, doomed: Array) -> None:
    for first in range(0, len(more), _BATCH):
        some = more[first : first + _BATCH]
        db.add(range(first_id + first, first_id + first + len(some)), some)
        db.delete(doomed[first : first + _BATCH])


def _say(run: Run, case: str, counts: Sequence[tuple[int, int]]) -> None:
    figures = (f"{recall}: {share(*count)}" for recall, count in zip(RECALLS, counts, strict=True))
    run.say(f"{case}: {', '.join(figures)}")


def _measure(run: Run, case: str, db: dshdb.Database, y: Array, planted: Array, exact: bool, **options: Any) -> None:
    """Each row of `planted` holds a query's true matches. With `exact`, an exact search says which rows are best."""
    k = planted.shape[1]
    truth = planted.tolist()
    if exact:
        truth = [[hit.id for hit in hits] for hits in db.search_many(y, k, recall=1, **options)]
    found = (zip(db.search_many(y, k, recall=recall, **options), truth, strict=True) for recall in RECALLS)
    _say(run, case, [(sum(hit.id in best for hits, best in each for hit in hits), planted.size) for each in found])


def _dense(run: Run, name: str, model: dshdb.Model, x: Array, real_queries: Array | None = None) -> None:
    """An eleventh of `x` is added by the churn. Generated rows lie so far apart that the planted ones are the best."""
    rows = len(x) * 10 // 11
    random = np.random.default_rng(3)
    exact = real_queries is not None
    count = min(run.size(20_000), rows // 2)

    def queries(chosen: Array) -> Array:
        return generated.noisy(model.joint, x[chosen]) if real_queries is None else real_queries[chosen]

    odd = 2 * np.arange(count) + 1
    even = 2 * np.arange(count)
    with run.folder() as folder, dshdb.create(folder, model, x.shape[1]) as db:
        db.add(range(rows), x[:rows], [{"half": row % 2} for row in range(rows)])
        _measure(run, f"{name}, filtered to half", db, queries(even), even[:, None], exact, where={"half": 0})
        doomed = random.permutation(np.setdiff1d(np.arange(rows), odd))[: len(x) - rows]
        churn(db, rows, x[rows:], doomed)
        new = rows + random.permutation(len(x) - rows)[: count // 2]
        mixed = np.concatenate([odd[len(new) :], new])
        _measure(run, f"{name}, after churn", db, queries(mixed), mixed[:, None], exact)
        y = queries(odd)
        ids = len(x) + np.arange(_MORE_MATCHES * count)
        db.add(ids, generated.noisy(model.joint.T, np.repeat(y, _MORE_MATCHES, 0), seed=9))
        _measure(run, f"{name}, five true matches", db, y, np.column_stack([odd, ids.reshape(count, -1)]), exact)


def _spectra(run: Run, name: str, stored: Sequence[Spectrum]) -> None:
    """Open search, counted by `evaluate`: of the exact hits that reach the match floor."""
    asked = spectra.queries(run)
    rows = len(stored) * 10 // 11

    def measure(case: str, k: int, **options: Any) -> None:
        results = [library.evaluate(asked, k, mode="open", recall=recall, **options) for recall in RECALLS]
        _say(run, f"{name}, {case}", [(round(one.recall * one.promised), one.promised) for one in results])

    with run.folder() as folder, Library.create(folder) as library:
        library.add(stored[:rows])
        middle = float(np.median([spectrum.precursor_mz for spectrum in stored if spectrum.precursor_mz]))
        measure("filtered to half and by ion mode", 1, where={"precursor_mz": op.lte(middle)})
        doomed = np.random.default_rng(3).permutation(library.ids()).tolist()
        for first in range(0, len(stored) - rows, _BATCH):
            library.add(stored[rows + first : rows + first + _BATCH])
            library.delete(doomed[first : first + _BATCH])
        measure("after churn", 1)
        measure("after churn, k = 5", 5)


def main(run: Run) -> None:
    models = {"Hamming 0.8": generated.HAMMING, "P1": dshdb.Model.named("P1"), "4 symbols": generated.FOUR_SYMBOLS}
    for name, model in models.items():
        _dense(run, name, model, generated.stored(model, run.size(1_100_000)))
    if data.available():
        x, y = (side[: run.size(50_000)] for side in data.cifar())
        unasked = slice(len(x) * 8 // 10, len(x) * 9 // 10)
        _dense(run, "CIFAR-10", dshdb.Model.fit(x[unasked], y[unasked]), x, y)
        sources = data.massbank()[:: run.scale]
        _spectra(run, "MassBank", [sources[at] for at in np.random.default_rng(0).permutation(len(sources))])
        sources = [spectrum for spectrum in sources if spectrum.precursor_mz]
        _spectra(run, "synthetic million", list(generated.grown(sources, run.size(1_100_000))))

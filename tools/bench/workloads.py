"""The work that `beside` times. It runs on release 3 too."""

import itertools
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import dshdb
from dshdb.spectra import Library, read
from tools import data
from tools.bench import breadth, generated
from tools.bench.breadth import Works

_FIRST_DENSE = """
import sys, dshdb
model = dshdb.Model.named("hamming(0.9)")
x, y = model.sample(20_000, 256)
with dshdb.create(sys.argv[1], model, 256) as db:
    db.add(range(len(x)), x), db.search(y[0])
"""
_FIRST_SPECTRA = """
import sys
from dshdb.spectra import Library, Spectrum
spectra = [Spectrum([50 + n % 7, 90 + n], [1, 2], f"s{n}", 400) for n in range(200)]
with Library.create(sys.argv[1]) as library:
    library.add(spectra), library.search(spectra[0])
"""


def _dense(folder: Path, model: dshdb.Model, x: np.ndarray, y: np.ndarray) -> Works:
    def load(path: Path) -> None:
        shutil.rmtree(path, ignore_errors=True)
        with dshdb.create(path, model, x.shape[1]) as db:
            db.add(range(len(x)), x)

    load(folder / "db")
    db = dshdb.open(folder / "db")
    return {
        "batch": partial(db.search_many, y, 1, threads=1),
        "single calls": lambda: [db.search(query, 1) for query in y],
        "exact": partial(db.search_many, y[:32], 1, recall=1, threads=1),
        "load": partial(load, folder / "again"),
    }


def _generated(model: dshdb.Model, rows: int, length: int, folder: Path) -> Works:
    x = generated.stored(model, rows, length)
    return _dense(folder, model, x, generated.noisy(model.joint, x[:3000]))


def _scan(model: dshdb.Model, folder: Path) -> Works:
    x = generated.stored(model, 200_000, 512)
    db = dshdb.create(folder, model, 512, index_bytes=0)
    db.add(range(len(x)), x)
    partners, strangers = generated.noisy(model.joint, x[::6250]), generated.stored(model, 32, 512, seed=5)
    return {
        "exact, k = 1": partial(db.search_many, partners, 1, recall=1, threads=1),
        "exact, k = 10, no partner": partial(db.search_many, strangers, 10, recall=1, threads=1),
    }


def cifar(folder: Path) -> Works:
    x, y = data.cifar()
    return _dense(folder, dshdb.Model.fit(x[:5000], y[:5000]), x, y[5000:15_000])


def commits(folder: Path) -> Works:
    x = generated.stored(generated.HAMMING, 20_000)
    db = dshdb.create(folder / "db", generated.HAMMING, generated.LENGTH)
    db.add(range(len(x)), x)
    dshdb.create(folder / "closed", generated.HAMMING, generated.LENGTH).close()
    new = itertools.count(len(x))
    old = itertools.count()

    def add() -> None:
        for _ in range(50):
            db.add(next(new), x[0])

    return {
        "50 one-row commits": add,
        "50 deletes": lambda: [db.delete(next(old)) for _ in range(50)],
        "50 opens": lambda: [len(dshdb.open(folder / "closed")) for _ in range(50)],
    }


def _library(folder: Path, rows: int | None) -> Works:
    stored = list(generated.grown(data.massbank(), rows)) if rows else data.massbank()
    queries = [query for query in data.massbank_queries() if query.precursor_mz][::3]

    def load(path: Path) -> None:
        shutil.rmtree(path, ignore_errors=True)
        with Library.create(path) as library:
            library.add(stored)

    load(folder / "lib")
    library = Library.open(folder / "lib")
    search = partial(library.search_many, queries, 1, threads=1)
    works: Works = {
        mode: partial(search, mode=mode, recall=1) for mode in ("identity", "open", "neutral-loss", "hybrid")
    }
    works["open, recall 0.9"] = partial(search, mode="open", recall=0.9)
    works["open, by entropy"] = partial(search, mode="open", rank_by="entropy")
    works["single calls"] = lambda: [library.search(query, 1, mode="open") for query in queries]
    if not rows:
        works["load"] = partial(load, folder / "again")
        works["read"] = lambda: list(read(data.path("massbank/queries.mgf.gz")))
        works["fit"] = partial(dshdb.spectra.fit, stored[:10_000])
    return works


def first_call(folder: Path) -> Works:
    """From an empty cache of kernels."""

    def run(code: str) -> None:
        # 3 is the default, but naming it gives the kernels other names than those that are cached.
        environment = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder), "NUMBA_OPT": "3"}
        command = [sys.executable, "-c", code, tempfile.mkdtemp(dir=folder)]
        subprocess.run(command, env=environment, check=True, capture_output=True)

    return {"dense": partial(run, _FIRST_DENSE), "spectra": partial(run, _FIRST_SPECTRA)}


def _graded(symbols: int) -> dshdb.Model:
    return dshdb.Model(np.exp(-((np.arange(symbols)[:, None] - np.arange(symbols)) ** 2) * 32 / symbols**2))


CASES: dict[str, Callable[[Path], Works]] = {
    "commits": commits,
    "hamming": partial(_generated, generated.HAMMING, 300_000, 2048),
    "P1": partial(_generated, dshdb.Model.named("P1"), 100_000, 2048),
    "4-symbols": partial(_generated, generated.FOUR_SYMBOLS, 100_000, 2048),
    "16-symbols": partial(_generated, _graded(16), 30_000, 512),
    "scan-8": partial(_scan, _graded(8)),
    "scan-16": partial(_scan, _graded(16)),
    "cifar": cifar,
    "massbank": partial(_library, rows=None),
    "grown": partial(_library, rows=300_000),
    "first-call": first_call,
    **breadth.CASES,
}


def serve() -> None:
    """Answer an empty line with the names of the works, and a name with the seconds that it takes."""
    works = CASES[sys.argv[2]](Path(sys.argv[3]))
    for line in sys.stdin:
        if work := works.get(line.strip()):
            started = time.perf_counter()
            try:
                work()
            except (AttributeError, subprocess.CalledProcessError):  # this checkout lacks it
                started = math.nan
            print(time.perf_counter() - started, flush=True)
        else:
            print(json.dumps(list(works)), flush=True)

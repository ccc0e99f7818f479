"""The bytes that opening a large database and answering one query read, with a cold page cache. It needs Linux."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dshdb
from dshdb.spectra import Library
from dshdb.storage.files import size_of
from tools import data
from tools.bench import codes, generated
from tools.bench.report import Run, disk_bytes, timed


def _evict(folder: Path) -> None:
    for file in filter(Path.is_file, folder.rglob("*")):
        with file.open("rb") as opened:
            os.fsync(opened.fileno())
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _measure(run: Run, name: str, folder: Path, answer: Callable[[], object]) -> None:
    answer()  # loads the kernels
    _evict(folder)
    before = disk_bytes("read")
    seconds, _ = timed(answer)
    run.say(f"{name}: {(disk_bytes('read') - before) / 1e6:.1f} MB of {size_of(folder) / 1e6:,.0f} in {seconds:.2f} s")


def _of_vectors(folder: Path, query: Any, k: int = 1, recall: float = 0.99) -> None:
    with dshdb.open(folder) as db:
        db.search(query, k, recall=recall)


def _of_spectra(folder: Path, mode: Any) -> None:
    with Library.open(folder) as library:
        library.search(data.massbank_queries()[100], 1, mode=mode)


def main(run: Run) -> None:
    rows = run.size(1_000_000)
    with run.folder() as folder:
        x = generated.stored(generated.HAMMING, rows)
        with dshdb.create(folder, generated.HAMMING, generated.LENGTH) as db:
            db.add(range(rows), x)
        query = generated.noisy(generated.HAMMING.joint, x[:1])[0]
        _measure(run, "cold, the forest", folder, partial(_of_vectors, folder, query))
        _measure(run, "cold, an exact scan", folder, partial(_of_vectors, folder, query, recall=1))
    with run.folder() as folder, np.load(data.path("codes/descriptors.npz")) as real:
        x = np.concatenate([codes.flipped(real["x"][: rows // 4], 0.08, copy) for copy in range(4)])
        with dshdb.create(folder, length=8 * x.shape[1], packed=True) as db:
            db.add(range(len(x)), x)
        _measure(run, "cold, cells", folder, partial(_of_vectors, folder, real["y"][0]))
    with run.folder() as folder:
        with Library.create(folder) as library:
            library.add(generated.grown(data.massbank(), rows))
        for mode in ("identity", "open"):
            _measure(run, f"cold, spectra, {mode}", folder, partial(_of_spectra, folder, mode))

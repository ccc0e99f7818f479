"""Inputs on which a careless step would take quadratic time. Each is run at two sizes, ten times apart."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from dshdb import op
from dshdb.spectra import Library, Spectrum, read, write
from tools.bench.report import Run, in_child, timed

Case = Callable[[Library, Path, int], Callable[[], object]]  # sets up for a size, and returns the work to time


def _spectrum(seed: int, precursor: float = 500.0, id: str | None = None, **fields: object) -> Spectrum:
    random = np.random.default_rng(seed)
    return Spectrum(np.sort(random.uniform(50, 400, 12)), random.uniform(1, 9, 12), id, precursor, metadata=fields)


def _replicate(spectrum: Spectrum, seed: int) -> Spectrum:
    noise = np.random.default_rng(seed).uniform(0.7, 1.3, len(spectrum.mz))
    return dataclasses.replace(spectrum, intensity=spectrum.intensity * noise)


def _sync_corrected(library: Library, folder: Path, size: int) -> Callable[[], object]:
    old = [_spectrum(seed, name="same") for seed in range(size)]
    library.sync(old, "source")
    library.update(where={"name": "same"}, set={"checked": True})
    return partial(library.sync, [_replicate(one, 0) for one in old], "source")


def _identify_nameless(library: Library, folder: Path, size: int) -> Callable[[], object]:
    library.add(map(_spectrum, range(size)))
    return partial(library.identify, [_replicate(_spectrum(seed), 0) for seed in range(200)], threads=1)


def _calibrate_replicates(library: Library, folder: Path, size: int) -> Callable[[], object]:
    """Twenty compounds, of which one has all the replicates that `size` adds."""
    compounds = [_spectrum(seed, 500 + seed, name=f"compound {seed}") for seed in range(20)]
    library.add(_replicate(one, seed) for one in compounds for seed in range(5))
    library.add(_replicate(compounds[0], seed) for seed in range(5, size))
    return library.calibrate


def _replace_titles(library: Library, folder: Path, size: int) -> Callable[[], object]:
    (folder / "files").mkdir()
    for file in range(size):
        write(folder / f"files/{file}.mgf", [_spectrum(5 * file + at, title=f"scan {at}") for at in range(5)])
    library.add(read(folder / "files"))
    return lambda: library.upsert(dataclasses.replace(one, charge=1) for one in read(folder / "files"))


CASES: dict[str, tuple[Case, int]] = {
    "sync of corrected rows with one name and new peaks": (_sync_corrected, 500),
    "identify of 200 queries among nameless rows at one precursor": (_identify_nameless, 500),
    "calibrate with replicates of one compound": (_calibrate_replicates, 300),
    "upsert of files that share their titles": (_replace_titles, 200),
}


def _seconds(case: Case, folder: Path, size: int) -> float:
    """The first of two rounds loads the kernels."""
    with warnings.catch_warnings(action="ignore"):
        for name, count in (("first", 60), ("second", size)):
            with Library.create(folder / name / "library") as library:
                seconds, _ = timed(case(library, folder / name, count))
    return seconds


def _equality(run: Run) -> None:
    size = run.size(50_000)
    query = _spectrum(0)
    with run.folder() as folder, Library.create(folder) as library:
        library.add(dataclasses.replace(query, id=str(row), metadata={"code": f"c{row}"}) for row in range(size))
        library.search(query, where={"code": "c0"})
        equal, _ = timed(lambda: [library.search(query, where={"code": f"c{row}"}) for row in range(1, 41)])
        among, _ = timed(lambda: [library.search(query, where={"code": op.in_([f"c{row}"])}) for row in range(1, 41)])
    run.say(f"  a search for a unique text in {size:,} rows: {equal * 25:.2f} ms by =, and {among * 25:.2f} ms by $in")


def main(run: Run) -> None:
    run.say("Ten times the input:")
    for name, (case, size) in CASES.items():
        sizes = run.size(size), 10 * run.size(size)
        with run.folder() as folder:
            (_, _, small), (_, peak, large) = (in_child(partial(_seconds, case, folder / str(n), n)) for n in sizes)
        times = f"{small:.2f} s for {sizes[0]:,}, {large:.2f} s for {sizes[1]:,}"
        run.say(f"  {name}: {times} ({large / small:.1f}×), {peak:.0f} MB")
    _equality(run)

"""Clusters of labelled spectra, beside falcon's. FALCON names its command, which needs an environment of its own."""

import csv
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from dshdb.spectra import Library, Spectrum, write
from tools import data
from tools.bench import generated
from tools.bench.report import Run, in_child, timed

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1")
# Its defaults are for peptides, and would discard most spectra of small molecules.
_SMALL_MOLECULES = "--min_peaks 1 --min_mz_range 0 --min_mz 10 --fragment_tol 0.01 --precursor_tol 20 ppm"
_FALCON_EPS = (0.1, 0.01, 0.02, 0.05, 0.15, 0.2)


def purity(spectra: Sequence[Spectrum], numbers: Sequence[int]) -> tuple[float, float]:
    """The share of the spectra in clusters of two or more, and of those that are not its commonest compound."""
    members: dict[int, Counter[str]] = {}
    for spectrum, number in zip(spectra, numbers, strict=True):
        members.setdefault(number, Counter())[data.compound(spectrum.metadata)] += 1
    shared = [counts for counts in members.values() if counts.total() > 1]
    clustered = sum(counts.total() for counts in shared)
    return clustered / len(spectra), 1 - sum(max(counts.values()) for counts in shared) / max(clustered, 1)


def _said(spectra: Sequence[Spectrum], numbers: Sequence[int], seconds: float) -> str:
    return "{:.1%} clustered, {:.2%} wrong, {:.1f} s".format(*purity(spectra, numbers), seconds)


def _command(*words: object) -> float:
    command = list(map(str, words))
    return timed(lambda: subprocess.run(command, check=True, capture_output=True, env=os.environ | _ONE_THREAD))[0]


def _ours(folder: Path) -> tuple[list[int], float]:
    out = folder / "ours.csv"
    seconds = _command(sys.executable, "-m", "dshdb", "cluster", folder / "in.mgf", "-o", out, "--threads", 1)
    with out.open(encoding="utf-8-sig") as file:
        return [int(row["cluster"]) for row in sorted(csv.DictReader(file), key=lambda row: int(row["id"]))], seconds


def _falcon(folder: Path, count: int, scaling: str, eps: float) -> tuple[list[int], float]:
    options = [*_SMALL_MOLECULES.split(), "--scaling", scaling, "--eps", eps, "--work_dir", folder / scaling]
    out = folder / f"{scaling}{round(100 * eps)}"
    seconds = _command(os.environ["FALCON"], folder / "in.mgf", out, *options)
    numbers = list(range(-count, 0))
    with out.with_suffix(".csv").open() as file:
        for row in csv.DictReader(line for line in file if not line.startswith("#")):
            if int(row["cluster"]) >= 0:
                numbers[int(row["identifier"].rpartition(":")[2])] = int(row["cluster"])
    return numbers, seconds


def _from_a_file(run: Run, name: str, spectra: Sequence[Spectrum]) -> None:
    run.say(f"clusters of {len(spectra):,} spectra of {name}, from an MGF file to a table:")
    with run.folder() as folder:
        bare = (
            Spectrum(one.mz, one.intensity, str(at), one.precursor_mz, 1, None, {"scans": at, "retention_time": 0.0})
            for at, one in enumerate(spectra)
        )
        write(folder / "in.mgf", bare)
        _ours(folder)  # fills the cache of compiled code
        run.say(f"  dshdb: {_said(spectra, *_ours(folder))}")
        if not os.environ.get("FALCON"):
            run.say("  falcon: skipped, since FALCON is not set")
            return
        for scaling in ("off", "root"):
            outcomes = {eps: _falcon(folder, len(spectra), scaling, eps) for eps in _FALCON_EPS}
            _, seconds = outcomes[_FALCON_EPS[0]]  # the later runs reuse its distances
            for eps, (numbers, _) in sorted(outcomes.items()):
                run.say(f"  falcon, scaling {scaling}, eps {eps}: {_said(spectra, numbers, seconds)}")


def _count(folder: Path) -> int:
    with Library.open(folder) as library:
        return len(set(library.cluster(threads=1).values()))


def main(run: Run) -> None:
    spectra = [one for one in data.positive_massbank()[:: run.scale] if data.compound(one.metadata)]
    others = [one for one in data.massbank_queries()[:: run.scale] if one.ion_mode == "positive" and one.precursor_mz]
    _from_a_file(run, "positive MassBank", spectra)
    _from_a_file(run, "two other laboratories", others)
    for times in (1, 10):
        with run.folder() as folder:
            with Library.create(folder) as library:
                library.add(generated.grown(spectra, times * len(spectra)))
            seconds, megabytes, count = in_child(partial(_count, folder))
            run.say(
                f"  a library of {times * len(spectra):,}: {count:,} clusters, {seconds:.1f} s, {megabytes:,.0f} MB"
            )

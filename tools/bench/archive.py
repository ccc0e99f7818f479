"""An archive of ten million generated scans beside one of a million. It needs Linux and 40 GB of disk."""

import shutil
import statistics
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from dshdb.spectra import Library, Spectrum, write
from dshdb.storage.files import size_of
from tools import data
from tools.bench import generated_runs
from tools.bench.generated_runs import SCANS
from tools.bench.report import Run, in_turns, one_by_one, run_command, timed

_RUNS = 200  # to a million scans
_RARE = 20  # matches at most, among the ten million
_PATIENCE = 120  # seconds, for the commands that stream for much longer


def write_runs(folder: Path, seeds: range, ending: str, scans: int) -> list[Path]:
    folder.mkdir(exist_ok=True)
    with ProcessPoolExecutor(None, get_context("spawn")) as pool:
        return list(pool.map(partial(generated_runs.write_run, folder, ending, scans), seeds))


def _fill(run: Run, folder: Path, runs: int, scans: int) -> None:
    seconds = peak = 0.0
    for million in range(10):
        write_runs(folder / "runs", range(million * runs, (million + 1) * runs), "mgf", scans)
        taken, memory = run_command("add-runs", folder / "large", folder / "runs")
        seconds, peak = seconds + taken, max(peak, memory)
        if not million:
            shutil.copytree(folder / "large", folder / "small")
        again = run_command("add-runs", folder / "large", folder / "runs")[0]
        shutil.rmtree(folder / "runs")
    rows = 10 * runs * scans
    run.say(f"{rows:,} generated scans: add-runs takes {seconds:.0f} s and {peak:,.0f} MB, with its workers")
    run.say(f"  {size_of(folder / 'large') / rows:,.0f} bytes a scan; adding {runs} runs again takes {again:.1f} s")


def _count_matches(query: Spectrum, archive: Library) -> int:
    return int(archive.occurrences(query).to_pandas()["spectra"].sum())


def _list_rare(large: Library, count: int) -> Iterator[Spectrum]:
    """Compounds that are in the archive, but seldom."""
    for number in np.random.default_rng(1).integers(len(large) // 500, len(large) // 20, 5 * count).tolist():
        precursor, mz, intensity, _ = generated_runs.compound(number)
        query = Spectrum(mz, intensity, str(number), precursor, 1, "positive")
        if 0 < _count_matches(query, large) <= _RARE:
            yield query
            if not (count := count - 1):
                return


def _ask(run: Run, small: Library, large: Library, folder: Path) -> None:
    precursor, mz, intensity, _ = generated_runs.compound(0)
    contaminant = Spectrum(mz, intensity, "contaminant", precursor, 1, "positive")
    write(folder / "queries.mgf", [contaminant, *(rare := list(_list_rare(large, run.size(200, 5))))])
    times = np.array([in_turns([partial(one.occurrences, query) for one in (small, large)], 5) for query in rare]) * 1e3
    for name, (first, second) in (("mean", times.mean(0)), ("median", np.median(times, 0))):
        run.say(
            f"  occurrences of {len(rare)} rare spectra, {name}: {first:.2f} ms, {second:.2f} ms, {second / first:.1f}×"
        )
    for name, ask in (
        ("occurrences of a contaminant", partial(_count_matches, contaminant)),
        ("find, a fragment", lambda one: len(one.find(184.073))),
        ("find, a fragment under 1%", lambda one: len(one.find(184.073, min_intensity=0.001))),
    ):
        found = (timed(partial(ask, one), 2) for one in (small, large))
        run.say(f"  {name}: " + ", ".join(f"{count:,} scans in {seconds:.3g} s" for seconds, count in found))
    queries = data.massbank_queries()[:: 40 * run.scale]
    ways = [partial(one_by_one, partial(one.search, k=1, mode="open"), queries) for one in (small, large)]
    run.say("  open search: " + ", ".join(f"{seconds / len(queries) * 1e3:.2f} ms" for seconds in in_turns(ways, 3)))


def _add_singly(run: Run, small: Library, large: Library, files: list[Path]) -> None:
    """Over as many runs as fill a segment, so that every size of merge counts."""
    seconds = [[timed(partial(one.add_runs, file))[0] for one in (small, large)] for file in files]
    first, second = map(statistics.mean, zip(*seconds, strict=True))
    longest = max(map(max, seconds))
    run.say(f"  adding one run: {first:.2f} s and {second:.2f} s, {second / first:.2f}×; at most {longest:.0f} s")


def measure_commands(run: Run, folder: Path) -> None:
    large, queries, out = folder / "large", folder / "queries.mgf", ("-o", folder / "out.tsv")
    with Library.create(folder / "massbank", exist_ok=True) as library:
        library.add(data.massbank()[:: run.scale])
    for name, *arguments in (
        ("info", large),
        ("search", large, queries, "--mode", "open"),
        ("occurrences", large, queries),
        ("find", large, "--fragment", 184.073),
        ("list", large, "--where", "scan=7"),
        ("annotate", folder / "massbank", large, *out, "--report", folder / "report.html"),
        ("pairs", large, "--rank-by", "entropy", "--min-score", 0.99),
        ("export", large, folder / "out.mgf"),
        ("cluster", large, *out),
        ("verify", large),
        ("compact", large),
    ):
        patience = _PATIENCE * (2 if name == "pairs" else 1) / run.scale**0.5 if name in ("pairs", "export") else None
        seconds, peak = run_command(name, *arguments, patience=patience)
        stopped = ", and was stopped then" if patience and seconds >= patience else ""
        run.say(f"  dshdb {name}: {peak:,.0f} MB in {seconds:,.1f} s{stopped}")


def main(run: Run) -> None:
    runs, scans = run.size(_RUNS, 2), run.size(SCANS, 500)
    with run.folder() as folder, warnings.catch_warnings(action="ignore"):
        _fill(run, folder, runs, scans)
        with Library.open(folder / "small") as small, Library.open(folder / "large") as large:
            run.say("With a tenth of the scans, and with all:")
            _ask(run, small, large, folder)
            _add_singly(run, small, large, write_runs(folder / "runs", range(10 * runs, 11 * runs), "mgf", scans))
            run.say(f"Commands on {len(large):,} scans:")
        shutil.rmtree(folder / "small")
        measure_commands(run, folder)

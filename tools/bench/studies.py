"""`annotate`: how often its rows are wrong in simulated samples, and what a study of a hundred runs costs."""

import dataclasses
import shutil
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dshdb.spectra import Library, Spectrum, read
from tools import data
from tools.bench import generated_runs
from tools.bench.archive import write_runs
from tools.bench.report import Run, run_command, timed

_SAMPLES = 12
_GRADIENT = 900.0  # seconds


def simulate(folder: Path, labelled: Sequence[Spectrum], seed: int) -> dict[str, tuple[float, set[float]]]:
    """Write samples in which each compound has one time, and any of its reference spectra may be a scan, among the
    scans of real runs with their precursors shifted. Return each compound's time and precursors."""
    random, truth = np.random.default_rng(seed), dict[str, tuple[float, set[float]]]()
    background = [scan for name in data.HELD_OUT_RUNS for scan in data.spectra(name) if scan.precursor_mz]
    for one in labelled:
        truth.setdefault(data.compound(one.metadata), (random.uniform(0, _GRADIENT), set()))[1].add(
            one.precursor_mz or 0
        )
    for sample in range(_SAMPLES):
        present = {key for key in truth if random.random() < 0.5}
        scans = [
            (one, one.precursor_mz or 0, truth[key][0] + random.normal(0, 3))
            for one in labelled
            if (key := data.compound(one.metadata)) in present and random.random() < 0.3
        ]
        scans += [
            (one, (one.precursor_mz or 0) + 3, at * _GRADIENT / len(background)) for at, one in enumerate(background)
        ]
        generated_runs.write_mgf(
            folder / f"sample-{sample}.mgf",
            (
                Spectrum(
                    *generated_runs.measure((one.mz, one.intensity), random),
                    precursor_mz=precursor,
                    ion_mode="positive",
                    metadata={"retention_time": abs(moment), "precursor_intensity": random.lognormal(10)},
                )
                for one, precursor, moment in scans
            ),
        )
    return truth


def count_errors(library: Library, folder: Path, labelled: Sequence[Spectrum], seed: int) -> tuple[int, int, int]:
    """Return the rows at confidence 1 or 2, the wrong ones among them, and the rows at confidence 3."""
    truth, counts = simulate(folder, labelled, seed), Counter[str]()
    for line in library.annotate(folder).to_pandas().itertuples():
        moment, precursors = truth.get(str(line.inchikey)[:14], (-1e9, set()))
        is_right = abs(line.retention_time - moment) < 15 and any(
            abs(line.precursor_mz - mz) < 0.02 for mz in precursors
        )
        counts["open" if line.confidence == 3 else "right" if is_right else "wrong"] += 1
    return counts["right"] + counts["wrong"], counts["wrong"], counts["open"]


def _open_report(page: Path) -> str:
    from playwright.sync_api import sync_playwright

    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        return "Chromium is not on PATH"
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        tab = playwright.chromium.launch(executable_path=browser, args=quiet).new_page()
        started = time.perf_counter()
        tab.goto(page.as_uri())
        tab.wait_for_selector("#plot .peak", state="attached")
        return f"it opens in {time.perf_counter() - started:.1f} s"


def _measure_cost(run: Run, folder: Path, ending: str) -> None:
    files = write_runs(folder / ending, range(run.size(100, 2)), ending, run.size(generated_runs.SCANS, 500))
    reading, scans = timed(lambda: sum(sum(1 for _ in read(file)) for file in files))
    page = (folder / "report.html").absolute()
    seconds, peak = run_command("annotate", folder / "all", folder / ending, "-o", folder / "out.tsv", "--report", page)
    adding, _ = run_command("add-runs", folder / f"archive-{ending}", folder / ending)
    run.say(
        f"{len(files)} generated runs as {ending}, {scans:,} scans: reading takes {reading:.1f} s, add-runs "
        f"{adding / reading:.2f}× that, and annotate {seconds / reading:.2f}× in {peak:,.0f} MB; the report has "
        f"{page.stat().st_size / 1e6:.1f} MB, and {_open_report(page)}"
    )
    shutil.rmtree(folder / ending)


def main(run: Run) -> None:
    stored = [one for one in data.massbank()[:: run.scale] if data.compound(one.metadata)]  # others cannot be scored
    labelled = [one for one in data.massbank_queries()[:: run.scale] if one.precursor_mz and one.ion_mode == "positive"]
    labelled = [dataclasses.replace(one, id=None) for one in labelled if data.compound(one.metadata)]
    with warnings.catch_warnings(action="ignore"), run.folder() as folder:
        (samples := folder / "samples").mkdir()
        third = [one for one in stored if sum(data.compound(one.metadata).encode()) % 3 == 0]
        for name, some in (("all", stored), ("a third", third)):
            with Library.create(folder / name) as library:
                library.add(some)
                sure, wrong, unsure = np.sum([count_errors(library, samples, labelled, seed) for seed in range(3)], 0)
                run.say(
                    f"Three simulated studies, with {name} of MassBank's compounds: {sure:,} rows at confidence 2, "
                    f"{wrong / max(sure, 1):.1%} of them wrong; {unsure:,} at confidence 3"
                )
                library.annotate(samples).report(page := (folder / "report.html").absolute())
                run.say(f"  the report has {page.stat().st_size / 1e6:.1f} MB, and {_open_report(page)}")
        for ending in ("mzML", "mgf"):
            _measure_cost(run, folder, ending)

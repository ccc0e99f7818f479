"""Timing, and the figures that a benchmark run collects."""

import contextlib
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from dshdb.core.evaluation import interval

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median of the seconds that `work` takes, and its last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return sorted(seconds)[(repeats - 1) // 2], result


def in_turns(ways: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The median seconds of each way. They take turns, so that a drift in the machine's speed meets them alike."""
    seconds = [[timed(way)[0] for way in ways] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*seconds, strict=True)]


def one_by_one(search: Callable[[Any], object], queries: Iterable[object]) -> None:
    for query in queries:
        search(query)


def _with_peak(work: Callable[[], T]) -> tuple[float, float, T]:
    seconds, result = timed(work)
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return seconds, int(status["VmHWM"].split()[0]) / 1e3, result


def in_child(work: Callable[[], T]) -> tuple[float, float, T]:
    """In a new process: the seconds that `work` takes, the most megabytes that were resident, and its result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work).result()


def _own_megabytes(process: int) -> float:
    """Those of a process and its children, without mapped files, whose pages the system drops as it likes."""
    try:
        status = dict(line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines())
        children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
        return int(status["RssAnon"].split()[0]) / 1e3 + sum(_own_megabytes(int(child)) for child in children)
    except (OSError, KeyError):
        return 0.0


def run_command(*arguments: object, patience: float | None = None) -> tuple[float, float]:
    """Run dshdb. Return its seconds, and the most megabytes of its own that it had, sampled every 20 ms."""
    started, peak = time.perf_counter(), 0.0
    command = [sys.executable, "-m", "dshdb", *map(str, arguments)]
    with tempfile.TemporaryFile() as notes, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=notes) as child:
        while child.poll() is None:
            peak = max(peak, _own_megabytes(child.pid))
            if patience and time.perf_counter() > started + patience:
                child.terminate()
                return time.perf_counter() - started, peak
            time.sleep(0.02)
        if child.returncode:
            notes.seek(0)
            raise RuntimeError(notes.read().decode())
    return time.perf_counter() - started, peak


def disk_bytes(way: str) -> int:
    """How many this process has had the disk "read" or "write"."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counts[f"{way}_bytes"])


def recall_of(results: Any, truth: Any) -> tuple[int, int]:
    """How many of the exact hits the results hold, and how many there are."""
    found = sum(
        len({hit.id for hit in hits} & {hit.id for hit in best}) for hits, best in zip(results, truth, strict=True)
    )
    return found, sum(map(len, truth))


def share(found: int, total: int) -> str:
    low, high = interval(found, total)
    return f"{found / total:.4f} ({low:.4f} to {high:.4f}, n = {total:,})"


@dataclass
class Run:
    """`scale` divides all sizes, for a quick check that the benchmark works."""

    out: Path
    scale: int = 1
    lines: list[str] = field(default_factory=list)
    curves: dict[str, dict[str, list[tuple[float, float]]]] = field(default_factory=dict)

    def size(self, full: int, least: int = 50) -> int:
        return max(full // self.scale, least)

    def say(self, line: str) -> None:
        print(line, flush=True)
        self.lines.append(line)

    def point(self, case: str, method: str, recall: float, seconds: float) -> None:
        self.curves.setdefault(case, {}).setdefault(method, []).append((recall, seconds))

    @contextlib.contextmanager
    def folder(self) -> Iterator[Path]:
        path = Path(tempfile.mkdtemp(dir=self.out))
        try:
            yield path
        finally:
            shutil.rmtree(path)

    def save(self) -> None:
        (self.out / "figures.txt").write_text("\n".join(self.lines) + "\n", encoding="utf-8")
        if not self.curves:
            return
        from matplotlib.figure import Figure

        columns = min(len(self.curves), 3)
        rows = -(-len(self.curves) // columns)
        figure = Figure((4.6 * columns, 3.6 * rows), layout="constrained")
        for place, (case, methods) in enumerate(self.curves.items(), 1):
            axes = figure.add_subplot(rows, columns, place, title=case, xlabel="measured recall", yscale="log")
            for method, points in methods.items():
                axes.plot(
                    *zip(*sorted((recall, 1 / seconds) for recall, seconds in points), strict=True), "o-", label=method
                )
            axes.set_ylabel("queries a second")
            axes.legend(fontsize=8)
        figure.savefig(self.out / "recall-speed.png", dpi=110)

"""This checkout beside another, such as the last release: python -m tools.bench.beside OTHER [CASE...]

Each runs the cases of `workloads` in a process of its own, and they take turns. A ratio above 1 is slower here.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tools.bench import workloads

_ENOUGH = 1.0  # seconds of one work
HERE = Path(__file__).parents[2]
# The package comes from the working folder, and the tools from this checkout.
_SERVE = "import sys, dshdb; sys.path.insert(0, sys.argv[1]); from tools.bench import workloads; workloads.serve()"


class Side:
    def __init__(self, checkout: Path, case: str, scratch: str) -> None:
        command = [sys.executable, "-c", _SERVE, str(HERE), case, tempfile.mkdtemp(dir=scratch)]
        self._process = subprocess.Popen(command, cwd=checkout, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def ask(self, work: str) -> str:
        assert self._process.stdin and self._process.stdout
        os.write(self._process.stdin.fileno(), f"{work}\n".encode())
        return str(self._process.stdout.readline().decode())

    def close(self) -> None:
        self._process.communicate()


def _ratios(other: Path, case: str, rounds: int) -> dict[str, tuple[float, float]]:
    """Return each work's ratio, and its seconds here."""
    ratios = {}
    with tempfile.TemporaryDirectory() as scratch:
        theirs, ours = Side(other, case, scratch), Side(HERE, case, scratch)
        theirs.ask("")
        for work in json.loads(ours.ask("")):
            times: dict[Side, list[float]] = {theirs: [], ours: []}
            for turn in range(rounds + 1):
                for side in (theirs, ours) if turn % 2 else (ours, theirs):
                    times[side].append(float(side.ask(work)))
                if turn and sum(times[ours]) > _ENOUGH:
                    break
            here, there = times[ours][1:], times[theirs][1:]  # the first only warms up
            ratios[work] = float(np.median(np.divide(here, there))), statistics.median(here)
        theirs.close()
        ours.close()
    return ratios


def compare(other: Path, case: str, rounds: int, pairs: int) -> None:
    """Where a process's pages happen to lie can change its times by a tenth, so several pairs are run."""
    runs = [_ratios(other, case, rounds) for _ in range(pairs)]
    for work in runs[0]:
        ratios, seconds = np.array([run[work] for run in runs]).T
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        print(f"{case}, {work}: {np.median(seconds) * 1e3:,.2f} ms, {spread}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.bench.beside", description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(workloads.CASES)} (the default is all)")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--pairs", type=int, default=3, help="of processes")
    arguments = parser.parse_args()
    for case in arguments.cases or workloads.CASES:
        compare(arguments.other, case, arguments.rounds, arguments.pairs)


if __name__ == "__main__":
    main()

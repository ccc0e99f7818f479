"""Run benchmarks, print their figures, and draw recall against speed."""

import argparse
import importlib
import os
from pathlib import Path

from tools import data
from tools.bench.report import Run

NEED_DATA = (
    "runs",
    "identify",
    "studies",
    "standards",
    "isomers",
    "audit",
    "ei",
    "codes",
    "small",
    "spectra",
    "pairs",
    "clusters",
    "networks",
    "reading",
    "curating",
    "cold",
    "startup",
    "million",
    "quality",
)
USUAL = (*NEED_DATA, "dense", "costs", "everyday", "history", "storage", "recall", "shards", "scaling")
ON_REQUEST = ("archive", "floats", "fingerprints", "keywords", "slow_peers", "ten_million")


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(USUAL)} (the default is all), {', '.join(ON_REQUEST)}")
    parser.add_argument(
        "--out", type=Path, default=Path("build/bench"), help="for figures, plots and scratch databases"
    )
    parser.add_argument("--scale", type=int, default=1, help="divide all sizes by this, to check that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*USUAL, *ON_REQUEST}:
        parser.error(f"no such part: {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    os.environ["TQDM_DISABLE"] = "1"  # the peers' progress bars
    run = Run(arguments.out, arguments.scale)
    for part in arguments.parts or USUAL:
        if part in NEED_DATA and not data.available():
            run.say(f"{part}: skipped, since DSHDB_DATA is not set")
        else:
            importlib.import_module(f"tools.bench.{part}").main(run)
    run.save()


if __name__ == "__main__":
    main()

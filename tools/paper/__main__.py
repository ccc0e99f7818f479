"""Run the paper's experiments, and write their tables and plots."""

import argparse
from pathlib import Path

from tools import data
from tools.paper import real, simulated, theory
from tools.paper.sheet import Sheet


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.paper", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for tables and plots")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    sheet = Sheet(arguments.out, arguments.quick)
    experiments = [
        theory.inner_products,
        theory.against_dubiner,
        simulated.dubiner_timed,
        theory.along_the_path,
        simulated.along_the_path,
        theory.tree_growth,
        simulated.by_bands,
        simulated.noise,
    ]
    if not data.available():
        print("Experiments 6 and 7 are skipped, since DSHDB_DATA is not set.")
    for experiment in experiments + [real.spectra, real.images] * data.available():
        experiment(sheet)


if __name__ == "__main__":
    main()

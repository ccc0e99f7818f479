"""Where experiments put their results."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Row = dict[str, Any]


@dataclass(frozen=True)
class Sheet:
    out: Path
    quick: bool

    def table(self, name: str, rows: Sequence[Row]) -> None:
        """Write NAME.tsv, and print it."""
        cells = [[f"{value:.4g}" if isinstance(value, float) else value for value in row.values()] for row in rows]
        with open(self.out / f"{name}.tsv", "w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter="\t", lineterminator="\n").writerows([list(rows[0]), *cells])
        print(f"\n{name}\n{(self.out / f'{name}.tsv').read_text(encoding='utf-8')}", end="", flush=True)

    def plot(self, name: str, rows: Sequence[Row], x: str, lines: Sequence[str], **labels: str) -> None:
        figure = Figure((5.5, 4), layout="constrained")
        axes = figure.add_subplot(xlabel=x, **labels)
        for line in lines:
            axes.plot([row[x] for row in rows], [row[line] for row in rows], "o-", markersize=3, label=line)
        axes.legend(fontsize=8)
        figure.savefig(self.out / f"{name}.png", dpi=120)

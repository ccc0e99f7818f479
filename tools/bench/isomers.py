"""`annotate` on runs of pure standards, many of them isomers. The library is MassBank and the standards at 20 eV, and
the samples are the runs at 40 eV."""

import csv
import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from dshdb import op
from dshdb.spectra import Library, Spectrum, read
from tools import data
from tools.bench.report import Run

Compound = dict[str, str]
METHOD = "C18"
DRIFTS: dict[str, Callable[[float], float]] = {
    "as measured": lambda time: time,
    "20 s late": lambda time: time + 20,
    "45 s late": lambda time: time + 45,
    "5 s and 10% late": lambda time: 1.1 * time + 5,
}
_IONS = (1.00728, 18.03383, 22.98922, -17.00329)  # +H, +NH4, +Na, and +H less water


def list_compounds(energy: str) -> list[Compound]:
    with data.path("isomers/compounds.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["energy"] == energy]


def add_standards(library: Library, table: Path) -> None:
    with table.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, ["file", "name", "formula", "inchikey", "smiles"], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(known := list_compounds("20"))
    library.add_standards(table, [data.path("isomers/runs") / one["file"] for one in known], method=METHOD)


def read_runs(compounds: Iterable[Compound], drift: Callable[[float], float]) -> Iterator[Spectrum]:
    for compound in compounds:
        for scan in read(data.path("isomers/runs") / compound["file"]):
            fields = {"retention_time": drift(scan.metadata["retention_time"]), "file": compound["file"]}
            yield dataclasses.replace(scan, metadata=scan.metadata | fields)


def judge(lines: list[Any], compound: Compound) -> tuple[str, Any]:
    """Judge the row that holds most of the compound's ion in its run."""
    file, ions = compound["file"], [float(compound["mass"]) + ion for ion in _IONS]
    own = [line for line in lines if line[file] and any(abs(line["precursor_mz"] - mz) < 0.01 for mz in ions)]
    if not own:
        return "no row", None
    line = max(own, key=lambda line: line[file])
    is_named = line["name"] == compound["name"] or line["inchikey"] in (compound["inchikey"], compound["inchikey"][:14])
    if line["confidence"] < 3:
        return "firm and right" if is_named else "firm and wrong", line
    is_listed = is_named or compound["name"] in (line["isomers"] or "").split("; ")
    return "open" if is_listed else "open without it", line


def count_verdicts(library: Library, compounds: list[Compound], drift: Callable[[float], float]) -> Counter[str]:
    lines = list(library.annotate(read_runs(compounds, drift), method=METHOD))
    return Counter(judge(lines, compound)[0] for compound in compounds)


def list_siblings() -> list[Compound]:
    """Return all standards but the first of each formula."""
    firsts: dict[str, Compound] = {}
    return [one for one in list_compounds("20") if firsts.setdefault(one["formula"], one)["name"] != one["name"]]


def main(run: Run) -> None:
    samples = list_compounds("40")
    with run.folder() as folder, Library.create(folder / "lib") as library, warnings.catch_warnings(action="ignore"):
        library.add(data.massbank()[:: run.scale])
        add_standards(library, folder / "standards.csv")
        for name, drift in DRIFTS.items():
            run.say(f"{len(samples)} runs, {name}: {dict(count_verdicts(library, samples, drift))}")
        names = [one["name"] for one in list_siblings()]
        library.delete(where={"method": METHOD, "name": op.in_(names)})
        verdicts = count_verdicts(library, samples, DRIFTS["as measured"])
        run.say(f"without the {len(names)} standards that have an earlier isomer: {dict(verdicts)}")

"""A small study whose answer is known: twelve compounds, each at its own time, in three samples and a blank."""

import csv
import dataclasses
import re

from dshdb.spectra import write
from tests.spectra.test_identifying import COMPOUNDS, compounds
from tests.support import replicate

PLANTED = COMPOUNDS[:36:3]
TIMES = [60.0 + 30 * number for number in range(len(PLANTED))]
SAMPLES = ["a.mgf", "b.mgf", "c.mgf", "Blank_1.mgf"]
CONTAMINANT = 2  # as high in the blank as anywhere


def height(compound, sample):
    """0 where the compound is absent."""
    if sample == 3:
        return {CONTAMINANT: 9000, 4: 100}.get(compound, 0)
    return 0 if (compound + sample) % 5 == 0 else 1000 * (compound + 1) * (sample + 1)


def scan(spectrum, seed, time, **fields):
    return dataclasses.replace(
        replicate(spectrum, seed), id=f"scan={seed}", metadata={"retention_time": time, **fields}
    )


def write_runs(folder, intensities=True):
    """Each peak has three scans, and the middle one is its apex. The runs drift by a second."""
    folder.mkdir(exist_ok=True)
    for sample, name in enumerate(SAMPLES):
        scans = [scan(one, 5000 + at, 5.0 * at) for at, one in enumerate(compounds(60, seed=1))]
        for number, one in enumerate(PLANTED):
            for step in (-1, 0, 1) if height(number, sample) else ():
                seed, time = 1000 * sample + 10 * number + step + 1, TIMES[number] + 3 * step + sample
                scans.append(scan(one, seed, time, precursor_intensity=height(number, sample) / (1 + abs(step))))
        for one in scans:
            one.metadata.setdefault("precursor_intensity", 50.0)
            if not intensities:
                del one.metadata["precursor_intensity"]
        write(folder / name, scans)
    return folder


def write_table(path, rows, delimiter=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def list_features():
    """An id, an m/z, seconds and the abundances. The last feature has no spectrum."""
    planted = [
        (10 + number, one.precursor_mz + 0.0005, TIMES[number], [height(number, sample) + 0.5 for sample in range(4)])
        for number, one in enumerate(PLANTED)
    ]
    return [*planted, (99, 1234.5678, 30.0, [1.5, 2.5, 3.5, 0.5])]


def gnps_export():
    header = ["row ID", "row m/z", "row retention time", *(f"{name} Peak area" for name in SAMPLES), ""]
    return [header, *([id, mz, time / 60, *cells, ""] for id, mz, time, cells in list_features())]


def mzmine_export():
    columns = [f"datafile:{name}:{part}" for name in SAMPLES for part in ("rt", "height", "area")]
    lines = [
        [id, 7.0, time / 60, mz, *(value for cell in cells for value in (time / 60, 3.0, cell))]
        for id, mz, time, cells in list_features()
    ]
    return [["id", "area", "rt", "mz", *columns], *lines]


def msdial_export():
    header = ["Alignment ID", "Average Rt(min)", "Average Mz", "Metabolite name", "MS/MS spectrum"]
    above = [
        ["", "", "", "", "Class", "x", "x", "y", "z", "NA", "NA"],
        ["", "", "", "", "File type", "Sample", "Sample", "QC", "Blank", "NA", "NA"],
        ["", "", "", "", "Batch ID", 1, 1, 1, 1, "Average", "Stdev"],
    ]
    lines = [
        [id, time / 60, mz, "Unknown", "50.1:3 60.2:9", *cells, 8.0, 9.0] for id, mz, time, cells in list_features()
    ]
    return [*above, [*header, *SAMPLES, "x", "x"], *lines]


def xcms_export():
    """As R's write.table saves it, without a name for the first column."""
    lines = [[f"FT{id:04d}", mz, time, 4, 3, 1, *cells] for id, mz, time, cells in list_features()]
    return [["mzmed", "rtmed", "npeaks", "group", "ms_level", *SAMPLES], *lines]


EXPORTS = [gnps_export, mzmine_export, msdial_export, xcms_export]


def name_of(line, column="name"):
    """The likeliest compound of a row, also at level 3."""
    return line[column] and re.sub(r"(?s)^[^(]* \((.*) or an isomer\)$", r"\1", line[column])

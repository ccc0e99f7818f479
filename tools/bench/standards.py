"""`add_standards` against the spectra that the runs' authors published."""

import math
import warnings

import numpy as np

from dshdb.spectra import Library, Spectrum
from tools import data
from tools.bench.report import Run


def compute_cosine(one: Spectrum, other: Spectrum) -> float:
    """Of the roots of the intensities, within 0.01 Da. The highest products are paired first."""
    products = np.sqrt(np.outer(one.intensity, other.intensity)) * (np.abs(one.mz[:, None] - other.mz) <= 0.01)
    total = 0.0
    while products.any():
        row, column = np.unravel_index(products.argmax(), products.shape)
        total += products[row, column]
        products[row], products[:, column] = 0, 0
    return total / math.sqrt(one.intensity.sum() * other.intensity.sum())


def compare(library: Library) -> list[tuple[float, float]]:
    """Return the cosine and the difference in time for each published spectrum, or zero and infinity."""
    ours = {(one.metadata["name"], one.metadata["adduct"]): one for one in library.rows()}
    return [
        (compute_cosine(own, one), abs(own.metadata["retention_time"] - one.metadata["retention_time"]))
        if (own := ours.get((one.metadata["name"], one.metadata["adduct"])))
        else (0.0, math.inf)
        for one in data.spectra("standards/published.msp")
    ]


def main(run: Run) -> None:
    with run.folder() as folder, Library.create(folder) as library, warnings.catch_warnings(action="ignore"):
        run.say(
            str(library.add_standards(data.path("standards/standards.csv"), data.path("standards/runs"), method="C18"))
        )
        cosines, errors = np.array(compare(library)).T
    good = np.count_nonzero((cosines >= 0.95) & (errors <= 3))
    run.say(
        f"{good} of {len(cosines)} reach a cosine of 0.95 and a time within 3 s; the median is {np.median(cosines):.3f}"
    )

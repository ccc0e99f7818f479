"""The real data that benchmarks use, in the folder that DSHDB_DATA names. docs/benchmarks.md lists its files."""

import functools
import os
from pathlib import Path

import numpy as np

from dshdb.spectra import Spectrum, read

# The shipped calibration learned from the first, with shifted precursors, and was tuned on them alone.
TRAINING_RUNS = (
    "network/spectra.mgf.gz",
    "standards/runs",
    *(f"runs/20220513_PMA_DBGI_01_04_00{number}.mgf.gz" for number in (1, 2, 3)),
)
HELD_OUT_RUNS = (
    *(f"runs/171103_PMA_TK_QC_0{number}-4to5min.mzML.gz" for number in (4, 5)),
    *(f"runs/20220513_PMA_DBGI_01_04_00{number}.mgf.gz" for number in (4, 5)),
    "runs/S30657.mzML.gz",
    "runs/case_study_MSMS.mgf.gz",
    "runs/mzmine4.5.37.mgf.gz",
)


def available() -> bool:
    return bool(os.environ.get("DSHDB_DATA"))


def path(name: str) -> Path:
    if not available():
        raise SystemExit(f"{name} is needed: set DSHDB_DATA to the folder that holds it")
    return Path(os.environ["DSHDB_DATA"], name)


@functools.cache
def spectra(name: str) -> list[Spectrum]:
    return list(read(path(name)))


def massbank() -> list[Spectrum]:
    return spectra("massbank/library.mgf.gz")


def positive_massbank() -> list[Spectrum]:
    return [one for one in massbank() if one.ion_mode == "positive" and one.precursor_mz]


def massbank_queries() -> list[Spectrum]:
    return spectra("massbank/queries.mgf.gz")


def labelled_peptides() -> list[Spectrum]:
    """Without the BSA runs, which models are scored on."""
    runs = {spectrum.mz.tobytes() for spectrum in spectra("peptides/openms_bsa_3runs_all_ms2.mgf.gz")}
    labelled = spectra("peptides/peptides_labelled.mgf.gz")
    return [s for s in labelled if s.mz.tobytes() not in runs and "openms" not in s.metadata["source"].lower()]


def cifar() -> tuple[np.ndarray, np.ndarray]:
    with np.load(path("cifar10_pairs.npz")) as pairs:
        return pairs["x"], pairs["y"]


def compound(metadata: dict[str, str]) -> str:
    return metadata.get("inchikey", "")[:14]

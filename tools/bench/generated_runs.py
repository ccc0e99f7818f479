"""Runs that are generated from the scans of real ones, and written as MGF or mzML."""

import base64
import functools
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dshdb.spectra import Spectrum
from tools import data
from tools.bench.generated import STEPS

SCANS = 5000  # of a run
CONTAMINANTS = 50  # which make a twentieth of every run
_COMPOUNDS = 2_000_000  # that the runs draw from, the first ones far more often
_GRADIENT = 1200.0  # seconds
_SURVEY_PEAKS, _SCANS_TO_A_SURVEY = 1500, 5


@functools.cache
def real_scans() -> list[Spectrum]:
    names = [name for name in (*data.TRAINING_RUNS, *data.HELD_OUT_RUNS) if "S30657" not in name]  # not the profiles
    with warnings.catch_warnings(action="ignore"):
        scans = [scan for name in names for scan in data.spectra(name) if scan.precursor_mz and len(scan.mz) > 3]
    return [scans[at] for at in np.random.default_rng(0).permutation(len(scans))]


@functools.lru_cache(200_000)
def compound(number: int) -> tuple[float, np.ndarray, np.ndarray, float]:
    """A real scan, or for later numbers one whose precursor and half of whose peaks moved by chemical steps."""
    scan = real_scans()[number % len(real_scans())]
    precursor, mz = scan.precursor_mz or 0.0, scan.mz
    draws = np.random.PCG64(number).random_raw(len(mz) + 4)
    if number >= len(real_scans()):
        moves = np.concatenate([STEPS, -STEPS])[draws % (2 * len(STEPS))]
        precursor, mz = abs(precursor + float(moves[:3].sum())), np.abs(mz + moves[4:] * (draws[4:] >> 32 & 1))
    order = np.argsort(mz)
    return precursor, mz[order], scan.intensity[order], int(draws[3] >> 8) % 10_000 / 10_000 * _GRADIENT


def measure(peaks: tuple[np.ndarray, np.ndarray], random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Add errors of 3 ppm and of a fifth of the intensity."""
    errors = random.normal(size=(2, len(peaks[0])))
    return peaks[0] * (1 + 3e-6 * errors[0]), peaks[1] * np.exp(0.2 * errors[1])


def make_run(seed: int, scans: int = SCANS) -> list[Spectrum]:
    random = np.random.default_rng(seed)
    numbers = (CONTAMINANTS * (_COMPOUNDS / CONTAMINANTS) ** random.random(scans)).astype(int)
    numbers[: scans // 20] = np.arange(scans // 20) % CONTAMINANTS
    made = []
    for number, (drift, error, height) in zip(numbers.tolist(), random.normal(size=(scans, 3)).tolist(), strict=True):
        precursor, mz, intensity, time = compound(number)
        time = random.uniform(0, _GRADIENT) if number < CONTAMINANTS else abs(time + 3 * drift)
        fields = {"retention_time": time, "precursor_intensity": 1e5 * 3**height}
        made.append(
            Spectrum(*measure((mz, intensity), random), None, precursor * (1 + 2e-6 * error), 1, "positive", fields)
        )
    return sorted(made, key=lambda scan: scan.metadata["retention_time"])


def write_mgf(path: Path, scans: Iterable[Spectrum]) -> None:
    with path.open("w") as file:
        for number, scan in enumerate(scans, 1):
            peaks = ("%.5f %.5g\n" * len(scan.mz)) % tuple(np.stack([scan.mz, scan.intensity], 1).ravel().tolist())
            height, time = scan.metadata["precursor_intensity"], scan.metadata["retention_time"]
            file.write(
                f"BEGIN IONS\nSCANS={number}\nPEPMASS={scan.precursor_mz:.5f} {height:.0f}\n"
                f"CHARGE=1+\nIONMODE={scan.ion_mode}\nRTINSECONDS={time:.2f}\n{peaks}END IONS\n"
            )


def _term(code: int, name: str, value: object = "", unit: str = "") -> str:
    units = f' unitCvRef="UO" unitAccession="UO:0000010" unitName="{unit}"' if unit else ""
    return f'<cvParam cvRef="MS" accession="MS:{1000000 + code}" name="{name}" value="{value}"{units}/>\n'


def _spell_arrays(mz: np.ndarray, intensity: np.ndarray) -> str:
    parts = []
    for code, name, values in ((514, "m/z array", mz), (515, "intensity array", intensity)):
        text = base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()
        terms = _term(523, "64-bit float") + _term(574, "zlib compression") + _term(code, name)
        parts.append(
            f'<binaryDataArray encodedLength="{len(text)}">\n{terms}<binary>{text}</binary>\n</binaryDataArray>\n'
        )
    return f'<binaryDataArrayList count="2">\n{"".join(parts)}</binaryDataArrayList>\n'


def _spell_spectrum(number: int, level: int, scan: Spectrum, peaks: int, rest: str) -> str:
    return (
        f'<spectrum index="{number - 1}" id="scan={number}" defaultArrayLength="{peaks}">\n'
        + _term(511, "ms level", level)
        + _term(130 if scan.ion_mode == "positive" else 129, f"{scan.ion_mode} scan")
        + _term(127, "centroid spectrum")
        + "".join(
            _term(code, name, scan.intensity.sum())
            for code, name in ((285, "total ion current"), (505, "base peak intensity"))
        )
        + _term(796, "spectrum title", f"run.{number}.{number}.1 NativeID:&quot;scan={number}&quot;")
        + f'<scanList count="1">\n{_term(795, "no combination")}<scan>\n'
        + _term(16, "scan start time", scan.metadata["retention_time"], "second")
        + f'<scanWindowList count="1">\n<scanWindow>\n{_term(501, "scan window lower limit", 50)}'
        + f"{_term(500, 'scan window upper limit', 1500)}</scanWindow>\n</scanWindowList>\n"
        + f"</scan>\n</scanList>\n{rest}</spectrum>\n"
    )


def _spell_scans(scans: Iterable[Spectrum]) -> Iterator[str]:
    random, number = np.random.default_rng(0), 0
    survey = _spell_arrays(
        np.sort(random.uniform(70, 1000, _SURVEY_PEAKS)), random.lognormal(9, 2, _SURVEY_PEAKS).round()
    )
    for at, scan in enumerate(scans):
        if at % _SCANS_TO_A_SURVEY == 0:
            yield _spell_spectrum(number := number + 1, 1, scan, _SURVEY_PEAKS, survey)
        precursor = (
            f'<precursorList count="1">\n<precursor>\n<isolationWindow>\n'
            f"{_term(827, 'isolation window target m/z', scan.precursor_mz)}</isolationWindow>\n"
            f'<selectedIonList count="1">\n<selectedIon>\n{_term(744, "selected ion m/z", scan.precursor_mz)}'
            f"{_term(41, 'charge state', 1)}{_term(42, 'peak intensity', scan.metadata['precursor_intensity'])}"
            f"</selectedIon>\n</selectedIonList>\n<activation>\n{_term(133, 'collision-induced dissociation')}"
            f"{_term(45, 'collision energy', 30)}</activation>\n</precursor>\n</precursorList>\n"
        )
        yield _spell_spectrum(
            number := number + 1, 2, scan, len(scan.mz), precursor + _spell_arrays(scan.mz, scan.intensity)
        )


def write_mzml(path: Path, scans: Iterable[Spectrum]) -> None:
    """With the terms that msconvert writes, and an MS1 scan before every five."""
    with path.open("w") as file:
        file.write('<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">\n<run id="run">\n<spectrumList>\n')
        file.writelines(_spell_scans(scans))
        file.write("</spectrumList>\n</run>\n</mzML>\n")


def write_run(folder: Path, ending: str, scans: int, seed: int) -> Path:
    (write_mgf if ending == "mgf" else write_mzml)(path := folder / f"run-{seed:05d}.{ending}", make_run(seed, scans))
    return path

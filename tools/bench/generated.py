"""Generated vectors and spectra."""

from collections.abc import Iterator, Sequence

import numpy as np

import dshdb
from dshdb.spectra import Spectrum

LENGTH = 2048
HAMMING = dshdb.Model.named("hamming(0.8)")
FOUR_SYMBOLS = dshdb.Model(np.full((4, 4), 0.1) + 0.6 * np.eye(4))
# H2, C, CH2, NH, O, H2O, C2H2, CO, C2H4, CH2O and CO2
STEPS = np.array(
    [2.01565, 12.0, 14.01565, 15.0109, 15.99491, 18.01056, 26.01565, 27.99491, 28.0313, 30.01056, 43.98983]
)


def stored(model: dshdb.Model, rows: int, length: int = LENGTH, seed: int = 0) -> np.ndarray:
    random = np.random.default_rng(seed)
    x = np.zeros((rows, length), np.uint8)
    bounds = np.rint(np.cumsum(model.joint.sum(1))[:-1] * 65536)
    for first in range(0, rows, 2048):
        draws = random.integers(65536, size=x[first : first + 2048].shape, dtype=np.uint16)
        for bound in bounds.astype(int).tolist():
            x[first : first + 2048] += draws >= bound
    return x


def noisy(joint: np.ndarray, x: np.ndarray, seed: int = 1) -> np.ndarray:
    """A query for each row. With the transposed matrix, a row for each query."""
    draws = np.random.default_rng(seed).random(x.shape, np.float32)
    y = np.zeros_like(x)
    for bounds in np.cumsum(joint / joint.sum(1, keepdims=True), 1).T[:-1].astype(np.float32):
        y += draws >= bounds[x]
    return y


def grown(spectra: Sequence[Spectrum], count: int, seed: int = 0) -> Iterator[Spectrum]:
    """A synthetic library: the spectra, then copies in which the precursor and 70% of the peaks have moved by a
    small chemical step each."""
    random = np.random.default_rng(seed)
    steps = np.concatenate([STEPS, -STEPS])
    for number in range(count):
        copy = number // len(spectra)
        source = spectra[number % len(spectra)]
        mz = source.mz
        precursor = source.precursor_mz
        if copy or seed:
            moves = steps[random.integers(len(steps), size=len(mz) + 1)]
            mz = np.abs(mz + moves[1:] * (random.random(len(mz)) < 0.7))
            precursor = precursor and abs(precursor + float(moves[0]))
        metadata = {"inchikey": source.metadata.get("inchikey", "")}
        yield Spectrum(
            mz, source.intensity, f"{source.id}.{seed}.{copy}", precursor, source.charge, source.ion_mode, metadata
        )

"""Training queries that look like the scans of a run, made from reference spectra."""

import numpy as np

from dshdb.spectra.spectrum import Spectrum, assembled, fields_of

_LOWEST_MZ = 50.0
_ISOLATED = 1.6  # Da around the precursor, as in cleaning
_NUCLEON = 1.0005  # Da; the masses of organic ions crowd at its multiples
# The ranges below span the runs of Orbitrap and time-of-flight instruments. Each is drawn from evenly in logarithm.
_DETECTION_LIMITS = 0.005, 0.3  # of the base peak
_NOISE_PEAKS = 1, 200
_MASS_ERRORS = 0.5e-6, 20e-6
_CO_ISOLATED = 0.05, 2.0  # another ion's base peak over this one's
_CHIMERAS = 0.3  # the share of scans that have one


def _draw(random: np.random.Generator, bounds: tuple[float, float]) -> float:
    return float(bounds[0] * (bounds[1] / bounds[0]) ** random.random())


def simulate_scan(spectrum: Spectrum, other: Spectrum, random: np.random.Generator) -> Spectrum:
    """Return the spectrum with a detection limit, noise, errors in mass, and perhaps the fragments of `other`."""
    precursor = spectrum.precursor_mz or 0.0
    parts = [(spectrum, 1.0)]
    if random.random() < _CHIMERAS:
        parts.append((other, _draw(random, _CO_ISOLATED)))
    fragments = [one.mz < min(precursor, one.precursor_mz or 0) - _ISOLATED for one, _ in parts]
    fragments[0] = np.abs(spectrum.mz - precursor) > _ISOLATED
    mz = np.concatenate([one.mz[kept] for (one, _), kept in zip(parts, fragments, strict=True)])
    heights = [one.intensity[kept] for (one, _), kept in zip(parts, fragments, strict=True)]
    intensity = np.concatenate(
        [some * (scale / (some.max(initial=0) or 1)) for some, (_, scale) in zip(heights, parts, strict=True)]
    )
    limit = _draw(random, _DETECTION_LIMITS)
    intensity *= random.lognormal(0, 0.2, len(mz))
    seen = intensity >= limit
    error = _draw(random, _MASS_ERRORS)
    drift = 1 + random.normal(0, error)
    noise = random.uniform(min(_LOWEST_MZ, precursor), precursor, int(_draw(random, _NOISE_PEAKS)) - 1)
    mz = np.append(mz[seen] * (drift + random.normal(0, error / 2, np.count_nonzero(seen))), noise)
    intensity = np.append(intensity[seen], limit * random.lognormal(0, 0.3, len(noise)))
    measured = float(precursor * (drift + random.normal(0, error / 2)))
    return assembled(mz, intensity, fields_of(spectrum)._replace(precursor_mz=measured))


def shift_precursor(spectrum: Spectrum, random: np.random.Generator) -> Spectrum:
    """Return a decoy query with a shifted precursor, and without the true precursor's peak, which would betray it."""
    precursor = spectrum.precursor_mz or 0.0
    shift = _NUCLEON * random.choice((-1, 1)) * random.integers(3, 12) + random.normal(0, 0.015)
    kept = np.abs(spectrum.mz - precursor) > _ISOLATED
    moved = fields_of(spectrum)._replace(precursor_mz=float(abs(precursor + shift)))
    return assembled(spectrum.mz[kept], spectrum.intensity[kept], moved)

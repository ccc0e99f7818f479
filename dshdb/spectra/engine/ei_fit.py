"""Learning how to weigh the peaks of GC-EI spectra, so that a spectrum's replicates come first among all others."""

import functools
from collections.abc import Sequence

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.spectra.engine import ei
from dshdb.spectra.engine.encoding import PeakWeights
from dshdb.spectra.engine.kernels.rules import EI_NOISE, HIGHEST_SCAN_START, LEAST_HIGH_BASE
from dshdb.spectra.spectrum import Spectrum

_MOST_SPECTRA, _MOST_QUERIES, _HEAVIEST = 4000, 500, 1000
_CHOICES = (np.arange(40, 81, 5) / 100, np.arange(0, 21, 2) / 10, np.arange(2, 11) / 10)
PUBLISHED = PeakWeights(ei.INTENSITY_POWER, ei.MASS_POWER, 1.0)
# A normal prior around the published weights, with these standard deviations. It matters only with few queries.
_SPREADS = np.array([0.1, 0.5, 1.0])
_SHARPNESS = (4, 6, 9)  # powers of 1 / (1 - cosine) that stand for a candidate's odds


def _lay_out(spectra: Sequence[Spectrum]) -> Array:
    table = np.zeros((len(spectra), _HEAVIEST), np.float32)
    for line, one in zip(table, spectra, strict=True):
        sums = ei.sum_by_nominal_mass(one.mz, one.intensity)[:_HEAVIEST]
        line[: len(sums)] = sums
    return table


def _weigh(table: Array, weights: PeakWeights) -> Array:
    """As the cleaning kernel does."""
    mz = np.arange(_HEAVIEST, dtype=np.float32)
    base = np.maximum(table[:, HIGHEST_SCAN_START:].max(1), LEAST_HIGH_BASE * table.max(1))[:, None]
    factors = mz**weights.mass_power * np.where(mz < HIGHEST_SCAN_START, weights.low_mass, 1).astype(np.float32)
    weighted = (table * (table >= EI_NOISE * base)) ** np.float32(weights.intensity_power) * factors
    return np.asarray(weighted / np.maximum(np.sqrt(np.square(weighted).sum(axis=1, keepdims=True)), 1e-9))


@forks.guarded
@ignoring_underflow
def fit_weights(spectra: Sequence[Spectrum], groups: Array, sources: Array, queries: Array) -> PeakWeights:
    """`queries` have a replicate from another source. Half of all spectra lose their low masses, as a scan that starts
    later would."""
    random = np.random.default_rng(0)
    queries = random.permutation(queries)[:_MOST_QUERIES]
    urgency = random.random(len(groups)) + np.isin(groups, groups[queries])
    urgency[queries] = 2
    kept = np.argsort(-urgency)[:_MOST_SPECTRA]
    table, groups, sources = _lay_out([spectra[at] for at in kept]), groups[kept], sources[kept]
    starts = random.choice([0, 0, 60, HIGHEST_SCAN_START - 1], len(table))
    table *= (np.arange(_HEAVIEST) >= starts[:, None]) | ~table[:, HIGHEST_SCAN_START:].any(1, keepdims=True)
    asking = slice(len(queries))
    is_rival, is_right = sources[asking, None] != sources, groups[asking, None] == groups

    @functools.cache
    def measure_loss(weights: PeakWeights) -> float:
        vectors = _weigh(table, weights)
        closeness = is_rival / (1.02 - (vectors[asking] @ vectors.T).astype(np.float64))
        shares = [(odds * is_right).sum(1) / odds.sum(1) for odds in (closeness**power for power in _SHARPNESS)]
        penalty = np.square((np.array(weights) - PUBLISHED) / _SPREADS).sum() / 2 / len(queries)
        return float(min(-np.log(0.02 + share).mean() for share in shares) + penalty)

    best = PUBLISHED
    for _ in range(2):
        for name, choices in zip(PeakWeights._fields, _CHOICES, strict=True):
            best = min([best, *(best._replace(**{name: choice}) for choice in choices.tolist())], key=measure_loss)
    return best

"""From the evidence of a batch to its probabilities and q-values."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core.codec import Settings
from dshdb.spectra.identifying import caveats, features, odds
from dshdb.spectra.identifying.calibration import Calibrator
from dshdb.spectra.identifying.evidence import Evidence
from dshdb.spectra.spectrum import Spectrum
from dshdb.storage import metadata
from dshdb.storage.rows import Stored


class Outcome(NamedTuple):
    queries: Sequence[Spectrum]
    bounds: Array  # [query]: where its candidates start, and the end
    best: Array  # [candidate], likeliest first: its best spectrum
    probability: Array  # [candidate]
    q_value: Array  # [query]
    rows: list[Stored]
    settings: Settings
    known_share: float
    caveats: list[str]


def outcome_of(
    queries: Sequence[Spectrum], evidence: Evidence, calibrator: Calibrator, settings: Settings, size: int, window: str
) -> Outcome:
    """`size` is the library's, and `window` the precursor tolerance."""
    candidates = evidence.candidates
    described = features.features_of(candidates, evidence.queries, settings["model"]["precursor_weight"])
    probability, share = odds.probabilities(
        calibrator.network.log_odds(described.table), described, calibrator.known_share
    )
    order = odds.likeliest(probability, described)
    best = candidates["best"].take(order)
    q_value = np.ones(len(queries))
    q_value[candidates["query"][described.starts]] = odds.q_values(probability[order][described.starts])
    sample = best["reference"][described.starts[:: len(described.starts) // caveats.SAMPLE + 1]]
    hits = [metadata.decode(evidence.rows[row].metadata) for row in sample.tolist()]
    found = caveats.caveats(calibrator, caveats.Setting(settings, size, window, queries, len(described.starts), hits))
    for caveat in found:
        warnings.warn(caveat, stacklevel=3)
    bounds = np.searchsorted(candidates["query"], np.arange(len(queries) + 1))
    return Outcome(queries, bounds, best, probability[order], q_value, evidence.rows, settings, share, found)

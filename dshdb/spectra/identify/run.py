"""Identifying a batch of queries: from their candidates to probabilities, q-values, warnings and advice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import warn
from dshdb.core.codec import Settings
from dshdb.spectra.engine import candidates as engine
from dshdb.spectra.engine.candidates import CandidateSource, IdentifyOptions, Stored
from dshdb.spectra.identify import applicability, diagnosis, fdr
from dshdb.spectra.identify.features import compute_features
from dshdb.spectra.identify.model import CalibrationModel
from dshdb.spectra.spectrum import Spectrum

USUAL_FDR = 0.05


class IdentifyResult(NamedTuple):
    """The arrays behind `Identifications`. Users pickle them, so a new field goes at the end, with a default."""

    queries: Sequence[Spectrum]
    bounds: Array  # [query]: where its candidates start, and the end
    best: Array  # [candidate], likeliest first: its best spectrum
    probability: Array  # [candidate]
    q_value: Array  # [query]
    rows: list[Stored]
    settings: Settings
    prior: float
    caveats: list[str]
    match_probability: Array = np.empty(0)  # [query]
    match_q_value: Array = np.empty(0)  # [query]
    group_by: str = "inchikey"
    advice: tuple[str, ...] = ()  # if little was accepted

    def count_matched_peaks(self) -> Array:
        """Return how many peaks each query shares with its hit, or -1 if it has none."""
        return np.where(np.diff(self.bounds) > 0, np.append(self.best["matched"], 0)[self.bounds[:-1]], -1)


def identify(
    find: CandidateSource,
    search: diagnosis.FirstHits,
    queries: Sequence[Spectrum],
    options: IdentifyOptions,
    model: CalibrationModel,
    settings: Settings,
    library_size: int,
) -> IdentifyResult:
    found = find(queries, options)
    features = compute_features(engine.measure(found.table, found.queries, settings["model"]["precursor_weight"]))
    predicted = model.predict(features, found.table["group"])
    best = found.table["best"].take(predicted.order)
    with_hits = found.table["query"][features.starts]
    match_probability = np.zeros(len(queries))
    match_probability[with_hits] = predicted.match
    q_value = np.ones(len(queries))
    q_value[with_hits] = fdr.compute_q_values(predicted.compound[features.starts])
    match_q_value = fdr.compute_q_values(match_probability)

    sample = best["reference"][features.starts[:: len(with_hits) // applicability.SAMPLE + 1]]
    hits = [metadata.decode(found.rows[row].metadata) for row in sample.tolist()]
    context = applicability.RunContext(
        settings, library_size, options.precursor_tolerance, queries, len(with_hits), hits
    )
    caveats = applicability.list_caveats(model, context)
    for caveat in caveats:
        warn(caveat)
    accepted = int(np.count_nonzero(match_q_value <= USUAL_FDR))
    tolerance = settings["model"]["tolerance"]
    advice = diagnosis.diagnose(search, queries, accepted, len(with_hits), tolerance, options.precursor_tolerance)
    return IdentifyResult(
        queries=queries,
        bounds=np.searchsorted(found.table["query"], np.arange(len(queries) + 1)),
        best=best,
        probability=predicted.compound,
        q_value=q_value,
        rows=found.rows,
        settings=settings,
        prior=predicted.prior,
        caveats=caveats,
        match_probability=match_probability,
        match_q_value=match_q_value,
        group_by=options.group_by,
        advice=(advice,) if advice else (),
    )

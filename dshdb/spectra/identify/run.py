"""Identifying a batch of queries: from their candidates to probabilities, q-values, warnings and advice."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import warn
from dshdb.base.metadata import Metadata
from dshdb.spectra.engine import candidates as engine
from dshdb.spectra.engine.candidates import CandidateSource, IdentifyOptions, Stored
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.identify import diagnosis
from dshdb.spectra.identify.features import compute_features
from dshdb.spectra.identify.model import CalibrationModel, compute_q_values
from dshdb.spectra.provenance import Provenance
from dshdb.spectra.spectrum import Spectrum

USUAL_FDR = 0.05


# Why a query has no hit.
CAUSES = (
    None,
    "no precursor",
    "no peak left after cleaning",
    "no candidate",
    "no candidate in the filter",
    "no shared peak",
)


class Identifier(NamedTuple):
    """A library, as identifying needs it."""

    find: CandidateSource
    first_hits: diagnosis.FirstHits
    find_names: Callable[[Sequence[float]], dict[float, Metadata]]  # for each label, a row with its commonest name
    options: IdentifyOptions
    model: CalibrationModel
    codec: SpectralCodec
    size: int  # of the part that the filter leaves
    provenance: Provenance


class IdentifyResult(NamedTuple):
    """The arrays behind `Identifications`."""

    queries: Sequence[Spectrum]
    bounds: Array  # [query]: where its candidates start, and the end
    best: Array  # [candidate], likeliest first: its best spectrum
    probability: Array  # [candidate]
    q_value: Array  # [query]
    rows: list[Stored]
    codec: SpectralCodec
    prior: float
    caveats: list[str]
    match_probability: Array  # [query]
    match_q_value: Array  # [query]
    group_by: str
    advice: tuple[str, ...]  # if little was accepted
    compounds: Array  # [candidate]: its label
    causes: Array  # [query]: a place in CAUSES
    provenance: Provenance

    def count_matched_peaks(self) -> Array:
        """Return how many peaks each query shares with its hit, or -1 if it has none."""
        return np.where(np.diff(self.bounds) > 0, np.append(self.best["matched"], 0)[self.bounds[:-1]], -1)


def _find_causes(identifier: Identifier, queries: Sequence[Spectrum], peaks: Array, matched: Array) -> Array:
    causes = np.select(
        [np.array([one.precursor_mz is None for one in queries], bool), peaks == 0, matched < 0, matched == 0],
        [1, 2, 3, 5],
    )
    if identifier.options.where is not None and len(lost := np.flatnonzero(causes == 3)):
        found = identifier.find([queries[at] for at in lost.tolist()], identifier.options._replace(where=None))
        causes[lost[found.table["query"]]] = 4
    return causes.astype(np.uint8)


def score_queries(identifier: Identifier, queries: Sequence[Spectrum]) -> IdentifyResult:
    found, codec = identifier.find(queries, identifier.options), identifier.codec
    features = compute_features(engine.measure(found.table, found.queries, codec.parameters.precursor_weight))
    predicted = identifier.model.predict(features, found.table["group"])
    with_hits = found.table["query"][features.starts]
    match_probability = np.zeros(len(queries))
    match_probability[with_hits] = predicted.match
    q_value = np.ones(len(queries))
    q_value[with_hits] = compute_q_values(predicted.compound[features.starts])
    result = IdentifyResult(
        queries=queries,
        bounds=np.searchsorted(found.table["query"], np.arange(len(queries) + 1)),
        best=found.table["best"].take(predicted.order),
        probability=predicted.compound,
        q_value=q_value,
        rows=found.rows,
        codec=codec,
        prior=predicted.prior,
        caveats=[],
        advice=(),
        causes=np.empty(0, np.uint8),
        match_probability=match_probability,
        match_q_value=compute_q_values(match_probability),
        group_by=identifier.options.group_by,
        compounds=found.table["group"].take(predicted.order),
        provenance=identifier.provenance,
    )
    peaks = found.queries.heads["count"]
    return result._replace(causes=_find_causes(identifier, queries, peaks, result.count_matched_peaks()))


def check(identifier: Identifier, result: IdentifyResult, total: int, bare: int) -> IdentifyResult:
    """Add the caveats, which are also warnings, and any advice. The result may be for a sample of `total` queries, of
    which `bare` have no precursor."""
    firsts, window = result.bounds[:-1][np.diff(result.bounds) > 0], identifier.options.precursor_tolerance
    sample = result.best["reference"][firsts[:: len(firsts) // diagnosis.SAMPLE + 1]]
    hits = [metadata.decode(result.rows[row].metadata) for row in sample.tolist()]
    with_candidates = len(firsts) * total // max(len(result.queries), 1)
    context = diagnosis.RunContext(result.codec, identifier.size, window, result.queries, with_candidates, hits)
    caveats = diagnosis.list_caveats(identifier.model, context, total, bare)
    for caveat in caveats:
        warn(caveat)
    accepted = int(np.count_nonzero(result.match_q_value <= USUAL_FDR))
    tolerance = result.codec.model.tolerance
    advice = diagnosis.diagnose(identifier.first_hits, result.queries, accepted, len(firsts), tolerance, window)
    return result._replace(caveats=caveats, advice=(advice,) if advice else ())


def identify(identifier: Identifier, queries: Sequence[Spectrum]) -> IdentifyResult:
    bare = sum(query.precursor_mz is None for query in queries)
    return check(identifier, score_queries(identifier, queries), len(queries), bare)

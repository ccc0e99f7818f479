"""Identifying a batch of queries: from their candidates to probabilities, q-values, warnings and advice."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.base.metadata import Metadata
from dshdb.core import history
from dshdb.core.backend import Backend
from dshdb.core.codec import CALIBRATION
from dshdb.core.history import ContentSum
from dshdb.spectra.engine import candidates
from dshdb.spectra.engine.candidates import Candidates, CandidateSource, IdentifyOptions, Stored
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.engine.table import SpectrumTable
from dshdb.spectra.identify import diagnosis
from dshdb.spectra.identify.features import compute_features
from dshdb.spectra.identify.model import CalibrationModel, compute_q_values
from dshdb.spectra.provenance import Provenance, find_version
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


class FolderState(NamedTuple):
    name: str
    size: int
    content: ContentSum
    codec: SpectralCodec
    calibration: CalibrationModel | None  # its own, which only the first of some shards has

    @staticmethod
    def read(table: SpectrumTable) -> "FolderState":
        def describe() -> FolderState:
            codec, note = table.read_codec(reader), snapshot.notes(reader).get(CALIBRATION)
            calibration = None if note is None else CalibrationModel.from_document(note)
            return FolderState(
                table.path.name, len(snapshot), ContentSum.read(reader, snapshot, codec), codec, calibration
            )

        reader, snapshot = table.read()
        with reader:
            return snapshot.cache.get(reader, FolderState, describe)


def describe_library(states: Sequence[FolderState]) -> Provenance:
    return {
        "dshdb": find_version(),
        "library": states[0].name if len(states) == 1 else f"{len(states)} shards",
        "library_spectra": sum([state.size for state in states]),
        "library_digest": history.to_digest([state.content for state in states]),
        "calibration": "default" if states[0].calibration is None else "the library's own",
        "tolerance": states[0].codec.model.tolerance,
    }


def require_ms2(codec: SpectralCodec) -> None:
    if not codec.has_precursors:
        raise InputError("dshdb has no probabilities for EI spectra; use search, which gives the weighted cosine")


def find_candidates(
    backend: Backend[SpectrumTable], spectra: Sequence[Spectrum], options: IdentifyOptions
) -> Candidates:
    own = options._replace(where=backend.check_filter(options.where), threads=backend.choose_threads(options.threads))
    return candidates.merge_by_compound(backend.map_alike(lambda table: table.find_candidates(spectra, own)), options)


def find_names(backend: Backend[SpectrumTable], labels: Sequence[float]) -> dict[float, Metadata]:
    return candidates.choose_commonest(backend.map(partial(candidates.count_names, labels=labels)))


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
        return _count_matched_peaks(self.bounds, self.best)


def _count_matched_peaks(bounds: Array, best: Array) -> Array:
    counts, has_hit = np.empty(len(bounds) - 1, np.int64), bounds[1:] > bounds[:-1]
    counts.fill(-1)
    counts[has_hit] = best["matched"][bounds[:-1][has_hit]]
    return counts


def _find_causes(identifier: Identifier, queries: Sequence[Spectrum], peaks: Array, matched: Array) -> Array:
    causes = np.zeros(len(queries), np.uint8)
    causes[matched == 0], causes[matched < 0], causes[peaks == 0] = 5, 3, 2
    if bare := [at for at, one in enumerate(queries) if one.precursor_mz is None]:
        causes[bare] = 1
    if identifier.options.where is not None and len(lost := np.flatnonzero(causes == 3)):
        found = identifier.find([queries[at] for at in lost.tolist()], identifier.options._replace(where=None))
        causes[lost[found.table["query"]]] = 4
    return causes


def score_queries(identifier: Identifier, queries: Sequence[Spectrum]) -> IdentifyResult:
    found, codec = identifier.find(queries, identifier.options), identifier.codec
    features = compute_features(found, codec.parameters.precursor_weight)
    predicted = identifier.model.predict(features, found.table["group"])
    with_hits = found.table["query"][features.starts]
    probability, match_probability = np.zeros((2, len(queries)))
    probability[with_hits], match_probability[with_hits] = predicted.compound[features.starts], predicted.match
    bounds, ordered = found.table["query"].searchsorted(np.arange(len(queries) + 1)), found.table.take(predicted.order)
    matched = _count_matched_peaks(bounds, ordered["best"])
    return IdentifyResult(
        queries=queries,
        bounds=bounds,
        best=ordered["best"],
        probability=predicted.compound,
        q_value=compute_q_values(probability),
        rows=found.rows,
        codec=codec,
        prior=predicted.prior,
        caveats=[],
        advice=(),
        causes=_find_causes(identifier, queries, found.queries.heads["count"], matched),
        match_probability=match_probability,
        match_q_value=compute_q_values(match_probability),
        group_by=identifier.options.group_by,
        compounds=ordered["group"],
        provenance=identifier.provenance,
    )


def check(identifier: Identifier, result: IdentifyResult, total: int, bare: int) -> IdentifyResult:
    """Add the caveats, which are also warnings, and any advice. The result may be for a sample of `total` queries, of
    which `bare` have no precursor."""
    firsts, window = result.bounds[:-1][result.bounds[1:] > result.bounds[:-1]], identifier.options.precursor_tolerance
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

"""All pairs of spectra that reach a score: candidates by the cheapest join that misses none, then exact scores."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.core.docvalues import NO_TAG
from dshdb.core.join import JoinInput, Projection
from dshdb.index.engine import POINT, Options, Rows, to_rows, to_threshold
from dshdb.index.joins import overlap, work
from dshdb.index.joins.work import Links, Overlap, Work
from dshdb.index.sparse import layout, peak_match, scoring
from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, Entry, Head, Vectors, stored_at
from dshdb.index.sparse.state import SparseContext, SparseSegment
from dshdb.jit.kernels import kernel
from dshdb.jit.lanes import prefetch
from dshdb.jit.structs import I64, Span
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.cleaning import PreprocessParams, QueryParams
from dshdb.spectra.engine.codec import CHANNELS, SpectralCodec, extract_peaks, is_bounded
from dshdb.spectra.engine.options import SpectralRequest
from dshdb.spectra.engine.tags import CHARGE, ION_MODE
from dshdb.spectra.tolerance import UNITS, Tolerance
from dshdb.theory.weights import SCALE

_AHEAD = 4  # pairs whose records are prefetched


@kernel
def score_pairs(
    setup: SparseContext,
    segments: Span[SparseSegment],
    rows: Span[Rows],
    heads: Span[Head],
    entries: Span[Entry],
    bounds: I64,
    partners: I64,
    scores: I64,
    matched: I64,
) -> None:
    """Score query i against `partners[bounds[i] : bounds[i + 1]]`, which are rows of the first segment."""
    for number in range(len(heads)):
        head = heads[number]
        own = peak_match.entries_of(head, entries)
        scoring.prepare(setup, own)
        for at in range(bounds[number], bounds[number + 1]):
            ahead = rows[0].offsets[partners[min(at + _AHEAD, len(partners) - 1)]]
            for line in range(0, 256, 64):
                prefetch(rows[0].records, ahead + line)
            stored = stored_at(rows[0], setup.tables.values, partners[at])
            scores[at], matched[at] = scoring.score(setup, head, own, stored, setup.choices.measure, 0)


def differ(tag: Array, links: Links, by: float = 0.0) -> Array:
    """Tell whether both rows of each link have the tag, with values further apart than this."""
    return np.asarray(np.abs(tag[links.first] - tag[links.second]) > by)


def to_precursors(records: Ragged) -> Array:
    return layout.precursors_at(records.data, np.asarray(records.offsets)[:-1])


def reaches_of(precursors: Array, window: Tolerance) -> Array:
    return (window.daltons * UNITS + window.ppm * 1e-6 * precursors + 0.5).astype(np.int64)


def differences(precursors: Array, links: Links) -> Array:
    """The first precursor m/z less the second; NaN if either has none."""
    first, second = precursors[links.first], precursors[links.second]
    return np.where((first > 0) & (second > 0), (first - second) / UNITS, np.nan)


def build_overlap(records: Ragged, tolerance: Tolerance, channels: int, *, by_share: bool = False) -> Overlap:
    return Overlap(
        rows=to_rows(records),
        by_share=by_share,
        channels=channels,
        cell=max(round(tolerance.typical * UNITS), 100),
        reach=tolerance.daltons * UNITS,
        relative_reach=tolerance.ppm * 1e-6,
    )


class PairScorer:
    def __init__(self, codec: SpectralCodec, records: Ragged, rules: PreprocessParams, options: Options) -> None:
        self._records = records
        self._rules = rules
        self._searcher = codec.engine.searcher([[SparseSegment(rows=to_rows(records))]], options)

    def queries(self, rows: Array) -> Vectors:
        return encoding.encode(self._rules, extract_peaks(self._records, rows))

    def scored(self, links: Links) -> Links:
        """Add each link's score in fixed point, and its matched peaks. Links of one first row should be adjacent."""
        starts = np.flatnonzero(np.diff(links.first, prepend=-1))
        scores, matched = np.empty((2, len(links.first)), np.int64)
        bounds = np.append(starts, len(links.first))
        self._searcher.call(score_pairs, *self.queries(links.first[starts]), bounds, links.second, scores, matched)
        return links._replace(values=(scores, matched))


COLUMNS = ("score", "matched_peaks", "precursor_difference")
BY_PRECURSOR = ("identity", "neutral-loss")
_LEAST_OVERLAP = 0.01  # a lower threshold leaves nothing to prune


def choose_projection(asked: SpectralRequest) -> Projection:
    options = asked.request.options
    by_mode = len(asked.request.variants) > 1
    return Projection(
        (
            ION_MODE if by_mode else NO_TAG,
            asked.request.tags[POINT] if asked.request.tags else NO_TAG,
            CHARGE if options.same_kind else NO_TAG,
        )
    )


class PairJoin(NamedTuple):
    codec: SpectralCodec
    mode: str
    window: Tolerance
    options: Options
    min_score: float

    @property
    def threshold(self) -> int:
        return to_threshold(self.min_score)

    def _candidates(self, codec: SpectralCodec, chosen_rows: JoinInput, comparer: PairScorer) -> Work:
        def ask(rows: Array, after: Array) -> Vectors:
            queries = comparer.queries(rows)
            queries.heads["after"] = after
            return queries

        records = chosen_rows.rows.records
        if is_bounded(self.mode, self.window):
            return work.by_precursors(to_precursors(records), reaches_of(to_precursors(records), self.window))
        if self.options.measure == BY_TABLE or self.threshold < _LEAST_OVERLAP * SCALE:
            return work.by_search(codec.engine, records, ask, self.options, self.threshold)
        # A pair of peaks adds no more to the entropy similarity than the root of the product of their shares.
        by_share = self.options.measure == BY_ENTROPY
        tolerance = codec.parameters.encoding.tolerance
        return overlap.work(
            build_overlap(records, tolerance, CHANNELS[self.mode], by_share=by_share), self.threshold / SCALE
        )

    def work(self, chosen_rows: JoinInput) -> Work:
        codec = self.codec
        rules = codec.query_rules(self.mode, self.window)
        if self.options.measure != BY_TABLE:  # the others do not weigh how rare a peak is
            rules = dataclasses.replace(rules, asking=QueryParams(channels=CHANNELS[self.mode]))
        comparer = PairScorer(codec, chosen_rows.rows.records, rules, self.options)
        precursors = to_precursors(chosen_rows.rows.records)
        ion_modes, times, charges = chosen_rows.tags

        def admitted(links: Links) -> Links:
            barred = differ(ion_modes, links) | differ(times, links, self.options.reach) | differ(charges, links)
            if self.mode in BY_PRECURSOR or is_bounded(self.mode, self.window):
                barred |= (precursors[links.first] == 0) | (precursors[links.second] == 0)
            return links.take(~barred)

        def reaching(candidates: Links) -> Links:
            links = comparer.scored(candidates)
            links = links.take((links.values[0] >= self.threshold) & (links.values[1] >= self.options.least_pairs))
            scores, matched = links.values
            return links._replace(values=(scores / SCALE, matched, differences(precursors, links)))

        return self._candidates(codec, chosen_rows, comparer).then(admitted).then(reaching)

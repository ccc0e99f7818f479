"""All pairs of spectra that reach a score: candidates by the cheapest join that misses none, then exact scores."""

import dataclasses
from typing import NamedTuple

from dshdb.base.arrays import Array
from dshdb.core.docvalues import NO_TAG
from dshdb.core.join import JoinInput, Projection
from dshdb.index.engine import POINT, Options, to_threshold
from dshdb.index.joins import by_search, overlap, windows
from dshdb.index.joins.work import Links, Work
from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, Vectors
from dshdb.spectra.engine.codec import CHANNELS, SpectralCodec, is_bounded
from dshdb.spectra.engine.kernels.rules import QueryParams
from dshdb.spectra.engine.pair_scorer import (
    PairScorer,
    build_overlap,
    differ,
    differences,
    reaches_of,
    to_precursors,
)
from dshdb.spectra.engine.requests import SpectralRequest
from dshdb.spectra.engine.tags import CHARGE, ION_MODE
from dshdb.spectra.tolerance import Tolerance
from dshdb.theory.weights import SCALE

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
            return windows.work(to_precursors(records), reaches_of(to_precursors(records), self.window))
        if self.options.measure == BY_TABLE or self.threshold < _LEAST_OVERLAP * SCALE:
            return by_search.work(codec.engine, records, ask, self.options, self.threshold)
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

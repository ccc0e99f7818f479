"""All pairs of spectra that reach a score: candidates by the cheapest join that misses none, then exact scores."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core.codec import Settings
from dshdb.core.joining import Invitation, Party
from dshdb.core.tags import NO_TAG
from dshdb.index.engine import Options
from dshdb.index.joins import overlap, searching, windows
from dshdb.index.joins.work import Links, Work
from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, Vectors
from dshdb.spectra.asking import Asked
from dshdb.spectra.codec import CHANNELS, SpectralCodec, is_bounded
from dshdb.spectra.engine.tags import CHARGE, ION_MODE, TIME
from dshdb.spectra.joining.comparer import (
    Comparer,
    anchors_of,
    differ,
    differences,
    overlap_of,
    reaches_of,
)
from dshdb.spectra.kernels.rules import Asking
from dshdb.spectra.tolerance import Tolerance
from dshdb.theory.weights import SCALE

COLUMNS = ("score", "matched_peaks", "precursor_difference")
_BY_PRECURSOR = ("identity", "neutral-loss")
_LEAST_OVERLAP = 0.01  # a lower threshold leaves nothing to prune


def invitation_of(asked: Asked) -> Invitation:
    options = asked.request.options
    by_mode = len(asked.request.variants) > 1
    return Invitation(
        (
            ION_MODE if by_mode else NO_TAG,
            TIME if options.reach < np.inf else NO_TAG,
            CHARGE if options.same_kind else NO_TAG,
        )
    )


def count_without_precursor(party: Party) -> int:
    return int(np.count_nonzero(anchors_of(party.rows.records) == 0))


def warn_of_missing_precursors(party: Party, mode: str) -> None:
    if mode in _BY_PRECURSOR and (count := count_without_precursor(party)):
        warnings.warn(f"{count:,} spectra have no precursor m/z, and pair only in open or hybrid mode", stacklevel=3)


class PairJoin(NamedTuple):
    settings: Settings
    mode: str
    window: Tolerance
    options: Options
    bar: int

    def _candidates(self, codec: SpectralCodec, party: Party, comparer: Comparer) -> Work:
        def ask(rows: Array, after: Array) -> Vectors:
            queries = comparer.queries(rows)
            queries.heads["after"] = after
            return queries

        records = party.rows.records
        if is_bounded(self.mode, self.window):
            return windows.work(anchors_of(records), reaches_of(anchors_of(records), self.window))
        if self.options.measure == BY_TABLE or self.bar < _LEAST_OVERLAP * SCALE:
            return searching.work(codec.engine, records, ask, self.options, self.bar)
        # A pair of peaks adds no more to the entropy similarity than the root of the product of their shares.
        by_share = self.options.measure == BY_ENTROPY
        tolerance = codec.parameters.encoding.tolerance
        return overlap.work(overlap_of(records, tolerance, CHANNELS[self.mode], by_share=by_share), self.bar / SCALE)

    def work(self, party: Party) -> Work:
        codec = SpectralCodec(self.settings)
        rules = codec.query_rules(self.mode, self.window)
        if self.options.measure != BY_TABLE:  # the others do not weigh how rare a peak is
            rules = dataclasses.replace(rules, asking=Asking(channels=CHANNELS[self.mode]))
        comparer = Comparer(codec, party.rows.records, rules, self.options)
        anchors = anchors_of(party.rows.records)
        ion_modes, times, charges = party.tags

        def admitted(links: Links) -> Links:
            barred = differ(ion_modes, links) | differ(times, links, self.options.reach) | differ(charges, links)
            if self.mode in _BY_PRECURSOR or is_bounded(self.mode, self.window):
                barred |= (anchors[links.first] == 0) | (anchors[links.second] == 0)
            return links.take(~barred)

        def reaching(candidates: Links) -> Links:
            links = comparer.scored(candidates)
            links = links.take((links.values[0] >= self.bar) & (links.values[1] >= self.options.least_pairs))
            scores, matched = links.values
            return links._replace(values=(scores / SCALE, matched, differences(anchors, links)))

        return self._candidates(codec, party, comparer).then(admitted).then(reaching)

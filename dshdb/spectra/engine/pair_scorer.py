"""Scores between the spectra of a party, exactly as a search gives them."""

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index.engine import Options, to_rows
from dshdb.index.joins.scoring import score_pairs
from dshdb.index.joins.state import Overlap
from dshdb.index.joins.work import Links
from dshdb.index.sparse import layout
from dshdb.index.sparse.layout import Vectors
from dshdb.index.sparse.state import SparseSegment
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.codec import SpectralCodec, extract_peaks
from dshdb.spectra.engine.kernels.rules import PreprocessParams
from dshdb.spectra.tolerance import UNITS, Tolerance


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

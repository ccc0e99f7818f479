"""The edges that a molecular network may have, scored on the original peaks."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.core.join import JoinInput, Projection
from dshdb.index.joins import overlap
from dshdb.index.joins.work import Links, Overlap, PairBuffer, Work
from dshdb.index.sparse import engine, layout
from dshdb.index.sparse.layout import FRAGMENTS, LOSSES, VALUES, Entry, Head, RecordView, Vectors, stored_at, unit_of
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F64, I64, U8, Struct
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.cleaning import sort
from dshdb.spectra.engine.codec import extract_peaks
from dshdb.spectra.engine.pair_join import build_overlap, differ, differences, to_precursors
from dshdb.spectra.engine.tags import ION_MODE
from dshdb.spectra.tolerance import LARGEST_MZ, UNITS, Tolerance

_PLACES = 1 << 16  # a match is a query's peak times this, plus a row's


class Alignment(Struct):
    products: F64  # negative, so that the largest sort first
    places: F64
    used: U8  # two flags for each place: on the query's side and on the row's


@inlined
def _reach(overlap: Overlap, position: int) -> int:
    return int(overlap.reach + overlap.relative_reach * position + 0.5)


@step
def _match(overlap: Overlap, query: RecordView, stored: RecordView, shift: int, matches: Alignment, count: int) -> int:
    """Append all pairs of peaks that are within the tolerance, after shifting the query's by `shift`."""
    positions = stored.positions
    first = 0
    for at in range(len(query.positions)):
        reach = _reach(overlap, query.positions[at])
        place = query.positions[at] + shift
        while first < len(positions) and positions[first] < place - reach:
            first += 1
        other = first
        while other < len(positions) and positions[other] <= place + reach:
            matches.products[count] = -unit_of(query, at) * unit_of(stored, other)
            matches.places[count] = at * _PLACES + other
            count += 1
            other += 1
    return count


@step
def _greedy(matches: Alignment, count: int) -> tuple[float, int]:
    used = matches.used
    sort(matches.products[:count], matches.places[:count])
    cosine = 0.0
    matched = 0
    for at in range(count):
        ours, theirs = divmod(int(matches.places[at]), _PLACES)
        if not (used[ours] & 1 or used[theirs] & 2):
            used[ours] |= 1
            used[theirs] |= 2
            cosine -= matches.products[at]
            matched += 1
    for place in matches.places[:count]:
        ours, theirs = divmod(int(place), _PLACES)
        used[ours] = used[theirs] = 0
    return min(cosine, 1.0), matched


@kernel
def align(overlap: Overlap, pairs: PairBuffer, least: float, matches: Alignment, cosines: F64, matched: I64) -> None:
    """Compute each pair's modified cosine and number of matched peaks. One that cannot reach `least` gets zeros."""
    for number in range(len(cosines)):
        query = stored_at(overlap.rows, VALUES, pairs.first[number])
        stored = stored_at(overlap.rows, VALUES, pairs.second[number])
        count = _match(overlap, query, stored, 0, matches, 0)
        shift = stored.precursor - query.precursor
        if query.precursor and stored.precursor and shift:  # however small it is
            count = _match(overlap, query, stored, shift, matches, count)
        most = 1e-9
        for product in matches.products[:count]:
            most -= product
        cosines[number], matched[number] = _greedy(matches, count) if most >= least else (0.0, 0)


PROJECTION = Projection((ION_MODE,), with_metadata=True)

_MOST_PEAKS = 5000  # the strongest count
_ROWS_AT_A_TIME = 4096
# GNPS's filters, in daltons and peaks.
_PRECURSOR_WINDOW = 17
_PEAK_WINDOW = 50
_PEAKS_IN_A_WINDOW = 6
_ROUNDING = Tolerance(1e-5, 0.1)  # of stored m/z values, so that peaks exactly a tolerance apart match
_DECIMALS = 6  # weights are held in single precision


class EdgeJoin(NamedTuple):
    """Its links have the cosine, the matched peaks and the difference of the precursors."""

    tolerance: Tolerance
    least: float
    least_matched: int
    max_shift: float
    precursor_filter: bool
    window_filter: bool

    def _peaks(self, raw: bytes, precursor: float) -> tuple[Array, Array]:
        mz, intensity = encoding.centroid(*encoding.unpack_peaks(raw))
        kept = mz <= LARGEST_MZ
        if self.precursor_filter and precursor:
            kept &= np.abs(mz - precursor) > _PRECURSOR_WINDOW
        mz, intensity = mz[kept], intensity[kept]
        if len(mz) > _MOST_PEAKS:
            strongest = np.argsort(-intensity, kind="stable")[:_MOST_PEAKS]
            mz, intensity = mz[strongest], intensity[strongest]
        if self.window_filter:
            stronger = (np.abs(mz[:, None] - mz) <= _PEAK_WINDOW) & (intensity > intensity[:, None])
            kept = stronger.sum(1) < _PEAKS_IN_A_WINDOW
            mz, intensity = mz[kept], intensity[kept]
        return (mz, intensity) if len(mz) >= self.least_matched else (mz[:0], mz[:0])

    def _records(self, records: Ragged) -> Ragged:
        """The original peaks as sparse rows, weighted by the roots of their intensities."""
        precursors = to_precursors(records)
        peaks = list(map(self._peaks, extract_peaks(records).tolist(), (precursors / UNITS).tolist()))
        mz, intensity = map(np.concatenate, zip(*peaks, strict=True))
        heads = np.zeros(len(peaks), Head.dtype)
        heads["count"] = [len(some) for some, _ in peaks]
        heads["first"] = offsets_of(heads["count"])[:-1]
        heads["precursor"] = precursors
        rows = np.repeat(np.arange(len(heads)), heads["count"])
        positions = np.rint(mz * UNITS).astype(np.int64)
        order = np.argsort(rows << 32 | positions, kind="stable")
        entries = np.zeros(len(mz), Entry.dtype)
        entries["position"] = positions[order]
        entries["unit"] = np.sqrt(intensity / np.bincount(rows, intensity)[rows])[order]
        return engine.pack(Vectors(heads, entries), VALUES)

    def work(self, chosen_rows: JoinInput) -> Work:
        stored = chosen_rows.rows.records
        firsts = range(0, chosen_rows.size, _ROWS_AT_A_TIME)
        records = Ragged.join([self._records(stored.slice(first, first + _ROWS_AT_A_TIME)) for first in firsts])
        tolerance = Tolerance(self.tolerance.daltons + _ROUNDING.daltons, self.tolerance.ppm + _ROUNDING.ppm)
        peaks = build_overlap(records, tolerance, FRAGMENTS | LOSSES)
        precursors = to_precursors(records)
        longest = int(layout.counts_at(records.data, np.asarray(records.offsets)[:-1]).max())

        def aligned(candidates: Links) -> Links:
            too_far = np.abs(differences(precursors, candidates)) > self.max_shift
            links = candidates.take(~(too_far | differ(chosen_rows.tags[0], candidates)))
            products, places = np.empty((2, 2 * longest**2))  # only the pages that are needed are touched
            matches = Alignment(products=products, places=places, used=np.zeros(longest, np.uint8))
            cosines = np.empty(len(links.first))
            matched = np.empty(len(links.first), np.int64)
            least = self.least - 10**-_DECIMALS
            align(peaks, PairBuffer(first=links.first, second=links.second), least, matches, cosines, matched)
            links = links._replace(values=(cosines.round(_DECIMALS), matched, differences(precursors, links)))
            return links.take((links.values[0] >= self.least) & (matched >= max(self.least_matched, 1)))

        return overlap.work(peaks, self.least).then(aligned)

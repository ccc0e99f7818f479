"""Finding the rows that have certain fragments and neutral losses.

The posting lists hold cleaned peaks, so they only give candidates. The original peaks decide.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import InputError
from dshdb.core import filters, search
from dshdb.core.filters import Where
from dshdb.index.sparse import layout
from dshdb.index.sparse.layout import FRAGMENTS, LOSSES, VALUES
from dshdb.spectra.engine.cleaning import CLOSEST, NOISE, NOT_ISOLATED, PRECURSOR_GAP
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.engine.table import SpectrumTable
from dshdb.spectra.tolerance import LARGEST_MZ, UNITS, Tolerance, of_fragments
from dshdb.storage import ids
from dshdb.storage.reader import Reader
from dshdb.storage.snapshot import Member

_BYTES_AT_A_TIME = 1 << 22  # of records


class PeakQuery(NamedTuple):
    fragments: tuple[float, ...]
    losses: tuple[float, ...]
    min_intensity: float
    tolerance: Tolerance | None  # by default the library's


def _check_masses(name: str, given: object) -> tuple[float, ...]:
    masses = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(limits.check_float(f"each of the {name}", mass, 0, LARGEST_MZ) for mass in masses)


def parse_query(fragments: object, losses: object, min_intensity: float, tolerance: str | None) -> PeakQuery:
    query = PeakQuery(
        _check_masses("fragments", fragments),
        _check_masses("losses", losses),
        limits.check_float("min_intensity", min_intensity, 0, 1),
        None if tolerance is None else of_fragments(tolerance),
    )
    if not (query.fragments or query.losses):
        raise InputError("find needs at least one fragment or neutral loss")
    if query.losses and min(query.losses) < PRECURSOR_GAP:
        raise InputError(f"a peak within {PRECURSOR_GAP} Da of the precursor is no fragment, so a loss must be larger")
    return query


def _reach(tolerance: Tolerance, mz: "float | Array") -> "float | Array":
    return tolerance.daltons + tolerance.ppm * 1e-6 * mz


def _list_candidates(reader: Reader, member: Member, codec: SpectralCodec, query: PeakQuery) -> Array | None:
    """Return a mask of the rows that have a cleaned peak near each mass, or None if all rows must be checked."""
    source, own = search.read_segment(reader, member.rows), codec.parameters.encoding.tolerance
    if source.shape is None or query.min_intensity < NOISE:
        return None
    segment, mask = codec.engine.load(source), np.ones(member.rows.count, bool)
    heaviest = (np.asarray(segment.precursors)[-1:] >> 24).sum() / UNITS
    for channel, masses in ((FRAGMENTS, query.fragments), (LOSSES, query.losses)):
        for mass in masses:
            mz = mass if channel == FRAGMENTS else heaviest
            reach = _reach(query.tolerance or own, mz) + 2 * max(CLOSEST, 2 * _reach(own, mz))  # merging moves a peak
            mask &= codec.engine.mark_rows(segment, channel, int((mass - reach) * UNITS), int((mass + reach) * UNITS))
    return mask


def _check_rows(records: Ragged, rows: Array, codec: SpectralCodec, query: PeakQuery) -> Array:
    starts, ends = records.bounds(rows)
    firsts = (starts + layout.payload_offsets(layout.counts_at(records.data, starts), VALUES)) // 8 + 2
    counts = (ends // 8 - firsts) // 2
    rows, firsts, counts = rows[counts > 0], firsts[counts > 0], counts[counts > 0]
    numbers, bounds = records.data.view("<f8"), offsets_of(counts)
    places = np.arange(bounds[-1]) + np.repeat(firsts - bounds[:-1], counts)
    intensity = numbers[places + np.repeat(counts, counts)]
    least = query.min_intensity * np.maximum.reduceat(intensity, bounds[:-1])
    strong = np.flatnonzero((intensity >= np.repeat(least, counts)) & (intensity > 0))
    owners, mz = np.repeat(np.arange(len(rows)), counts)[strong], numbers[places[strong]]
    precursor, charge = numbers[firsts - 2][owners], numbers[firsts - 1][owners]
    is_above = (mz > precursor * np.maximum(np.abs(charge), 1) - PRECURSOR_GAP) & (charge != 0)
    is_isolated = (precursor > 0) & (charge != NOT_ISOLATED) & codec.has_precursors
    is_fragment = ~(is_isolated & (is_above | (np.abs(mz - precursor) < PRECURSOR_GAP)))
    tolerance, found = query.tolerance or codec.parameters.encoding.tolerance, np.ones(len(rows), bool)
    for wanted in [*query.fragments, *(np.where(precursor > 0, precursor - loss, -np.inf) for loss in query.losses)]:
        is_near = np.abs(mz - wanted) <= _reach(tolerance, mz) + 1e-9
        found &= np.bincount(owners[is_fragment & is_near], minlength=len(rows)) > 0
    return np.asarray(rows[found])


def _split(records: Ragged, rows: Array) -> Iterator[Array]:
    starts, ends = records.bounds(rows)
    return iter(np.split(rows, np.flatnonzero(np.diff(np.cumsum(ends - starts) // _BYTES_AT_A_TIME)) + 1))


def find_rows(table: SpectrumTable, query: PeakQuery, where: Where | None) -> list[str]:
    conditions, found = table.select(None, where).conditions, list[str]()
    reader, snapshot = table.read()
    with reader:
        filters.require_fields(reader, snapshot, conditions)
        table.require_searchable(reader, snapshot)
        search.check_unread(reader, snapshot.segments)
        codec = table.read_codec(reader)
        for member in snapshot.members:
            mask, near = (
                filters.find_matches(reader, member, conditions),
                _list_candidates(reader, member, codec, query),
            )
            records, names = member.rows.records(reader), member.rows.ids(reader)
            for rows in _split(records, np.flatnonzero(mask if near is None else mask & near)):
                found += map(str, ids.decode(names.take(_check_rows(records, rows, codec, query))))
    return found

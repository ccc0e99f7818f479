"""The sparse index: packing rows, building a segment's lists, and making segments ready for the kernels."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import CorruptionError
from dshdb.index.engine import Contexts, Options, Parts, Rows, Searcher, SegmentData, Shape, restrict, to_rows
from dshdb.index.sparse import indexer, search, state
from dshdb.index.sparse.layout import (
    BY_TABLE,
    DETAILS,
    FRAGMENTS,
    KEY_ORIGIN,
    LOSSES,
    Entry,
    Head,
    Scoring,
    SparseSchema,
    Vectors,
    payload_offsets,
)
from dshdb.index.sparse.state import Channel, SparseContext, SparseSegment
from dshdb.jit.structs import pad
from dshdb.theory import noise
from dshdb.theory.weights import SCALE, Weights, conditional

# Given epsilon, returns each query symbol's part of the match floor, and the part that all queries share.
Floor = Callable[[float], tuple[Array, float]]

_FEWEST_INDEXED = 48  # rows
_ROWS_TO_A_TIER = 80_000  # more impact tiers let a search skip more, but split the lists into shorter ones
_MOST_TIERS = 3
_WRONG_SIZE = "a posting list has the wrong size; `compact --rebuild` repairs it"


def pack(vectors: Vectors, values: int, payload: Ragged | None = None) -> Ragged:
    """Pack validated vectors into records. A payload's size must be a multiple of 8."""
    payload = payload or Ragged(np.empty(0, np.uint8), np.zeros(len(vectors.heads) + 1, np.int64))
    offsets = offsets_of(payload_offsets(vectors.heads["count"], values) + payload.sizes())
    records = Ragged(np.zeros(offsets[-1], np.uint8), offsets)
    indexer.pack(vectors.heads, vectors.entries, values, to_rows(payload), to_rows(records))
    return records


class SparseEngine:
    def __init__(self, form: SparseSchema, scoring: Scoring, floor: Floor, index_bytes: int | None = None) -> None:
        self._form = form
        self._scoring = scoring
        self._floor = functools.lru_cache(8)(floor)
        self._budget = index_bytes
        self._channels = ("direct", "offset") if form.values else ("direct",)
        self._tables = functools.cache(functools.partial(state.build_tables, form, scoring))
        self._contexts = functools.lru_cache(4)(self._new_contexts)
        # Either way a segment has some 50 million entries at most, which sort in about a gigabyte.
        self.largest_segment = 5 << 28 if form.values else 1 << 28

    def pack(self, vectors: Vectors, payload: Ragged | None = None) -> Ragged:
        return pack(vectors, self._form.values, payload)

    def affords_lists(self, entries: float) -> bool:
        """Return whether the budget covers the postings of a row with this many entries. If not, rows are scanned."""
        return self._budget is None or bool(4 * (entries + 1) <= self._budget)

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Parts]:
        if shape is None and len(records) < _FEWEST_INDEXED:
            return None, ()
        rows = to_rows(records)
        counts, precursors, terms = np.empty((3, rows.count), np.int64)
        histogram = np.zeros(256, np.int64)
        indexer.survey(rows, self._form.values, pad(self._scoring.row), counts, precursors, terms, histogram)
        if shape is None and not self.affords_lists(histogram.sum() / rows.count):
            return None, ()
        shape = shape or {"tiers": self._tiers(rows.count, histogram).tobytes()}
        return shape, self._parts(_sort_into_tiers(rows, shape), counts, precursors, terms)

    def _tiers(self, rows: int, histogram: Array) -> Array:
        """Group the stored symbols into impact tiers by their weight in a typical match. Stronger tiers are smaller."""
        count = min(1 + rows // _ROWS_TO_A_TIER, _MOST_TIERS)
        order = np.argsort(-self._scoring.pair[1:].mean(0), kind="stable")
        before = (np.cumsum(histogram[order]) - histogram[order] / 2) / max(histogram.sum(), 1)
        tiers = np.zeros(len(self._scoring.row), np.uint8)
        tiers[order] = np.minimum(before**0.7 * count, count - 1)
        return tiers

    def _parts(
        self, segment: SparseSegment, counts: Array, precursors: Array, terms: Array
    ) -> Iterator[tuple[str, Array]]:
        values, cell = self._form
        yield "bias", np.where((counts == 0) & bool(values), -np.inf, terms / SCALE).astype("<f4")
        yield "anchors", np.sort(precursors[precursors > 0] << 24 | np.flatnonzero(precursors))
        for name in self._channels:
            count = int(counts.sum() if name == "direct" else counts[precursors > 0].sum())
            keys = np.empty(count, np.int64)
            postings = np.empty(count, np.uint32)
            levels = np.empty((values, count), np.uint8)
            indexer.spread(segment, values, cell, name == "offset", keys, postings, levels)
            keys.sort()
            order = keys.astype(np.uint32) & (1 << indexer.ENTRY_BITS) - 1
            keys >>= indexer.ENTRY_BITS
            starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[:count])
            yield f"{name}.keys", keys[starts]
            del keys
            yield f"{name}.starts", np.append(starts, count).astype("<u4")
            yield f"{name}.postings", postings[order]
            yield f"{name}.levels", np.ascontiguousarray(levels[:, order]).reshape(-1)

    def _channel(self, source: SegmentData, name: str) -> Channel:
        channel = Channel(
            keys=_part(source, f"{name}.keys", "<i8"),
            starts=_part(source, f"{name}.starts", "<u4"),
            postings=_part(source, f"{name}.postings", "<u4"),
            levels=_part(source, f"{name}.levels", "u1"),
        )
        levels = self._form.values * len(channel.postings)
        if len(channel.starts) != len(channel.keys) + 1 or len(channel.levels) != levels:
            raise CorruptionError(_WRONG_SIZE)
        return channel

    def load(self, source: SegmentData) -> SparseSegment:
        rows = source.to_rows()
        if source.shape is None:
            return SparseSegment(rows=rows)
        if len(row_terms := _part(source, "bias", "<f4")) != rows.count:
            raise CorruptionError(_WRONG_SIZE)
        is_finite = np.isfinite(row_terms)
        finite, padded = row_terms[is_finite], indexer.pad_terms(np.where(is_finite, row_terms, -np.inf))
        return dataclasses.replace(
            _sort_into_tiers(rows, source.shape),
            channels=[self._channel(source, name) for name in self._channels],
            precursors=_part(source, "anchors", "<i8"),
            row_terms=padded,
            top_bias=finite.max() if len(finite) else 0.0,
            bias_size=np.abs(finite).max(initial=0),
            listed=rows.count,
            listed_terms=padded,
        )

    def select(self, segment: SparseSegment, allowed: Array | None, measure: int) -> SparseSegment:
        if allowed is not None:
            rows = restrict(segment.rows, allowed)
            is_narrow = bool(len(segment.channels)) and indexer.is_narrow(rows.allowed_count, rows.count)
            segment = segment.replace(rows=rows, narrow=is_narrow)
        return segment if measure == BY_TABLE else segment.replace(top_bias=0.0, bias_size=0.0)

    def _new_contexts(self, options: Options) -> Contexts:
        choices = state.build_params(self._scoring, options, *self._floor(options.epsilon))
        return Contexts(lambda: SparseContext(tables=self._tables(), choices=choices, scratch=state.new_scratch()))

    def searcher(self, variants: Sequence[Sequence[SparseSegment]], options: Options) -> Searcher:
        contexts = self._contexts(options)

        def make(variants: indexer.Variants) -> Searcher:
            return Searcher(
                search.select_kernel(options), contexts, variants, SparseSegment, DETAILS if self._form.values else 0
            )

        return make(variants) if options.by_precursor else indexer.build_searcher(variants, make)

    def mark_rows(self, segment: SparseSegment, channel: int, low: int, high: int) -> Array:
        """Return a mask of the rows in the lists that cover these positions, or these distances from the precursor."""
        lists, origin = segment.channels[channel - 1], KEY_ORIGIN if channel == LOSSES else 0
        keys = [((origin + place) // self._form.cell + more) * segment.tiers for more, place in enumerate((low, high))]
        first, end = np.asarray(lists.starts)[np.searchsorted(np.asarray(lists.keys), keys)].tolist()
        mask = np.zeros(segment.rows.count, bool)
        mask[np.minimum(np.asarray(lists.postings)[first:end] >> 8, len(mask) - 1)] = True
        return mask

    def describe(self, source: SegmentData) -> tuple[dict[str, object], Array]:
        segment = self.load(source)
        lengths = np.concatenate([np.diff(np.asarray(channel.starts, np.int64)) for channel in segment.channels])
        return {"channels": len(segment.channels), "tiers": segment.tiers, "lists": len(lengths)}, lengths


def _sort_into_tiers(rows: Rows, shape: Shape) -> SparseSegment:
    return SparseSegment(rows=rows, tiers=max(shape["tiers"]) + 1, tier_of=pad(np.frombuffer(shape["tiers"], np.uint8)))


def _part(source: SegmentData, name: str, dtype: str) -> Array:
    content = source.postings(name)
    if len(content) % np.dtype(dtype).itemsize:
        raise CorruptionError(_WRONG_SIZE)
    return content.view(dtype)


_VETO_WEIGHT = 20  # below the lightest real one. Any weight is a valid bound of -inf; a low one spares rescoring.


def _split(table: Array) -> tuple[Array, Array, Array]:
    """A table with 0 in its corner as row terms, query terms, and what a shared position adds to both."""
    row = table[:, 0]
    query = table[0]
    return row, query, (table - row[:, None] - query).T


def build_engine(joint: Array, tilts: Array | None, length: int, index_bytes: int | None) -> SparseEngine:
    weights = Weights.of(joint)
    fixed = np.where(weights.veto, weights.fixed.min() - int(_VETO_WEIGHT * SCALE), weights.fixed)
    vetoes = _split(weights.veto) if weights.veto.any() else None
    scoring = Scoring(weights.constant(length), *_split(fixed), conditional(joint).T, vetoes)

    def floor(epsilon: float) -> tuple[Array, float]:
        expected = noise.ladder(joint, length, tilts, epsilon).expected[0]
        return expected - expected[0], float(length * expected[0] - 1e-3)

    return SparseEngine(SparseSchema(), scoring, floor, index_bytes)


def to_vectors(offsets: Array, positions: Array, symbols: Array) -> Vectors:
    heads = np.zeros(len(offsets) - 1, Head.dtype)
    heads["first"] = offsets[:-1]
    heads["count"] = np.diff(offsets)
    heads["window"] = -1
    heads["channels"] = FRAGMENTS
    entries = np.zeros(len(positions), Entry.dtype)
    entries["position"] = positions
    entries["symbol"] = symbols
    return Vectors(heads, entries)

"""The sparse index: from a scoring and a segment's rows to the lists and tables that the kernels read."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dshdb import forks, limits
from dshdb.arrays import Array, Ragged, offsets_of
from dshdb.errors import CorruptionError
from dshdb.index.engine import Options, Searcher, Shape, Source, bits_of
from dshdb.index.sparse import layout
from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, SEGMENT, SETUP, Form, Scoring, Vectors
from dshdb.index.structs import Struct, address, aligned, frozen, padded
from dshdb.theory.weights import SCALE

# For a doubt ε: each query symbol's part of the match floor, and the part that all queries share.
Floor = Callable[[float], tuple[Array, float]]

_FEWEST_INDEXED = 48  # rows
_ROWS_TO_A_TIER = 80_000  # more tiers let a search skip more, but each has its own short lists
_MOST_TIERS = 3
_CHANNELS = ("direct", "offset")


class SparseEngine:
    def __init__(self, form: Form, scoring: Scoring, floor: Floor, index_bytes: int | None = None) -> None:
        self._budget = index_bytes
        self._form, self._scoring, self._floor = form, scoring, functools.lru_cache(8)(floor)
        self._row_terms = padded(scoring.row)
        # Either way a segment has some 50 million entries at most, which sort in about a gigabyte.
        self.largest_segment = 5 << 28 if form.values else 1 << 28

    def pack(self, vectors: Vectors, payload: Ragged | None = None) -> Ragged:
        """Records of checked vectors. A payload's size is a multiple of 8."""
        with forks.held_off():
            from dshdb.index.sparse import building

        payload = payload or Ragged(np.empty(0, np.uint8), np.zeros(len(vectors.heads) + 1, np.int64))
        values = self._form.values
        offsets = offsets_of(((8 + vectors.heads["count"] * (5 + 4 * values) + 7) & -8) + payload.sizes())
        data = np.zeros(offsets[-1], np.uint8)
        building.pack(*vectors, values, frozen(payload.data), offsets_of(payload.sizes()), data, offsets)
        return Ragged(data, offsets)

    def affords_lists(self, entries: float) -> bool:
        """For rows with this many entries. Lists cannot be thinned, so a budget that is too small leaves the scan."""
        return self._budget is None or bool(4 * (entries + 1) <= self._budget)

    def build(self, records: Ragged, shape: Shape | None = None) -> tuple[Shape | None, Iterable[tuple[str, Array]]]:
        if shape is None and len(records) < _FEWEST_INDEXED:
            return None, ()
        with forks.held_off():
            from dshdb.index.sparse import building

        segment = Struct(SEGMENT, records=records.data, offsets=records.offsets, rows=len(records))
        rows, histogram = np.empty((3, len(records)), np.int64), np.zeros(256, np.int64)
        building.survey(segment.array, self._form.values, self._row_terms, rows, histogram)
        if shape is None and not self.affords_lists(histogram.sum() / len(records)):
            return None, ()
        shape = shape or {"tiers": self._tiers(len(records), histogram).tobytes()}
        return shape, self._parts(segment.replace(**_tier_fields(shape)), *rows)

    def _tiers(self, rows: int, histogram: Array) -> Array:
        """Group the stored symbols by their weight in a typical match. Stronger tiers are smaller."""
        count, symbols = min(1 + rows // _ROWS_TO_A_TIER, _MOST_TIERS), len(self._scoring.row)
        order = np.argsort(-self._scoring.pair[1:].mean(0), kind="stable")
        before = (np.cumsum(histogram[order]) - histogram[order] / 2) / max(histogram.sum(), 1)
        tiers = np.zeros(symbols, np.uint8)
        tiers[order] = np.minimum(before**0.7 * count, count - 1)
        return tiers

    def _parts(self, segment: Struct, counts: Array, anchors: Array, terms: Array) -> Iterator[tuple[str, Array]]:
        with forks.held_off():
            from dshdb.index.sparse import building

        values, cell = self._form
        yield "bias", np.where((counts == 0) & bool(values), -np.inf, terms / SCALE).astype("<f4")
        yield "anchors", np.sort(anchors[anchors > 0] << 24 | np.flatnonzero(anchors))
        for name in _CHANNELS[: 2 if values else 1]:
            count = int(counts.sum() if name == "direct" else counts[anchors > 0].sum())
            keys, postings = np.empty(count, np.int64), np.empty(count, np.uint32)
            levels = np.empty((values, count), np.uint8)
            building.spread(segment.array, values, cell, name == "offset", keys, postings, levels)
            keys.sort()
            order = keys.astype(np.uint32) & (1 << building.ENTRY_BITS) - 1
            keys >>= building.ENTRY_BITS
            starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[:count])
            yield f"{name}.keys", keys[starts]
            del keys
            yield f"{name}.starts", np.append(starts, count).astype("<u4")
            yield f"{name}.postings", postings[order]
            yield f"{name}.levels", np.ascontiguousarray(levels[:, order]).reshape(-1)

    def load(self, source: Source) -> Struct:
        if source.shape is None:
            return Struct(SEGMENT, **source.fields())
        bias, anchors, kept, channels = source.postings("bias"), source.postings("anchors"), [], []
        whole = len(bias) == 4 * len(source.records)
        for name in _CHANNELS[: 2 if self._form.values else 1]:
            parts = [source.postings(f"{name}.{part}") for part in ("keys", "starts", "postings", "levels")]
            keys, starts, postings, levels = parts
            whole &= 2 * len(starts) == len(keys) + 8 and 4 * len(levels) == self._form.values * len(postings)
            channels += [address(keys), len(keys) // 8, address(starts), address(postings), len(postings) // 4]
            channels.append(address(levels))
            kept.append(parts)
        if not whole:
            raise CorruptionError("a posting list has the wrong size; `compact --rebuild` repairs it")
        segment = Struct(
            SEGMENT, **source.fields(), **_tier_fields(source.shape), channels=np.array(channels, np.int64),
            anchors=anchors, anchor_count=len(anchors) // 8,
        )  # fmt: skip
        segment.context = bias.view("<f4"), kept
        return segment

    def select(self, segment: Struct, mask: Array | None, measure: int) -> Struct:
        fields = {} if mask is None else {"allowed": bits_of(mask), "allowed_count": int(np.count_nonzero(mask))}
        if segment.context is None:
            return segment.replace(**fields)
        terms = segment.context[0]
        counted = np.isfinite(terms) if mask is None else mask & np.isfinite(terms)
        own = terms[counted] if measure == BY_TABLE and counted.any() else np.zeros(1, np.float32)
        bias = aligned(-(-len(terms) // layout.CHUNK_ROWS) * layout.CHUNK_ROWS, np.float32)
        bias[:] = -np.inf
        bias[: len(terms)][counted] = own
        return segment.replace(**fields, bias=bias, top_bias=own.max(), bias_size=np.abs(own).max())

    def searcher(self, targets: Sequence[Sequence[Struct]], options: Options) -> Searcher:
        with forks.held_off():
            from dshdb.index.sparse import search

        floor_terms, floor = self._floor(options.epsilon)
        tables = self._tables.replace(
            segment_count=len(targets[0]), measure=options.measure, route=options.route,
            allowed_miss=options.miss, doubt=(1 + options.epsilon) ** 2, floor_constant=floor,
            floor_terms=np.ascontiguousarray(np.stack([floor_terms, *self._tables.context], 1), np.float32),
        )  # fmt: skip
        if options.measure != BY_TABLE:
            tables = tables.replace(bounds=_value_bounds(options.measure), heaviest=1.0)
        segments = [segment for variant in targets for segment in variant]
        return Searcher(search.search, functools.partial(_with_scratch, tables), segments, SEGMENT)

    @forks.cached_property
    def _tables(self) -> Struct:
        scoring = self._scoring
        vetoes = dict(zip(("row_veto", "query_veto", "pair_veto"), map(padded, scoring.vetoes or ()), strict=False))
        matched = scoring.partner[:, 1:]
        chance = np.clip(matched.sum(1), 1e-9, 1 - 1e-6)
        tables = Struct(
            SETUP, values=self._form.values, cell=self._form.cell, symbols=len(scoring.row), constant=scoring.constant,
            row=self._row_terms, query=padded(scoring.query), pair=padded(scoring.pair), vetoes=len(vetoes), **vetoes,
            anchor=scoring.anchor, optional=int(scoring.optional), best_pair=padded(scoring.pair[:, 1:].max(1)),
            bounds=padded(scoring.pair / SCALE).astype(np.float32), partner=padded(scoring.partner).astype(np.float32),
            heaviest=np.abs(scoring.pair).max() / SCALE + 30,  # entries' own weights are logarithms of rates
            stray=min((matched * scoring.row[1:]).sum() / max(matched.sum(), 1e-300) / SCALE, 0),
        )  # fmt: skip
        gain = (matched * (scoring.pair + scoring.row)[:, 1:]).sum(1) / chance / SCALE
        tables.context = chance / (1 - chance), gain
        return tables

    def describe(self, source: Source) -> tuple[dict[str, Any], Array]:
        segment = self.load(source)
        lengths = np.concatenate([np.diff(parts[1].view("<u4").astype(np.int64)) for parts in segment.context[1]])
        return {"channels": len(segment.context[1]), "tiers": segment.fields["tiers"], "lists": len(lengths)}, lengths


def _tier_fields(shape: Shape) -> dict[str, Any]:
    return {"tiers": max(shape["tiers"]) + 1, "tier_of": padded(np.frombuffer(shape["tiers"], np.uint8))}


@functools.cache
def _value_bounds(measure: int) -> Array:
    """[query level, stored level]: both measures rise with both values, so the top of each level gives a bound."""
    b = (np.maximum(np.arange(256), 1) / 255) ** 2
    a = b[:, None]
    bounds = (a * np.log2(1 + b / a) + b * np.log2(1 + a / b)) / 2 if measure == BY_ENTROPY else a * b
    return np.asarray(bounds * 1.0001 + 1e-9, np.float32)


def _with_scratch(tables: Struct) -> Struct:
    lists, chunks = layout.MOST_LISTS, layout.BLOCK_ROWS // layout.CHUNK_ROWS
    # Only pages that a query reaches are ever touched.
    integers = {
        "windows": 2 * limits.SPARSE_ENTRIES + 2,
        "sieve": layout.SIEVE // 8,
        "guide": layout.GUIDE // 2 + 8,
        "pairs": 3 * limits.SPARSE_ENTRIES + 3,
        "lists": layout.LIST_FIELDS * lists,
        "groups": layout.GROUP_FIELDS * lists,
        "list_offsets": lists // 2,
        "group_tops": lists // 2,
        "order": lists // 2,
        "entry_tops": lists // 2,
        "active": lists // 2,
        "touched": layout.TOUCHED // 2,
        "chunks": chunks,
        "tops": chunks,
        "candidates": layout.CANDIDATES,
    }
    return tables.replace(
        **{name: np.empty(count, np.int64) for name, count in integers.items()},
        used=np.zeros(1 << 16, np.uint8),
        hot=np.zeros(chunks, np.uint8),
        distribution=aligned(4 * layout.BINS, np.float32),
        sums=aligned(layout.BLOCK_ROWS, np.float32),
    )

"""From a scoring to the tables that the sparse kernels read, and the scratch space that they need."""

import functools

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.index.engine import Options
from dshdb.index.sparse import state
from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, Scoring, SparseSchema
from dshdb.index.sparse.state import MOST_LISTS, Matcher, Scratch, SparseParams, Tables, Terms
from dshdb.jit.structs import aligned, pad
from dshdb.theory.weights import SCALE

_HEAVIEST_OWN_WEIGHT = 30  # entries' own weights are logarithms of rates


def _terms(row: Array, query: Array, pair: Array) -> Terms:
    return Terms(row=pad(row), query=pad(query), pair=pad(pair))


def build_tables(form: SparseSchema, scoring: Scoring) -> Tables:
    matched = scoring.partner[:, 1:]
    chance = np.clip(matched.sum(1), 1e-9, 1 - 1e-6)
    return Tables(
        values=form.values,
        cell=form.cell,
        symbols=len(scoring.row),
        constant=scoring.constant,
        weights=_terms(scoring.row, scoring.query, scoring.pair),
        vetoes=_terms(*scoring.vetoes) if scoring.vetoes else Terms(),
        precursor=scoring.precursor,
        optional=scoring.optional,
        best_pair=pad(scoring.pair[:, 1:].max(1)),
        partner=pad(scoring.partner).astype(np.float32),
        odds=(chance / (1 - chance)).astype(np.float32),
        gains=((matched * (scoring.pair + scoring.row)[:, 1:]).sum(1) / chance / SCALE).astype(np.float32),
        stray=min((matched * scoring.row[1:]).sum() / max(matched.sum(), 1e-300) / SCALE, 0),
    )


@functools.cache
def _value_bounds(measure: int) -> Array:
    """Return bounds [query level, stored level]. Both measures rise with both values, so a level's top bounds it."""
    stored = (np.maximum(np.arange(256), 1) / 255) ** 2
    query = stored[:, None]
    if measure == BY_ENTROPY:
        bounds = (query * np.log2(1 + stored / query) + stored * np.log2(1 + query / stored)) / 2
    else:
        bounds = query * stored
    return np.asarray(bounds * 1.0001 + 1e-9, np.float32)


@functools.cache
def _least_masses(measure: int) -> Array:
    values = (np.maximum(np.arange(256) - 1, 0) / 255) ** 2
    return np.asarray((values if measure == BY_ENTROPY else values**2) * 0.9999, np.float32)


def build_params(scoring: Scoring, options: Options, floor_terms: Array, floor_constant: float) -> SparseParams:
    by_table = options.measure == BY_TABLE
    return SparseParams(
        measure=options.measure,
        route=options.route,
        allowed_miss=options.miss,
        doubt=(1 + options.epsilon) ** 2,
        bounds=pad(scoring.pair / SCALE).astype(np.float32) if by_table else _value_bounds(options.measure),
        least_masses=_least_masses(options.measure),
        heaviest=np.abs(scoring.pair).max() / SCALE + _HEAVIEST_OWN_WEIGHT if by_table else 1.0,
        floor_terms=floor_terms.astype(np.float32),
        floor_constant=floor_constant,
        grouped=options.grouped,
        reach=options.reach,
        same_kind=options.same_kind,
        least_pairs=options.least_pairs,
    )


def new_matcher() -> Matcher:
    """Allocate a matcher for the largest query. Only the pages that a query uses are ever touched."""
    return Matcher(
        windows=np.empty(limits.SPARSE_ENTRIES + 1, state.Window.dtype),
        guide=np.empty(state.GUIDE + 16, np.int32),
        pairs=np.empty(limits.SPARSE_ENTRIES + 1, state.Pair.dtype),
        weights=np.empty(1 << 16, np.int64),
        used=np.zeros(1 << 16, np.uint8),
    )


def new_scratch() -> Scratch:
    chunks = state.BLOCK_ROWS // state.CHUNK_ROWS
    return Scratch(
        matcher=new_matcher(),
        sieve=state.Sieve(slots=np.empty(state.SIEVE, np.uint8)),
        gathered=state.Gathered(
            lists=np.empty(MOST_LISTS, state.List.dtype),
            groups=np.empty(MOST_LISTS, state.Group.dtype),
            active=np.empty(MOST_LISTS, np.int32),
        ),
        planner=state.Planner(
            group_tops=np.empty(MOST_LISTS, np.float32),
            order=np.empty(MOST_LISTS, np.int32),
            entry_tops=np.empty(MOST_LISTS, np.float32),
            distribution=aligned(4 * state.BINS, np.float32),
            charged=np.empty(256 * state.MOST_PLANNED, np.float32),
        ),
        sums=state.Sums(
            rows=aligned(state.BLOCK_ROWS, np.float32),
            touched=np.empty(state.TOUCHED, np.int32),
            hot=np.zeros(chunks, np.uint8),
            chunks=np.empty(chunks, np.int32),
            tops=np.empty(chunks + 16, np.float32),
        ),
        candidates=np.empty(state.CANDIDATES, np.int32),
    )

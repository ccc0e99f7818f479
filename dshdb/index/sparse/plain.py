"""A `Model` as a sparse scoring: symbol 0 is the background, and entries match only at the same position."""

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.sparse.engine import SparseEngine
from dshdb.index.sparse.layout import FRAGMENTS, Entry, Head, Scoring, SparseSchema, Vectors
from dshdb.theory import noise
from dshdb.theory.weights import SCALE, Weights, conditional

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

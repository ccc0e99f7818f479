"""A `Model` as a sparse scoring: symbol 0 is the background, and entries match only at the same position."""

import numpy as np

from dshdb.arrays import Array
from dshdb.index.sparse.engine import SparseEngine
from dshdb.index.sparse.layout import DIRECT, ENTRY, HEAD, Form, Scoring, Vectors
from dshdb.theory import noise
from dshdb.theory.model import Model
from dshdb.theory.weights import SCALE, Weights, conditional

_VETO_WEIGHT = 20  # below the lightest real one. Any weight is a valid bound of -inf; a low one spares rescoring.


def _split(table: Array) -> tuple[Array, Array, Array]:
    """A table with 0 in its corner as row terms, query terms, and what a shared position adds to both."""
    row, query = table[:, 0], table[0]
    return row, query, (table - row[:, None] - query).T


def engine_for(model: Model, length: int, index_bytes: int | None) -> SparseEngine:
    weights = Weights.of(model.joint)
    fixed = np.where(weights.veto, weights.fixed.min() - int(_VETO_WEIGHT * SCALE), weights.fixed)
    vetoes = _split(weights.veto) if weights.veto.any() else None
    scoring = Scoring(weights.constant(length), *_split(fixed), conditional(model.joint).T, vetoes)

    def floor(epsilon: float) -> tuple[Array, float]:
        expected = noise.ladder(model.joint, length, model._tilts, epsilon).expected[0]
        return expected - expected[0], float(length * expected[0] - 1e-3)

    return SparseEngine(Form(), scoring, floor, index_bytes)


def vectors_of(offsets: Array, positions: Array, symbols: Array) -> Vectors:
    heads, entries = np.zeros(len(offsets) - 1, HEAD), np.zeros(len(positions), ENTRY)
    heads["first"], heads["count"], heads["window"], heads["channels"] = offsets[:-1], np.diff(offsets), -1, DIRECT
    entries["position"], entries["symbol"] = positions, symbols
    return Vectors(heads, entries)

"""The joint distribution of a stored symbol and a query symbol."""

import re
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dshdb.base import limits, output
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.base.output import PathLike
from dshdb.theory import exponents, noise
from dshdb.theory.symbols import as_bytes, as_symbols, numeric
from dshdb.theory.weights import SCALE, Weights

NAMES = "P1, P2, P(0.25), hamming(0.8), example1, 4x4, 8x8"

# The paper lists the background ("no peak") last. Sparse databases want it first, so the spectral matrices are
# rotated by one row and one column.
_LOG4_RANK = [
    [0.000125, 5.008081e-5, 9.689274e-8, 0.000404],
    [5.008082e-5, 0.000209, 6.205379e-6, 0.001921],
    [9.689274e-8, 6.205379e-6, 2.688879e-5, 0.000355],
    [0.000404, 0.001921, 0.000355, 0.994165],
]
_LOG2_RANK = [
    [3.458e-5, 1.442e-5, 5.434e-6, 1.723e-6, 2.920e-7, 7.496e-8, 6.718e-8, 5.023e-5],
    [1.442e-5, 3.708e-5, 2.550e-5, 8.706e-6, 1.561e-6, 4.809e-7, 2.680e-7, 1.575e-4],
    [5.434e-6, 2.550e-5, 3.907e-5, 2.948e-5, 6.442e-6, 2.008e-6, 1.251e-6, 3.672e-4],
    [1.723e-6, 8.706e-6, 2.948e-5, 4.867e-5, 1.813e-5, 6.098e-6, 4.532e-6, 5.539e-4],
    [2.921e-7, 1.561e-6, 6.442e-6, 1.813e-5, 2.887e-5, 6.892e-6, 5.309e-6, 4.138e-4],
    [7.496e-8, 4.809e-7, 2.008e-6, 6.098e-6, 6.892e-6, 2.123e-5, 5.826e-6, 3.246e-4],
    [6.718e-8, 2.680e-7, 1.251e-6, 4.531e-6, 5.309e-6, 5.826e-6, 6.411e-5, 8.364e-4],
    [5.023e-5, 1.574e-4, 3.671e-4, 5.539e-4, 4.138e-4, 3.246e-4, 8.364e-4, 0.994],
]
_FIXED: dict[str, Array] = {
    "example1": np.array([[0.4, 0.3], [0.1, 0.2]]),
    "p1": np.array([[0.345, 0], [0.31, 0.345]]),
    "p2": np.array([[0.019625, 0], [0.036875, 0.9435]]),
    "4x4": np.roll(_LOG4_RANK, 1, (0, 1)),
    "8x8": np.roll(_LOG2_RANK, 1, (0, 1)),
}


def matrix(name: str) -> Array:
    key = str(name).lower().replace(" ", "").replace("×", "x")
    if key in _FIXED:
        return _FIXED[key]
    family = re.fullmatch(r"(p|hamming)\((\d*\.?\d+)\)", key)
    if family and (value := float(family[2])) <= 1:
        if family[1] == "p":
            return np.asarray(_FIXED["p1"] * (1 - value) + _FIXED["p2"] * value)
        return np.array([[value, 1 - value], [1 - value, value]])
    raise InputError(f"no model is named {name!r}; the names are {NAMES}, with any number from 0 to 1 in brackets")


KIND = "dshdb model"
_CHUNK = 1 << 22  # symbols handled at a time
_TILT_SAMPLE = 5000  # pairs whose noise level a fitted model keeps: enough to see the noisiest one in a thousand


class Model:
    """P(x, y) for vectors whose positions are independent and alike. Immutable.

    `joint` is a table of probabilities or counts, with a row for each stored symbol and a column for each query
    symbol. A zero makes a pair impossible.
    """

    def __init__(self, joint: ArrayLike) -> None:
        self._joint = _normalise(joint)
        self._weights = Weights.of(self._joint)
        self._tilts: Array | None = None

    @property
    def joint(self) -> Array:
        """The probabilities, which sum to 1. Read-only."""
        return self._joint

    @classmethod
    def named(cls, name: str) -> Self:
        """Return a model of the paper: "P1", "P2", "P(0.25)", "hamming(0.8)", "example1", "4x4" or "8x8"."""
        return cls(matrix(name))

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        *,
        shape: tuple[int, int] | None = None,
        smoothing: float = 0.5,
        packed: bool = False,
    ) -> Self:
        """Learn from true pairs: row i of `y` is a noisy query for row i of `x`.

        `shape` gives the sizes of the two alphabets, if the pairs may lack the last symbols. `smoothing` is added
        to every count, so that a pair of symbols that was never seen does not veto a match. The model also keeps
        how noisy the single pairs were, which searches need to meet their recall on real data. With `packed`, the
        arrays hold bits packed into uint8 or int8.
        """
        if packed:
            x, y = (np.unpackbits(_table(as_bytes(side, name), name), axis=1) for side, name in ((x, "x"), (y, "y")))
            shape = shape or (2, 2)
        stored, query = _table(x, "x"), _table(y, "y")
        if stored.shape != query.shape or stored.size == 0:
            raise InputError(f"x and y must be tables of one shape, not empty: found {stored.shape} and {query.shape}")
        smoothing = limits.check_float("smoothing", smoothing, 0, 1e12)
        sizes = [limits.check_int("shape", size, 2, limits.ALPHABET) for size in shape or (limits.ALPHABET,) * 2]
        counts = np.zeros(sizes[0] * sizes[1])
        step = max(1, _CHUNK // stored.shape[1])
        for first in range(0, stored.shape[0], step):
            a = as_symbols(_rows(stored, slice(first, first + step)), sizes[0], "x", first)
            b = as_symbols(_rows(query, slice(first, first + step)), sizes[1], "y", first)
            counts += np.bincount((a.astype(np.int32) * sizes[1] + b).ravel(), minlength=counts.size)
        table = counts.reshape(sizes)
        if shape is None:
            seen = np.argwhere(table).max(0)
            table = table[: seen[0] + 1, : seen[1] + 1]
            if min(table.shape) > limits.ALPHABET // 2 and stored.dtype == np.uint8:
                warn(
                    f"the model has {len(table)} symbols. If the bytes are packed bits, fit with packed=True, or on "
                    "np.unpackbits(x, axis=1); if they are symbols, give shape"
                )
        model = cls(table + smoothing)
        count = min(stored.shape[0], _TILT_SAMPLE, max(1, 16 * _CHUNK // stored.shape[1]))
        sample = np.linspace(0, stored.shape[0] - 1, count).astype(np.int64)
        pairs = (_rows(side, sample).astype(np.uint8) for side in (stored, query))
        model._tilts = np.sort(noise.observed_tilts(model.joint, *pairs)).round(4)
        return model

    def sample(self, n: int, length: int, seed: int | None = 0) -> tuple[Array, Array]:
        """Draw `n` true pairs, as two uint8 arrays of shape (n, length)."""
        size = (limits.check_int("n", n, 0, 1 << 40), limits.check_int("length", length, 1, limits.SPARSE_LENGTH))
        random = np.random.default_rng(seed)
        x, y = np.empty(size, np.uint8), np.empty(size, np.uint8)
        stored, query = (symbols.astype(np.uint8) for symbols in np.nonzero(self._joint))
        bounds = np.cumsum(self._joint[stored, query])[:-1]
        for first in range(0, x.size, _CHUNK):
            draws = random.random(min(_CHUNK, x.size - first))
            if len(bounds) < 32:  # a few comparisons beat a binary search
                cells = sum((draws >= bound).view(np.uint8) for bound in bounds)
            else:
                cells = np.searchsorted(bounds, draws, "right")
            x.reshape(-1)[first : first + _CHUNK] = stored.take(cells)
            y.reshape(-1)[first : first + _CHUNK] = query.take(cells)
        return x, y

    def score(self, x: ArrayLike, y: ArrayLike) -> float:
        """Return ln P(x, y) / (P(x) P(y)), exactly as a search reports it; -inf for an impossible pair."""
        stored, query = self._vector(x, 0, "x"), self._vector(y, 1, "y")
        if len(stored) != len(query):
            raise InputError(f"x has the length {len(stored)} and y has {len(query)}")
        if self._weights.veto[stored, query].any():
            return -np.inf
        return (int(self._weights.fixed[stored, query].sum()) + self._weights.constant(len(query))) / SCALE

    def log_marginal(self, y: ArrayLike) -> float:
        """Return ln P(y). The paper's test P(y | x) > Δ is score > ln Δ − ln P(y)."""
        with np.errstate(divide="ignore"):
            return float(np.log(self._joint.sum(0))[self._vector(y, 1, "y")].sum())

    def exponents(self, delta: float = 1.0) -> exponents.Exponents:
        """Return λ*, μ*, ν* and η* for N^delta queries over N rows."""
        return exponents.solve(self._joint, limits.check_float("delta", delta, 0, 1000))

    def save(self, path: PathLike) -> None:
        """Write the model as JSON."""
        output.save(path, document_of(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote, or a bare JSON table."""
        document = output.load(path)
        return cls(document) if isinstance(document, list) else from_document(output.expect(document, KIND, path), cls)

    def _vector(self, values: ArrayLike, side: int, what: str) -> Array:
        vector = as_symbols(values, self._joint.shape[side], what)
        if vector.ndim != 1:
            raise InputError(f"{what} must be one vector, not an array of shape {vector.shape}")
        return vector

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and document_of(self) == document_of(other)

    def __hash__(self) -> int:
        return hash(self._joint.tobytes())

    def __repr__(self) -> str:
        return "<dshdb.Model, {} stored and {} query symbols>".format(*self._joint.shape)


M = TypeVar("M", bound=Model)


def tilts_of(model: Model) -> Array | None:
    """Return the noise levels of the pairs that a model was fitted on."""
    return model._tilts


def document_of(model: Model) -> output.Document:
    tilts = tilts_of(model)
    return {
        "kind": KIND,
        "version": 1,
        "joint": model.joint.tolist(),
        "tilts": None if tilts is None else tilts.tolist(),
    }


def from_document(document: output.Document, kind: type[M]) -> M:
    model = kind(document.get("joint", ()))
    if document.get("tilts") is not None:
        tilts = numeric(document["tilts"], "the model's tilts").astype(np.float64).ravel()
        if not (tilts.size and np.isfinite(tilts).all()):
            raise InputError("the model's tilts must be finite numbers")
        model._tilts = tilts
    return model


def require(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"the model must be a dshdb.Model, not {type(model).__name__}")
    return model


def _table(values: Any, what: str) -> Any:
    if hasattr(values, "tocsr"):
        return values.tocsr()
    table = numeric(values, what)
    if table.ndim not in (1, 2):
        raise InputError(f"{what} must be a table with a row for each pair, not an array of shape {table.shape}")
    return np.atleast_2d(table)


def _rows(table: Any, which: slice | Array) -> Array:
    return np.asarray(table[which].toarray() if hasattr(table, "toarray") else table[which])


def _normalise(values: ArrayLike) -> Array:
    joint = np.array(numeric(values, "the matrix"), np.float64, order="C")
    if joint.ndim != 2 or not 0 < min(joint.shape) <= max(joint.shape) <= limits.ALPHABET:
        raise InputError(f"the matrix must be a table of up to {limits.ALPHABET} rows and columns, not {joint.shape}")
    for wrong, what in ((~np.isfinite(joint), "an entry that is not finite"), (joint < 0, "a negative entry")):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(f"the matrix has {what}: {joint[row, column]} in row {row}, column {column}")
    if not joint.any():
        raise InputError("the matrix holds only zeros")
    if joint.max() > 1 or abs(joint.sum() - 1) > 1e-12:  # a saved model loads to the very same numbers
        joint /= joint.max()
        joint /= joint.sum()
    if np.allclose(joint, np.outer(joint.sum(1), joint.sum(0)), rtol=1e-9, atol=0):
        raise InputError("the matrix holds no information: under it, a query is independent of the stored vector")
    joint.flags.writeable = False
    return joint

"""Vectors as callers give them, dense or sparse, and the checks that they pass before any kernel sees them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dshdb.base import limits
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.errors import InputError
from dshdb.theory.symbols import as_symbols, numeric
from dshdb.vectors import codes

ANY_BYTE = 256  # as an alphabet
CHUNK_BYTES = 1 << 25  # of vectors that are converted at a time


class Entries(NamedTuple):
    offsets: Array  # where each row starts
    positions: Array  # sorted within a row
    symbols: Array  # none is 0


class SparseVector:
    """A vector given by its non-zero `symbols` and their `positions`, which count from 0 and must be distinct. Both are
    kept as arrays, sorted by position, and any symbol 0 is dropped."""

    __slots__ = ("positions", "symbols")

    def __init__(self, positions: ArrayLike, symbols: ArrayLike) -> None:
        places = numeric(positions, "positions")
        values = as_symbols(symbols, limits.ALPHABET, "symbols")
        if places.ndim != 1 or places.shape != values.shape:
            raise InputError(
                f"positions and symbols must be lists of one length, not {places.shape} and {values.shape}"
            )
        wrong = ~((places >= 0) & (places < limits.SPARSE_LENGTH) & (places == np.floor(places)))
        if wrong.any() or places.dtype == bool:
            raise InputError(f"{places[wrong.argmax()]} is no position: they are whole numbers from 0")
        order = np.argsort(places, kind="stable")
        places = places[order].astype(np.int64)
        values = values[order]
        if (repeated := places[1:] == places[:-1]).any():
            raise InputError(f"the position {places[repeated.argmax()]} is given twice")
        self.positions: Array = places[values != 0]
        self.symbols: Array = values[values != 0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SparseVector):
            return NotImplemented
        return np.array_equal(self.positions, other.positions) and np.array_equal(self.symbols, other.symbols)

    def __repr__(self) -> str:
        return f"SparseVector({self.positions.tolist()}, {self.symbols.tolist()})"


class SparseMatrix(Protocol):
    def tocsr(self) -> Any: ...


# One vector or many. Bytes, text and integers are packed codes.
VectorLike = ArrayLike | SparseVector | SparseMatrix | Sequence[ArrayLike | SparseVector]


class VectorBatch(Protocol):
    """Vectors of the right length. Symbols are checked as rows are taken, so that a mapped file can stream."""

    def __len__(self) -> int: ...

    @property
    def row_size(self) -> int:
        """Return about how many numbers a row has in memory."""

    def dense(self, first: int, end: int, alphabet: int) -> Array: ...

    def entries(self, first: int, end: int, alphabet: int) -> Entries: ...


class _DenseTable:
    def __init__(self, array: Array, what: str) -> None:
        self.array = array
        self._what = what
        self.row_size = array.shape[1]

    def __len__(self) -> int:
        return len(self.array)

    def dense(self, first: int, end: int, alphabet: int) -> Array:
        if alphabet == ANY_BYTE and self.array.dtype == np.uint8:
            return np.ascontiguousarray(self.array[first:end])
        return as_symbols(self.array[first:end], alphabet, self._what, first)

    def entries(self, first: int, end: int, alphabet: int) -> Entries:
        table = self.dense(first, end, alphabet)
        rows, positions = np.nonzero(table)
        return Entries(offsets_of(np.bincount(rows, minlength=len(table))), positions, table[rows, positions])


class SparseTable:
    """A matrix in scipy's CSR layout. Its structure is validated at once, and its entries as they are read."""

    def __init__(self, entries: tuple[Array, Array, Array], length: int, what: str) -> None:
        self.offsets, self.positions, self.symbols = entries
        self.length = length
        self._what = what
        if (
            any(part.ndim != 1 for part in entries)
            or {self.offsets.dtype.kind, self.positions.dtype.kind} - {"i", "u"}
            or self.offsets[:1].tolist() != [0]
            or (self.offsets[1:] < self.offsets[:-1]).any()
            or not self.offsets[-1] <= len(self.positions) == len(self.symbols)
        ):
            raise InputError(f"{what}: the parts of the sparse matrix do not fit together")
        self.row_size = len(self.positions) // max(len(self), 1) + 1

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, rows: slice) -> "SparseTable":
        offsets = self.offsets[rows.start : rows.stop + 1]
        span = slice(offsets[0], offsets[-1])
        return SparseTable((offsets - offsets[0], self.positions[span], self.symbols[span]), self.length, self._what)

    def _rows(self, first: int, end: int, alphabet: int) -> tuple[int, Array, Array, Array]:
        offsets = self.offsets[first : end + 1].astype(np.int64)
        rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        span = slice(offsets[0], offsets[-1])
        positions = self.positions[span].astype(np.int64)
        symbols = self.symbols[span]
        if (wrong := (positions < 0) | (positions >= self.length)).any():
            at = wrong.argmax()
            raise InputError(
                f"{self._what}, row {first + rows[at]}: the position {positions[at]} is outside the length "
                f"{self.length}"
            )
        if (np.diff(keys := rows << 32 | positions) <= 0).any():
            order = np.argsort(keys)
            positions, symbols = positions[order], symbols[order]
            if (repeated := np.diff(keys[order]) == 0).any():
                at = repeated.argmax()
                raise InputError(f"{self._what}, row {first + rows[at]}: the position {positions[at]} is given twice")
        symbols = as_symbols(symbols, alphabet, self._what, lambda at: (first + rows[at], positions[at]))
        return len(offsets) - 1, rows[symbols != 0], positions[symbols != 0], symbols[symbols != 0]

    def dense(self, first: int, end: int, alphabet: int) -> Array:
        count, rows, positions, symbols = self._rows(first, end, alphabet)
        table = np.zeros((count, self.length), np.uint8)
        table[rows, positions] = symbols
        return table

    def entries(self, first: int, end: int, alphabet: int) -> Entries:
        count, rows, positions, symbols = self._rows(first, end, alphabet)
        return Entries(offsets_of(np.bincount(rows, minlength=count)), positions, symbols)


def to_batch(vectors: Any, length: int, what: str) -> VectorBatch:
    """Wrap one vector or many, in any form that the public interface accepts."""
    if type(vectors) is np.ndarray and vectors.shape == (length,):
        return _DenseTable(numeric(vectors, what)[None], what)
    if isinstance(vectors, SparseVector):
        vectors = [vectors]
    if isinstance(vectors, list | tuple) and any(isinstance(vector, SparseVector) for vector in vectors):
        if not all(isinstance(vector, SparseVector) for vector in vectors):
            raise InputError(f"{what} must be all SparseVectors, or none")
        offsets = offsets_of([len(vector.positions) for vector in vectors])
        positions, symbols = (np.concatenate([getattr(v, name) for v in vectors]) for name in SparseVector.__slots__)
        return SparseTable((offsets, positions, symbols), length, what)
    if isinstance(vectors, SparseTable):
        require_length((len(vectors), vectors.length), length, what)
        return vectors
    if hasattr(vectors, "tocsr"):
        require_length(vectors.shape, length, what)
        matrix = vectors.reshape(-1, length).tocsr()
        return SparseTable((matrix.indptr, matrix.indices, matrix.data), length, what)
    array = numeric(vectors, what)
    if array.shape != (0,):
        require_length(array.shape, length, what)
    return _DenseTable(array.reshape(-1, length), what)


def to_packed_batch(vectors: object, width: int, what: str) -> VectorBatch:
    """Packed bits count as symbols of a byte."""
    return _DenseTable(codes.array_of(vectors, width, what), what)


def require_length(shape: tuple[int, ...], length: int, what: str, *, of_bits: bool = True) -> None:
    if len(shape) not in (1, 2):
        raise InputError(f"{what} must be one vector or a table with a vector in each row, not of shape {shape}")
    if shape[-1] != length:
        advice = (
            "; packed bits need a database that was made with packed=True"
            if of_bits and 8 * shape[-1] == length
            else ""
        )
        raise InputError(f"{what}: found the length {shape[-1]}, and the database has the length {length}{advice}")

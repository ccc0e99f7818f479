"""Vectors as callers give them, and the checks that they pass: packed codes, symbols and floats."""

import re
from collections.abc import Iterable, Sequence, Sized
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np
from numpy.typing import ArrayLike

from dshdb.base import limits
from dshdb.base.arrays import Array, offsets_of, require_unmasked
from dshdb.base.errors import InputError
from dshdb.index.floats.state import FLOAT32_RANGE
from dshdb.theory.symbols import as_bytes, as_symbols, numeric

_BYTES = (bytes, bytearray, memoryview)
_HEX = re.compile(r"\s*(?:0[xX])?([0-9a-fA-F]+)\s*")


def from_hex(text: str, width: int) -> bytes | None:
    """Decode hexadecimal text. Return None unless it has exactly `width` bytes."""
    digits = _HEX.fullmatch(text)
    return bytes.fromhex(digits[1]) if digits and len(digits[1]) == 2 * width else None


def _one(code: object, width: int, place: str) -> bytes:
    if isinstance(code, str):
        if (content := from_hex(code, width)) is None:
            raise InputError(f"{place}: {code[:40]!r} is not {2 * width} hexadecimal digits, for {8 * width} bits")
        return content
    if not isinstance(code, _BYTES):
        raise InputError(f"{place} is a {type(code).__name__}, among codes that are bytes or text")
    if len(content := bytes(code)) != width:
        raise InputError(f"{place} has {len(content)} bytes, and the database has {width}, for {8 * width} bits")
    return content


def _joined(codes: Iterable[object], width: int, what: str) -> Array:
    content = b"".join(_one(code, width, f"{what}, row {row}") for row, code in enumerate(codes))
    return np.frombuffer(content, np.uint8).reshape(-1, width)


def _are_words(codes: Array, width: int) -> bool:
    """Return whether the codes are big-endian words of several bytes. Numbers under 256 in a code's shape are bytes."""
    if codes.dtype.kind != "u" or codes.itemsize == 1 or (codes.shape[-1:] == (width,) and codes.max(initial=0) < 256):
        return False
    words = width / codes.itemsize
    return (codes.ndim <= 1 and words == 1) or (codes.ndim in (1, 2) and codes.shape[-1] == words)


def are_hashes(numbers: Array) -> bool:
    """Tell whether a flat array of integers as wide as a code has a code in each, and not the bytes of one."""
    return numbers.ndim == 1 and (
        len(numbers) != numbers.itemsize or _as_integers(numbers, numbers.itemsize) is not None
    )


def _as_integers(codes: object, width: int) -> list[int] | None:
    """Return the codes if each is one integer. A flat list of small numbers is the bytes of one code instead."""
    if isinstance(codes, np.ndarray) and codes.ndim <= 1 and codes.dtype.kind in "iu" and codes.itemsize == width:
        codes = codes.tolist()
    items: Any = codes if isinstance(codes, list | tuple) else [codes]
    if not items or not all(isinstance(item, int | np.integer) and not isinstance(item, bool) for item in items):
        return None
    numbers = list(map(int, items))
    are_small = min(numbers) >= -128 and max(numbers) < 256
    is_mistyped_code = len(numbers) == width > 1 and min(numbers) >= -(1 << 15) and max(numbers) < 1 << 16
    return None if (are_small and len(numbers) > 1) or is_mistyped_code else numbers


def _from_integers(numbers: list[int], width: int, what: str) -> Array:
    """A negative number is the code's two's complement, as a database's column of signed integers holds it."""
    bits = 8 * width
    for row, number in enumerate(numbers):
        if not -(1 << bits - 1) <= number < 1 << bits:
            raise InputError(f"{what}, row {row}: the integer {number} does not fit in the {bits} bits of a code")
        if number < 0 and width > 8:
            raise InputError(f"{what}, row {row}: a code of {bits} bits cannot be a negative integer")
    content = b"".join((number % (1 << bits)).to_bytes(width) for number in numbers)
    return np.frombuffer(content, np.uint8).reshape(-1, width)


def array_of(codes: object, width: int, what: str) -> Array:
    """Convert one code or many to a uint8 array with a row of `width` bytes for each."""
    if type(codes) is np.ndarray and codes.shape == (width,) and codes.dtype == np.uint8:
        return codes[None]
    if isinstance(codes, (str, *_BYTES)):
        return _joined([codes], width, what)
    if hasattr(codes, "to_numpy"):
        codes = codes.to_numpy()
    if isinstance(codes, np.ndarray) and codes.dtype.kind in "SV" and codes.itemsize == width:
        return np.ascontiguousarray(codes).view(np.uint8).reshape(-1, width)  # as items, they lose their last zeros
    if isinstance(codes, np.ndarray) and codes.dtype.kind in "SUOT" and codes.ndim <= 1:
        codes = (np.char.decode(codes, "latin-1") if codes.dtype.kind == "S" else codes).reshape(-1).tolist()
    if isinstance(codes, list | tuple) and any(isinstance(code, (str, *_BYTES)) for code in codes):
        return _joined(codes, width, what)
    if isinstance(codes, np.ndarray | np.generic) and _are_words(np.asarray(codes), width):
        return np.asarray(codes).astype(f">u{codes.itemsize}").reshape(-1).view(np.uint8).reshape(-1, width)
    if width > 1 and (numbers := _as_integers(codes, width)) is not None:
        return _from_integers(numbers, width, what)
    array = as_bytes(codes, what)
    if array.shape != (0,) and (array.ndim not in (1, 2) or array.shape[-1] != width):
        advice = "; pack bits with np.packbits(bits, axis=-1)" if array.shape[-1:] == (8 * width,) else ""
        raise InputError(
            f"{what}: found the shape {array.shape}, and a code of this database has {width} bytes, for {8 * width} "
            f"bits{advice}"
        )
    return array.reshape(-1, width)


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
VectorLike = ArrayLike | SparseVector | SparseMatrix | Sequence[Any]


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
    return _DenseTable(array_of(vectors, width, what), what)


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


# Of a vector's largest value. Below that, float16 has under eight bits left.
RANGES = {"float16": (2.0**-17, 65504.0), "float32": FLOAT32_RANGE}
_SINGLE = np.dtype(np.float32)


def _to_numbers(vectors: Any, length: int, what: str) -> Array:
    """Return one vector or many as an array. Among rows that differ in length, name the first that is wrong."""
    if type(vectors) is np.ndarray and vectors.dtype is _SINGLE:
        return vectors
    if hasattr(vectors, "tocsr"):
        raise InputError(
            f"{what} are a sparse matrix, and this database holds dense floats; convert it with .toarray()"
        )
    if hasattr(vectors, "detach"):  # a tensor of PyTorch, which may lie on a GPU or be of a type that numpy lacks
        vectors = vectors.detach().cpu().float()
    try:
        return numeric(vectors, what)
    except InputError:
        require_unmasked(vectors, what)
        if isinstance(vectors, list) and {float, type(None)} <= set(map(type, vectors)) <= {int, float, type(None)}:
            raise InputError(f"{what}, position {vectors.index(None)}: None is not a number") from None
        for row, vector in enumerate(vectors if isinstance(vectors, Iterable) and not isinstance(vectors, str) else ()):
            if vector is None or (isinstance(vector, Sized) and not isinstance(vector, str) and len(vector) != length):
                found = "no vector" if vector is None else f"the length {len(vector)}"
                raise InputError(
                    f"{what}, row {row}: found {found}, and the database has the length {length}"
                ) from None
        raise


class FloatTable:
    """Floats, whose rows are checked as they are taken."""

    __slots__ = ("_array", "_nonzero", "_precision", "_what")

    def __init__(self, vectors: object, length: int, what: str, precision: str, nonzero: bool) -> None:
        array = _to_numbers(vectors, length, what)
        if array.shape not in ((length,), (0,)):
            require_length(array.shape, length, f"{what}, row 0" if array.ndim == 2 else what, of_bits=False)
        self._array = array.reshape(-1, length)
        self._what = what
        self._precision = precision
        self._nonzero = nonzero

    def __len__(self) -> int:
        return len(self._array)

    @property
    def chunk(self) -> int:
        return max(1, CHUNK_BYTES // (4 * self._array.shape[1]))

    def require_length(self, length: int) -> None:
        """A restore may have changed the database's since these were taken."""
        if self._array.shape[1] != length:
            require_length(self._array.shape, length, self._what, of_bits=False)

    def encode(self, codec: Any, first: int, end: int) -> tuple[Array]:
        """Return queries for the kernel, which checks their values."""
        self.require_length(codec.length)
        given = self._array[first:end]
        if given.dtype is _SINGLE:
            return (np.ascontiguousarray(given),)
        try:
            with np.errstate(over="raise", under="raise"):
                return (given.astype(_SINGLE, order="C"),)
        except FloatingPointError:
            return (self.take(first, end),)

    def list_vectors(self) -> Iterable[Array]:
        return self._array

    def check(self, codec: object, first: int, end: int) -> None:
        self.take(first, end)

    def take(self, first: int, end: int) -> Array:
        """Return a contiguous array in the table's precision."""
        given = self._array[first:end]
        if given.dtype.kind != "f" or given.dtype == np.float16:
            given = given.astype(np.float32)
        largest = np.maximum(given.max(1), -given.min(1)).astype(np.float64)
        least, most = RANGES[self._precision]
        fits = (largest <= most) & ((largest >= least) | ((largest == 0) & (not self._nonzero)))
        if not fits.all():
            self._refuse(first + int(fits.argmin()))
        with np.errstate(under="ignore"):
            return np.ascontiguousarray(given, self._precision)

    def _refuse(self, row: int) -> NoReturn:
        vector = self._array[row].astype(np.float64)
        place, position = f"{self._what}, row {row}", int(np.abs(vector).argmax())
        least, most = RANGES[self._precision]
        advice = "scale the vectors" + (', or use precision="float32"' if self._precision == "float16" else "")
        if not np.isfinite(vector).all():
            position = int(np.isfinite(vector).argmin())
            raise InputError(f"{place}, position {position}: {vector[position]} is not a finite number")
        if not vector.any():
            raise InputError(f"{place}: the vector is all zeros, so it has no cosine with any other")
        if abs(vector[position]) > most:
            raise InputError(
                f"{place}, position {position}: {vector[position]:g} does not fit {self._precision}, which takes "
                f"values up to {most:g} here; {advice}"
            )
        raise InputError(
            f"{place}: all values are under {least:.1e}, which is too small for {self._precision}; {advice}"
        )

    def entries(self, first: int, end: int, alphabet: int) -> NoReturn:
        raise InputError(f"{self._what} are floats, and no symbols")

"""Float vectors as callers give them, and the checks that they pass before any kernel sees them."""

from collections.abc import Iterable, Sized
from typing import Any, NoReturn

import numpy as np

from dshdb.base.arrays import Array, require_unmasked
from dshdb.base.errors import InputError
from dshdb.index.floats.state import FLOAT32_RANGE
from dshdb.theory.symbols import numeric
from dshdb.vectors.tables import CHUNK_BYTES, require_length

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
    require_unmasked(vectors, what)
    try:
        return numeric(vectors, what)
    except InputError:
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

    def encode(self, codec: object, first: int, end: int) -> tuple[Array]:
        """Return queries for the kernel, which checks their values."""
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

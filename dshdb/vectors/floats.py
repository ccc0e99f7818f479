"""Float vectors as callers give them, and the checks that they pass before any kernel sees them."""

from collections.abc import Iterable, Sized
from typing import Any, NoReturn

import numpy as np

from dshdb.base.arrays import Array, require_unmasked
from dshdb.base.errors import InputError
from dshdb.theory.symbols import numeric

# The range of a vector's largest value. Below it, float16 has under eight bits left. Beyond those of float32, the
# squares that the kernels sum would overflow or vanish.
RANGES = {"float16": (2.0**-17, 65504.0), "float32": (1e-15, 1e15)}


def array_of(vectors: Any, length: int, what: str) -> Array:
    """Return one vector or many as an array. Among rows that differ in length, name the first that is wrong."""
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
    """A `VectorBatch` of floats, whose rows are checked as they are taken."""

    def __init__(self, array: Array, what: str, precision: str, *, nonzero: bool) -> None:
        self._array = array
        self._what = what
        self._precision = precision
        self._nonzero = nonzero
        self.row_size = 4 * array.shape[1]

    def __len__(self) -> int:
        return len(self._array)

    def dense(self, first: int, end: int, alphabet: int) -> Array:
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

"""Records of numbers and addresses, which is how kernels get their arguments.

A call with one record costs a fraction of a call with twenty arrays, and a table of records lets one call search
all segments.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dshdb.arrays import Array

Record = Any  # one element of a structured array, as a kernel sees it


def layout(integers: str, reals: str = "") -> np.dtype[Any]:
    """A record type of int64 fields, which hold numbers or addresses, and float64 fields."""
    return np.dtype([(name, "i8") for name in integers.split()] + [(name, "f8") for name in reals.split()], align=True)


def address(array: Array) -> int:
    if not array.flags.c_contiguous:
        raise AssertionError("a kernel would misread an array that is not contiguous")
    return int(array.__array_interface__["data"][0])


def aligned(count: int, dtype: Any) -> Array:
    """Zeros that start on a cache line."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.asarray(raw[-address(raw) % 64 :][:size].view(dtype))


def padded(table: Array) -> Array:
    """A table with 256 symbols on its last axis, so that no damaged byte can index past it."""
    whole = np.zeros((*table.shape[:-1], 256), table.dtype)
    whole[..., : table.shape[-1]] = table
    return whole


def frozen(array: Array) -> Array:
    """A read-only view. Numba compiles again for each mix of read-only and writable arguments."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class Struct:
    """A record. An array given for a field becomes its address, and is kept alive; None becomes 0."""

    def __init__(self, dtype: np.dtype[Any], **fields: Any) -> None:
        self.fields = fields
        self.context: Any = None  # whatever else its maker keeps with it
        names = dtype.names or ()
        if unknown := fields.keys() - names:
            raise AssertionError(f"no such fields: {unknown}")
        values = (fields.get(name) for name in names)
        self.array = np.array([tuple(address(v) if isinstance(v, np.ndarray) else v or 0 for v in values)], dtype)

    def replace(self, **fields: Any) -> "Struct":
        changed = Struct(self.array.dtype, **(self.fields | fields))
        changed.context = self.context
        return changed


def table_of(structs: Sequence[Struct], dtype: np.dtype[Any]) -> Array:
    """The records side by side. The structs must outlive the table."""
    return np.frombuffer(b"".join(struct.array.tobytes() for struct in structs), dtype)

"""Array types that all layers share."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dshdb.base.errors import InputError

Array = NDArray[Any]

# For functions in which tiny probabilities round to 0, whatever the application has told numpy to do about that.
ignoring_underflow = np.errstate(under="ignore")


def require_unmasked(values: object, what: str) -> None:
    """Converting a masked array, or a list of them, would bring its hidden values back."""
    if "numpy.ma" not in sys.modules:  # so there is no masked array
        return
    is_rows = isinstance(values, list | tuple) and bool(values) and isinstance(values[0], np.ndarray | list | tuple)
    rows: Any = values if is_rows else (values,)
    if any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows):
        raise InputError(f"{what} must not have masked values")


def offsets_of(sizes: Array | Sequence[int]) -> Array:
    """Return where each item starts if items of these sizes are laid end to end, and where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def list_bits(bitmap: Array) -> Array:
    """Return the places of the bits that are set, lowest bit first, with only a glance at the bytes that have none."""
    (used,) = (bitmap != 0).nonzero()
    (places,) = np.unpackbits(bitmap[used], bitorder="little").view(bool).nonzero()
    return np.asarray(used[places >> 3] << 3 | places & 7)


def joined(arrays: Sequence[Array]) -> Array:
    """Concatenate structured arrays as raw bytes, since numpy would copy them field by field. One is not copied."""
    if len(arrays) == 1:
        return arrays[0]
    return np.concatenate([array.view(np.uint8) for array in arrays]).view(arrays[0].dtype)


@dataclass(frozen=True, slots=True)
class Ragged:
    """Byte strings laid end to end: all of one `width`, or delimited by `offsets`, which start at 0."""

    data: Array
    offsets: Array | None = None
    width: int = 0

    @staticmethod
    def of(items: Sequence[bytes], width: int = 0) -> "Ragged":
        if width:
            return Ragged(np.frombuffer(b"".join(items), np.uint8), None, width)
        sizes = np.fromiter(map(len, items), np.int64, len(items))
        return Ragged(np.frombuffer(b"".join(items), np.uint8), offsets_of(sizes))

    @staticmethod
    def of_table(table: Array) -> "Ragged":
        """Make one item of each row of a contiguous two-dimensional array."""
        return Ragged(table.reshape(-1).view(np.uint8), None, table.shape[1] * table.itemsize)

    @staticmethod
    def join(parts: Sequence["Ragged"]) -> "Ragged":
        if len(parts) == 1:
            return parts[0]
        data = np.concatenate([part.data for part in parts])
        if parts[0].offsets is None:
            return Ragged(data, None, parts[0].width)
        return Ragged(data, offsets_of(np.concatenate([part.sizes() for part in parts])))

    def __len__(self) -> int:
        return len(self.data) // self.width if self.offsets is None else len(self.offsets) - 1

    def start(self, item: int) -> int:
        return item * self.width if self.offsets is None else self.offsets.item(item)

    def __getitem__(self, item: int) -> bytes:
        return self.data[self.start(item) : self.start(item + 1)].tobytes()

    def sizes(self) -> Array:
        return np.full(len(self), self.width) if self.offsets is None else np.diff(self.offsets)

    def tolist(self) -> list[bytes]:
        data = self.data.tobytes()
        bounds = range(0, len(data) + 1, self.width) if self.offsets is None else self.offsets.tolist()
        return [data[start:end] for start, end in pairwise(bounds)]

    def bounds(self, items: Array) -> tuple[Array, Array]:
        if self.offsets is None:
            return items * self.width, (items + 1) * self.width
        return self.offsets[items], self.offsets[items + 1]

    def some(self, items: Array) -> list[bytes]:
        return self.between(*self.bounds(items))

    def between(self, starts: Array, ends: Array) -> list[bytes]:
        data = self.data.data
        return [data[start:end].tobytes() for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]

    def take(self, items: Array) -> "Ragged":
        """Return a copy of these items, in this order."""
        if self.offsets is None:
            return Ragged.of_table(self.data.reshape(-1, self.width).take(items, 0))
        return Ragged.of(self.some(items))

    def slice(self, first: int, end: int) -> "Ragged":
        """Return a view of the items from `first` up to `end`."""
        end = min(end, len(self))
        offsets = None if self.offsets is None else self.offsets[first : end + 1] - self.offsets[first]
        return Ragged(self.data[self.start(first) : self.start(end)], offsets, self.width)

    def keep(self, mask: Array) -> "Ragged":
        """Return a copy of the items for which `mask` is true."""
        if self.offsets is None:
            return Ragged.of_table(self.data.reshape(-1, self.width)[mask])
        sizes = self.sizes()
        return Ragged(self.data[np.repeat(mask, sizes)], offsets_of(sizes[mask]))

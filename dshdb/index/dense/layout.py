"""How dense vectors and bands lie in memory."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.jit.structs import aligned

BOUNDED_SYMBOLS = 16  # a byte shuffle looks up so many


class Packing(NamedTuple):
    """Up to four symbols are packed as one or two bit planes of 64-bit words, and more as a byte each.

    Positions are shuffled first, because neighbours in real data are alike and a signature is 64 in a row.
    """

    shuffle: Array  # int32: the caller's position of each packed one
    symbols: int
    by_bytes: bool = False  # callers hold packed bits, whose bytes are shuffled whole

    @property
    def length(self) -> int:
        return len(self.shuffle) * (8 if self.by_bytes else 1)

    @property
    def words(self) -> int:
        return -(-self.length // 64)

    @property
    def planes(self) -> int:
        return planes_for(self.symbols)

    @property
    def width(self) -> int:
        return width_for(self.symbols, self.length)

    def symbols_of(self, records: Array) -> Array:
        """Unpack records into symbols, in the shuffled order."""
        table = records.reshape(-1, self.width)
        if self.planes:
            bits = np.unpackbits(table, axis=1, bitorder="little").reshape(len(table), self.planes, 64 * self.words)
            table = bits[:, 0] if self.planes == 1 else bits[:, 0] | bits[:, 1] << 1
        return table[:, : self.length]

    def unpack(self, records: Array) -> Array:
        """Unpack records into vectors as callers hold them."""
        table = records.reshape(-1, self.width) if self.by_bytes else self.symbols_of(records)
        return np.asarray(table.take(np.argsort(self.shuffle), axis=1))


def planes_for(symbols: int) -> int:
    return 1 if symbols <= 2 else 2 if symbols <= 4 else 0


def width_for(symbols: int, length: int) -> int:
    return 8 * -(-length // 64) * planes_for(symbols) or length


def turn(records: Ragged) -> Array:
    """Copy one bit plane as [group of eight rows, word, row], with zeros up to a multiple of 32 rows."""
    words, whole = records.data.view(np.int64).reshape(len(records), -1), len(records) // 8
    turned = aligned(-(-len(words) // 32) * 32 * words.shape[1], np.int64).reshape(-1, words.shape[1], 8)
    turned[:whole] = words[: 8 * whole].reshape(whole, 8, words.shape[1]).swapaxes(1, 2)
    turned[whole : whole + 1, :, : len(words) % 8] = words[8 * whole :].T
    return turned


def band_size(rows: int, buckets: int) -> int:
    """Return a band's size in bytes: a signature and a row for each posting, and where each bucket starts. The padding
    lets a kernel read eight signatures at a time."""
    return 12 * rows + 4 * (buckets + 1) + 64

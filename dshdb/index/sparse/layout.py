"""The sparse engine's contract, and how its rows and lists lie in memory.

A row is entries sorted by an integer position, each with a symbol and perhaps two values, an optional anchor
position, and an opaque payload. Entries match in two channels: directly by position, or by their offset from the
anchor. A query entry names a window (`reach`), and a weight for each channel. Plain sparse vectors use one channel
and windows of width zero; spectra use it all.

A record is: uint32 count, uint32 anchor (0: none), the uint32 positions, the float32 values of each kind, the uint8
symbols, padding to 8 bytes, and the payload.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, joined, offsets_of
from dshdb.jit.structs import Struct

# Channels, as bits.
FRAGMENTS, LOSSES = 1, 2
# Measures: a pair of entries weighs what the tables say, or a function of their first or their second values.
BY_TABLE, BY_ENTROPY, BY_COSINE = range(3)

VALUES = 2  # of an entry, if it has any
KEY_ORIGIN = 1 << 32  # added to offsets, which can be negative


class Entry(Struct):
    position: int
    reach: int
    symbol: int
    direct: int  # its own weight in that channel
    offset: int
    share: float  # its first value
    unit: float  # its second


class Head(Struct):
    """A row or a query."""

    first: int  # of its entries
    count: int
    precursor: int
    near: int  # how close two anchors must be to count as evidence
    window: int  # unless it is -1, only rows whose anchor is this close are searched
    channels: int
    variant: int  # picks one of the searcher's filters
    point: float  # its tags, if the search compares them
    kind: float
    after: int  # the rows before this one are left out, as a join needs


class Details(Struct):
    """What follows a query's hits, for each of them, when rows have values."""

    entropy: int  # in fixed point
    product: int  # likewise
    matched: int
    precursor: int  # the query's less the row's; IMPOSSIBLE if either has none


ENTROPY, COSINE, MATCHED, PRECURSOR, DETAILS = range(5)  # the places of those fields, and their number


class Vectors(NamedTuple):
    """Rows or queries: an array of Heads, and one of the Entries that they name."""

    heads: Array
    entries: Array

    def take(self, chosen: Array | list[int]) -> "Vectors":
        return Vectors(self.heads[chosen], self.entries)

    @staticmethod
    def join(parts: Sequence["Vectors"]) -> "Vectors":
        heads = joined([part.heads for part in parts])
        firsts = offsets_of([len(part.entries) for part in parts])[:-1]
        heads["first"] += np.repeat(firsts, [len(part.heads) for part in parts])
        return Vectors(heads, joined([part.entries for part in parts]))


class Scoring(NamedTuple):
    """A score by table, in fixed point: constant + Σ row terms + Σ query terms + Σ pair weights + anchor.

    A pair's weight is its cell of `pair`, plus the query entry's weight for the channel.
    Vetoes add up in the same way, apart from the score, and any that remain make the pair impossible.
    """

    constant: int
    row: Array  # [stored symbol]
    query: Array  # [query symbol]
    pair: Array  # [query symbol, stored symbol]
    partner: Array  # [query symbol, stored symbol]: the chance of each in a true pair; symbol 0 is no match
    vetoes: tuple[Array, Array, Array] | None = None  # for row, query and pair
    precursor: int = 0
    optional: bool = False  # a pair that would weigh less than nothing counts as unmatched


class SparseSchema(NamedTuple):
    """What the rows of one database have."""

    values: int = 0  # 0 or 2. With values come anchors, the offset channel and details of each hit.
    cell: int = 1  # positions that share a posting list


def entries_of(record: bytes) -> tuple[Array, Array]:
    """The positions and symbols of a record without values."""
    count = int.from_bytes(record[:4], "little")
    return np.frombuffer(record, "<u4", count, 8), np.frombuffer(record, "u1", count, 8 + 4 * count)


def counts_at(data: Array, starts: Array) -> Array:
    """The numbers of entries of the records that start at these bytes."""
    return np.asarray(data.view("<u4")[starts >> 2], np.int64)


def precursors_at(data: Array, starts: Array) -> Array:
    return np.asarray(data.view("<u4")[(starts >> 2) + 1], np.int64)


def payload_offsets(counts: Array, values: int) -> Array:
    return np.asarray((8 + counts * (5 + 4 * values) + 7) & -8)


def payload_of(record: bytes, values: int) -> bytes:
    return record[(8 + int.from_bytes(record[:4], "little") * (5 + 4 * values) + 7) & -8 :]

"""The sparse engine's contract, and how its rows and lists lie in memory.

A row has entries (peaks) sorted by an integer position (m/z), an optional precursor, and an opaque payload. An entry
has a symbol (intensity class) and perhaps two values. Entries match in two channels: as fragments, by position, or as
neutral losses, by their distance from the precursor. A query entry has a tolerance (`reach`), and a weight for each
channel. Plain sparse vectors use only the first channel, with no tolerance.

A record is: uint32 count, uint32 precursor (0: none), the uint32 positions, the float32 values of each kind, the uint8
symbols, padding to 8 bytes, and the payload.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, joined, offsets_of
from dshdb.index.engine import Rows
from dshdb.jit.kernels import inlined
from dshdb.jit.lanes import as_f32, as_u32
from dshdb.jit.structs import F32, U8, U32, Struct

# Channels, as bits.
FRAGMENTS, LOSSES = 1, 2
# Measures: the model's likelihood ratio from its tables, entropy similarity, and cosine.
BY_TABLE, BY_ENTROPY, BY_COSINE = range(3)

VALUES = 2  # an entry has this many, or none
KEY_ORIGIN = 1 << 32  # added to the keys of neutral losses, which can be negative


class Entry(Struct):
    position: int
    reach: int
    symbol: int
    direct: int  # its own weight as a fragment; `offset` is that as a neutral loss
    offset: int
    share: float  # its intensity for the entropy similarity; those of a spectrum sum to 1
    unit: float  # its intensity for the cosine; those of a spectrum have the norm 1


class Head(Struct):
    """The header of a row or a query."""

    first: int  # the index of its first entry
    count: int
    precursor: int
    near: int  # the tolerance within which two precursors agree, which adds to the score
    window: int  # the tolerance of the precursor filter; -1 if there is no such filter
    channels: int
    variant: int  # picks one of the searcher's filters
    point: float  # its tags, if the search compares them
    kind: float
    after: int  # the rows before this one are left out, as a join needs


class Details(Struct):
    """The similarities of one hit. They follow a query's hits in the output, when rows have values."""

    entropy: int  # the entropy similarity, in fixed point
    product: int  # the cosine, in fixed point
    matched: int
    precursor: int  # the query's less the row's; IMPOSSIBLE if either has none


DETAILS = Details.dtype.itemsize // 8


class Vectors(NamedTuple):
    """Rows or queries: an array of Heads, and one of the Entries that they name."""

    heads: Array
    entries: Array

    def take(self, chosen: Array | list[int]) -> "Vectors":
        return Vectors(self.heads[chosen], self.entries)

    @staticmethod
    def join(parts: Sequence["Vectors"]) -> "Vectors":
        if len(parts) == 1:
            return parts[0]
        heads = joined([part.heads for part in parts])
        firsts = offsets_of([len(part.entries) for part in parts])[:-1]
        heads["first"] += np.repeat(firsts, [len(part.heads) for part in parts])
        return Vectors(heads, joined([part.entries for part in parts]))


class Scoring(NamedTuple):
    """A score by table, in fixed point: constant + Σ row terms + Σ query terms + Σ pair weights + precursor bonus.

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
    optional: bool = False  # whether a pair of negative weight counts as unmatched


class SparseSchema(NamedTuple):
    """The layout that all rows of one database share."""

    values: int = 0  # 0 or 2. With values come precursors, neutral losses and details of each hit.
    cell: int = 1  # positions that share a posting list


def entries_of(record: bytes) -> tuple[Array, Array]:
    """Return the positions and symbols of a record without values."""
    count = int.from_bytes(record[:4], "little")
    return np.frombuffer(record, "<u4", count, 8), np.frombuffer(record, "u1", count, 8 + 4 * count)


def counts_at(data: Array, starts: Array) -> Array:
    """Return the number of entries of each record that starts at one of these byte offsets."""
    return np.asarray(data.view("<u4")[starts >> 2], np.int64)


def precursors_at(data: Array, starts: Array) -> Array:
    return np.asarray(data.view("<u4")[(starts >> 2) + 1], np.int64)


def payload_offsets(counts: Array, values: int) -> Array:
    return np.asarray((8 + counts * (5 + 4 * values) + 7) & -8)


def payload_of(record: bytes, values: int) -> bytes:
    return record[(8 + int.from_bytes(record[:4], "little") * (5 + 4 * values) + 7) & -8 :]


class RecordView(NamedTuple):
    precursor: int
    positions: U32
    values: F32  # [kind, entry]
    symbols: U8


@inlined
def record_of(rows: Rows, row: int) -> U8:
    return rows.records[rows.offsets[row] : rows.offsets[row + 1]]


@inlined
def stored_at(rows: Rows, values: int, row: int) -> RecordView:
    """Return a view of a row. Damage cannot make its entries reach past its record."""
    record = record_of(rows, row)
    words = as_u32(record)
    count = words[0] if 8 + words[0] * (5 + 4 * values) <= len(record) else 0
    end = 2 + count * (1 + values)
    return RecordView(words[1], words[2 : 2 + count], as_f32(words[2 + count : end]), record[4 * end : 4 * end + count])


@inlined
def share_of(stored: RecordView, at: int) -> float:
    return stored.values[at]


@inlined
def unit_of(stored: RecordView, at: int) -> float:
    return stored.values[len(stored.positions) + at]


@inlined
def mass_of(measure: int, entry: Entry) -> float:
    """Return a query entry's part of its spectrum. The parts add up to 1."""
    return entry.share if measure == BY_ENTROPY else entry.unit * entry.unit


@inlined
def level_of(value: float) -> int:
    """Quantise a value from 0 to 1, rounding up to a byte on a square-root scale."""
    return min(int(255 * math.sqrt(value)) + 1, 255) if 0 <= value <= 1 else 255

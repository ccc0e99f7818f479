"""What the kernels of the joins work with."""

from dshdb.index.engine import Rows
from dshdb.jit.structs import F32, I32, I64, Struct

# A posting of an overlap is a cell, a row and a level, from the highest bits down.
LEVEL_BITS = 16
ROW_BITS = 27
CELLS = 1 << 20  # positions wrap around after so many
FULL_LEVEL = 1 << 15


class PairBuffer(Struct):
    """An output buffer for pairs of rows."""

    first: I64
    second: I64


class Overlap(Struct):
    """Rows whose weights have the norm 1, and how their entries may match."""

    rows: Rows
    by_share: bool  # whether a weight is the root of an entry's `share`, and not its `unit`
    channels: int
    cell: int
    reach: float  # the tolerance, in positions
    relative_reach: float


class Lists(Struct):
    postings: I64  # sorted, after a first of -1
    ends: I64  # [cell + 1]: the place of its last posting


class Accumulator(Struct):
    sums: I32  # [row]
    costs: F32  # [entry]: the postings that it would read, over its squared weight


class Banding(Struct):
    """LSH bands. A pair collides in a band if it agrees under the band's mask, and differs little in its signature."""

    words: I32  # [band]: the word to which its mask applies
    masks: I64
    signature_words: I32
    most_differences: int


class BitWeights(Struct):
    """A score is the constant, plus a weight for each bit that is set in the row, in the query, and in both."""

    constant: int
    stored: int
    query: int
    both: int

"""What the kernels of the joins work with."""

from dshdb.index.engine import Rows
from dshdb.jit.structs import F32, I32, I64, Struct

# A posting of an overlap is a cell, a row and a level, from the highest bits down.
LEVEL_BITS = 16
ROW_BITS = 27
CELLS = 1 << 20  # positions wrap around after so many
FULL_LEVEL = 1 << 15


class PairBuffer(Struct):
    """Room for pairs of rows."""

    first: I64
    second: I64


class Overlap(Struct):
    """Rows whose weights have the length 1, and how their entries may match."""

    rows: Rows
    by_share: bool  # a weight is the root of an entry's first value, and not its second
    channels: int
    cell: int
    reach: float  # in positions
    relative_reach: float


class Lists(Struct):
    postings: I64  # sorted, after a first of -1
    ends: I64  # [cell + 1]: the place of its last posting


class Accumulator(Struct):
    sums: I32  # [row]
    costs: F32  # [entry]: the postings that it would read


class Banding(Struct):
    """Bands of bits. A pair meets in a band if it agrees under its mask, and differs little in its signature."""

    words: I32  # [band]: that the mask is for
    masks: I64
    signature_words: I32
    most_differences: int


class BitWeights(Struct):
    """A score is the constant, plus a weight for each one of the row, of the query, and of both."""

    constant: int
    stored: int
    query: int
    both: int

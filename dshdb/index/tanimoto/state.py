"""What the Tanimoto kernels work with.

The rows are sorted by their bit counts, and cut into tiles. A tile has a slice for each bit: the bitmap of its rows
that have the bit. A query reads only the slices of its own bits, so a sparse fingerprint skips nearly all of the index.
"""

from dshdb.index.engine import Rows
from dshdb.jit.structs import I32, I64, U32, Span, Struct, absent

GROUP_ROWS = 512  # whose bits fill a vector
TILE_GROUPS = 4
TILE_ROWS = TILE_GROUPS * GROUP_ROWS
PLANES = 18  # bits of a counter, for the longest fingerprint


class SliceSlab(Struct):
    words: I64  # [tile, bit, word]


class SlicedSegment(Struct):
    rows: Rows
    slabs: Span[SliceSlab] = absent()  # empty if the rows are to be scanned
    slab_tiles: int = 0
    places: U32 = absent()  # the rows, by bit count
    counts: I32 = absent()  # [group]: the least and the greatest bit count of its rows
    chosen: I32 = absent()  # the allowed rows, if they are few


class TanimotoContext(Struct):
    bits: I32  # of the query
    planes: I64  # [bit of a counter, word]

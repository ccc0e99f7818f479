"""What the float kernels work with: the space, a segment's index, and scratch space."""

import numpy as np

from dshdb.index.engine import Rows
from dshdb.jit.structs import F32, F64, I32, I64, U8, U32, Span, Struct, absent

COSINE, DOT, EUCLIDEAN = range(3)
# Of a vector's largest value. Beyond it, the squares that the kernels sum would overflow or vanish.
FLOAT32_RANGE = float(np.float32(1e-15)), float(np.float32(1e15))
BLOCK = 16  # rows whose codes are scanned together, one to a float lane
CENTROID_GROUP = 64  # the centroids are padded to a multiple of this
TOGETHER = 4  # vectors that share a pass over the centroids
TILE = 16  # queries that share a pass over the rows of an exact search
WAITING_BLOCKS = 512  # whose candidates can wait to be scored
BATCH = 1024  # rows that are scored together, at most
FAR = 1e38  # the squared distance of padding
# If the cells around a query have under this part of the share of rows that a filter keeps overall, the filter has
# emptied the neighbourhood. The calibration says nothing about that, so all cells are read.
SPARSEST = 0.5
REACH_TERMS = 3  # the reach when the k-th hit is the limit; when a threshold is; and the usual distance of a k-th hit


class Space(Struct):
    """What all the vectors of a database have in common."""

    metric: int
    length: int
    stored: int  # the length of a record, which is padded to whole lanes
    rotated: int  # the length after the rotation, a multiple of 32
    halves: bool  # whether records are float16
    signs: F32  # see `rotation`
    stages: int


class Centroids(Struct):
    """The centroids of the cells, rotated and less the segment's mean, as int8 with a scale for each."""

    count: int = 0
    mean: F32 = absent()  # of the rotated rows
    values: U8 = absent()  # [16 centroids, 4 dimensions, centroid, dimension]
    biases: I32 = absent()  # [centroid]: takes the offset of a vector's bytes out of their product
    scales: F32 = absent()  # [centroid]
    squares: F32 = absent()  # [centroid]: its squared length


class FloatSlab(Struct):
    content: U8


class FloatSegment(Struct):
    rows: Rows
    centroids: Centroids
    slabs: Span[FloatSlab] = absent()  # of blocks: see `codes`
    slab_shift: int = 0  # from a block to its slab
    starts: U32 = absent()  # [cell]: its first block, and the end
    places: U32 = absent()  # [block, lane]: a row, or 2^32 - 1 for padding
    sizes: I32 = absent()  # [cell]: its codes
    code_count: int = 0
    # For the dot product, every row counts as having the greatest length, by one more dimension in which queries are 0.
    lifts: F32 = absent()  # [cell]: the mean square of that dimension
    greatest: float = 0.0  # squared length of a row
    usual: float = 0.0  # length of a row, to which a query is scaled
    # The rest depends on the filter and the options.
    reaches: F64 = absent()  # [⌈log2 k⌉, REACH_TERMS]: see `calibration`; empty for an exact search
    # [block]: a bit for each allowed row and bit 16, once a search has worked that out; empty if all rows are allowed
    allowed: I32 = absent()
    chosen: I32 = absent()  # the allowed rows, if they are few enough to score them all


class Encoded(Struct):
    """Up to TILE vectors on their way to the centroids."""

    spare: F32  # for the rotation
    centred: F32  # [vector, dimension]: rotated, and less the mean
    rounded: U8  # [vector, dimension]: the same in steps, plus 64
    steps: F32  # [vector]
    squares: F32  # [vector]: the squared length of `centred`
    distances: F32  # [vector, centroid]: squared


class WaitingCodes(Struct):
    """Blocks with codes that may beat the k-th hit."""

    estimates: F32  # [block, lane]; FAR if it is no candidate
    bounds: F32  # [block, lane]: the distance is hardly below this
    blocks: I32
    size: int = 0


class Sweep(Struct):
    """The state of one query's search of one segment. Distances are squared."""

    tables: U8  # [32 dimensions, low or high half of a byte, byte, 4 signs]: their product with the query, in steps
    ring: I32  # the cells to read next
    seen: I64  # a bit for each row that has been scored, since it may lie in two cells
    batch: I32  # rows that are being scored
    candidates: WaitingCodes
    step: float = 0.0  # of the tables
    centre: float = 0.0  # the sum of the tables' entries that stands for a product of 0
    scale: float = 0.0  # of the query, for the dot product
    limit: float = 0.0  # the distance of the k-th hit


class FloatContext(Struct):
    """All that the search needs besides segments and queries. There is one for each searcher and thread."""

    space: Space
    spreads: float  # how many standard errors below its estimate a row's distance may be
    patterns: F32  # [dimension of four, 4 signs]: 1 or -1
    queries: F32  # [query of the tile, dimension], padded as records are
    squares: F64  # [query]: its squared length
    alike: I32  # [query]: for the dot product, the cell that it would have as a row
    encoded: Encoded
    sweep: Sweep


class CodeSource(Struct):
    """What the codes of a segment are made from."""

    space: Space
    rows: Rows
    centroids: Centroids
    plain: U8  # [centroid, dimension]: the centroids as int8, plus 128
    starts: I64  # [cell]: its first block
    places: U32
    greatest: float

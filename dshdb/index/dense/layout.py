"""How dense vectors and bands lie in memory, and what the dense kernels work with."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index.engine import Rows
from dshdb.jit.structs import F32, F64, I16, I32, I64, U8, U32, Span, Struct, absent, aligned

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


QUEUE = 128  # buckets that wait to be read
SURVIVORS = 1024
STACK = 4096
SEEN_ROWS = 4096
PRIORITY_UNIT = 256  # priorities are in fixed point, with this many steps to a nat
STEPS = 14  # a centroid's weights run from 0 to this
RUN = 16  # weights that add up within a byte
BLOCK = 128  # centroids that are measured together
SHORTLIST = 2048  # rows of cells that wait to be scored
RINGS = 32  # the cells within the radius are sorted into so many rings by distance
NEVER = 1 << 40  # the penalty of a class that cannot occur


class Packer(Struct):
    """How vectors become records."""

    length: int
    words: int
    planes: int  # 0 for a byte a symbol
    shuffle: I32  # the caller's position of each packed one
    sides: U8  # [stored symbol]: its bit in a signature
    by_bytes: bool  # vectors come as packed bits, and `shuffle` moves whole bytes


class Hashing(Struct):
    """How a segment's rows fall into buckets."""

    depth: int = 0
    key_mask: int = 0
    class_count: int = 0
    classes: U8 = absent()  # [stored symbol]
    positions: I32 = absent()  # [band, level]
    multipliers: I64 = absent()  # [level]
    signature_words: I32 = absent()  # [band]
    kappa: float = 0.0  # see theory.capped


class Band(Struct):
    """One LSH table: the postings of all rows, sorted by bucket."""

    signatures: I64  # with eight more, so that they can be read eight at a time
    rows: U32
    starts: U32  # [bucket], and the end


class Walk(Struct):
    """The probe order. For each query symbol, it has the likeliest class of stored symbols, and the others by the
    priority that they give up."""

    best: I64 = absent()  # [query symbol]
    priority: I64 = absent()  # [query symbol]
    stay: F32 = absent()  # [query symbol, noise level]: the chance of the best class
    other: I64 = absent()  # [query symbol, rank]: a class less the best
    penalty: I64 = absent()  # [query symbol, rank]
    ratio: F32 = absent()  # [query symbol, rank, noise level]: its chance over that of the best


class Centres(Struct):
    """The centroids of the IVF cells: see `ivf.centroids`."""

    count: int = 0
    weights: U8 = absent()  # [block, position, centroid]
    pivots: I64 = absent()  # [pivot, word]
    bases: I16 = absent()  # [pivot, centroid]: their distance


class Slab(Struct):
    """Rows in the order of their cells."""

    words: I64  # [group of eight rows, word, row]


class Cells(Struct):
    centres: Centres
    starts: U32 = absent()  # [cell]: its first place, and the end
    rows: U32 = absent()  # [place]
    slabs: Span[Slab] = absent()
    slab_shift: int = 0  # from a group to its slab
    familiar: int = 0  # the largest k-th distance for which the radii calibrated on rows hold


class DenseSegment(Struct):
    rows: Rows
    hashing: Hashing
    walk: Walk
    cells: Cells
    reach: F64 = absent()  # [⌈log2 k⌉, if strange, if by threshold]: see `ivf.early_stop`; -1 if a scan is faster
    bands: Span[Band] = absent()
    chosen: I32 = absent()  # the allowed rows, if they are few
    forest_cost: float = 0.0
    turned: I64 = absent()  # [group of eight rows, word, row]: a copy of a small segment of bits, ready for a scan


class DenseWeights(Struct):
    """With bit planes, `weights` and `vetoes` are [query symbol, term]: see `scoring`. With bytes, `weights` is
    [query symbol, stored symbol]."""

    symbols: int  # the size of the query alphabet
    constant: int
    weights: I64
    vetoes: I64 = absent()
    has_vetoes: bool = False
    flip: int = 0  # for bits: what a mismatch costs at least, if none costs much more
    # For at most 16 stored symbols in bytes: see `fast_scan`.
    best: I64 = absent()  # [query symbol]: its highest weight
    losses: U8 = absent()  # [query symbol, stored symbol]: how many whole units a weight is below that
    unit: int = 0


class Noise(Struct):
    """The noise levels, and the test that a signature must pass at each."""

    expected: F32  # [query symbol, level]: the mean weight
    prior: F32  # [level]
    preferred: U8  # [query symbol]: a side
    strong: U8  # [query symbol]
    strong_shift: int
    limits: I64  # [level, number of strong positions]
    has_floor: bool  # whether rows below the lowest level may be missed


class DenseParams(Struct):
    route: int
    allowed_miss: float
    scan_cost: float
    score_cost: float
    batch_cost: float
    cell_cost: float


class Slot(Struct):
    """A query's score and vetoes against a row of zeros."""

    score: int
    vetoes: int
    best: int  # the most that any row could score; only for bits, and for a scan that bounds by bytes


class Tile(Struct):
    """Queries that are searched together, so that a scan reads each row once for all of them."""

    slots: Span[Slot]
    symbols: U8  # [query, position]: shuffled, and padded to whole words
    masks: I64  # [query, symbol, word]: its positions; padded, so that they can be read eight words at a time
    mask_size: int  # for one query
    tables: U8  # [query, position, stored symbol]: its losses, in the order of the columns


class Node(Struct):
    """A bucket whose children are still to be visited."""

    key: int
    paid: int  # the priority that it gives up
    first_open: int  # its children differ from it at this open level or a later one


class Queued(Struct):
    """A queued bucket, and once it is located, the range of its postings."""

    band: int
    first: int  # the bucket's key, until it is located
    end: int


class Survivor(Struct):
    """A posting whose signature passed."""

    posting: int  # its band, shifted by 32 bits, plus its place
    test: int  # its cost, shifted by 8 bits, plus the number of strong positions


class Probe(Struct):
    """The state of one query's multi-probe search of one segment."""

    signatures: I64  # [word]: the preferred sides; then the strong positions
    levels: F32  # [level]: its score
    miss: F32  # [level]: the chance that such a row has been missed so far
    covered: F32  # [band, level]: the chance that it is in a bucket that was taken
    base: I64  # [band]: the priority of its best bucket
    taken: I64  # [band]: how much of that the buckets taken give up at most
    untaken: I64  # [band]: the priority of the best bucket not taken
    open: I64  # levels with another class in reach, shifted by 8 bits, plus the query's symbol
    stack: Span[Node]
    stack_mass: F32  # [node, level]
    queue: Span[Queued]
    survivors: Span[Survivor]
    costs: I64  # of eight signatures
    candidates: I32  # rows to score
    seen: U8  # a bit for each row that was scored
    seen_rows: I32
    queued: int = 0
    survivor_count: int = 0
    seen_count: int = 0
    best_test: int = 0
    promising: int = 0  # the survivor with the best test, or -1
    level: int = 0  # the highest that every row above the threshold reaches; -1 if that is below the floor
    work: float = 0.0
    most_work: float = 0.0
    trial_work: float = 0.0  # after so much, a search goes on only if it is likely to end within `most_work`


class Ruler(Struct):
    """Scratch space for the distances from a code to all centroids."""

    places: I32  # offsets of the weights to sum
    distances: I16  # [centroid]


class Shortlist(Struct):
    """The state of one query's IVF search of one segment. A loss is the Hamming distance, with more for each mismatch
    of the kind that the model weighs more."""

    ruler: Ruler
    near: I32  # the cells within the radius
    ordered: I32  # the same, ring by ring
    rings: I32  # where each starts
    counts: I32  # [loss]: of the rows found
    found: I64  # a loss, shifted by 32 bits, plus a place
    losses: I64  # of eight rows
    candidates: I32
    seen: I64  # a bit for each row that has been met, since it may lie in two cells
    size: int = 0  # of `found`
    kth: int = 0  # the loss of the k-th best row so far, or the most that the threshold allows
    nearer: int = 0  # rows with a smaller loss
    farthest: int = 0
    nearest_left_out: int = 0  # the least loss of a row that a filter or a deletion kept from the list
    limit: int = 0  # the highest loss that may still be a hit
    extra: int = 0  # of a heavier mismatch, in 65,536ths
    flip: int = 0  # turns the query's bits into those at which a mismatch is heavier


class BitColumns(Struct):
    """64 rows, transposed for a scan."""

    words: I64  # [group of eight rows, term, word, row]
    group_size: int
    scores: I64  # [row]: for a query of all zeros; then for the current one


class DenseContext(Struct):
    """All that a dense kernel needs besides segments and queries. There is one for each searcher and thread."""

    packer: Packer
    weights: DenseWeights
    noise: Noise
    choices: DenseParams
    tile: Tile
    probe: Probe
    shortlist: Shortlist
    columns: BitColumns

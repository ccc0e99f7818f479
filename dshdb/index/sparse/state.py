"""What the sparse kernels work with: segments, the model's tables, the options, and scratch space."""

from dshdb.index.engine import Rows
from dshdb.jit.structs import F32, I32, I64, U8, U32, Span, Struct, absent

BLOCK_ROWS = 1 << 17  # their sums stay in the second-level cache
CHUNK_ROWS = 256
MOST_LISTS = 1 << 15  # a query that needs more is answered by a scan
TOUCHED = 1 << 13  # fewer sums are cleared one by one
CANDIDATES = 96
BINS = 64
SIEVE = 8192  # slots; with 20 entries on each side, one row in ten shares a slot by accident
GUIDE = 1024  # stretches of positions in the guide to a query's windows


# Segments


class Channel(Struct):
    """Posting lists. A list's key is cell × tiers + tier: stored symbols of like strength share a tier."""

    keys: I64  # sorted
    starts: U32  # [list], and the end
    postings: U32  # row << 8 | symbol, sorted by row within a list
    levels: U8  # [kind of value, posting]: rounded up to a byte


class SparseSegment(Struct):
    rows: Rows
    channels: Span[Channel] = absent()  # none if it is only scanned
    tiers: int = 0
    tier_of: U8 = absent()  # [stored symbol]
    precursors: I64 = absent()  # sorted: anchor << 24 | row
    row_terms: F32 = absent()  # [row]: its own term of the score by table
    bias: F32 = absent()  # [row]: its own term in this search, -inf if it is not allowed; padded to whole chunks
    top_bias: float = 0.0
    bias_size: float = 0.0  # the largest, without its sign
    narrow: bool = False  # whether a filter allows few of its rows
    # The postings number the rows that they list. After thinning, those are not all.
    listed: int = 0
    listed_bias: F32 = absent()
    members: I32 = absent()  # [number]: its row, if they differ


# Tables, which follow from the model. They have 256 symbols on their last axis.


class Terms(Struct):
    """What a score, or a count of vetoes, adds up."""

    row: I64 = absent()  # [stored symbol]
    query: I64 = absent()  # [query symbol]
    pair: I64 = absent()  # [query symbol, stored symbol]


class Tables(Struct):
    """A `Scoring`."""

    values: int
    cell: int
    symbols: int  # of rows
    constant: int
    weights: Terms
    vetoes: Terms
    precursor: int
    optional: bool
    best_pair: I64  # [query symbol]
    partner: F32  # [query symbol, stored symbol]
    odds: F32  # [query symbol]: of a match, in a true pair
    gains: F32  # [query symbol]: the mean weight of one
    stray: float  # the mean row term of a matched entry


# Options


class SparseParams(Struct):
    measure: int
    route: int
    allowed_miss: float
    doubt: float  # a factor on the odds of a match
    bounds: F32  # [query code, stored code]: the most that a pair weighs in this measure; codes are symbols or levels
    heaviest: float
    floor_terms: F32  # [query symbol]: its part of the match floor
    floor_constant: float
    grouped: bool
    reach: float
    same_kind: bool
    least_pairs: int


# Scratch space


class Window(Struct):
    first: int
    last: int


class Pair(Struct):
    """Two entries that match, by their places in the query and in the row."""

    query: int
    stored: int
    channel: int


class Matcher(Struct):
    windows: Span[Window]  # [query entry], and one that lies beyond all positions
    guide: I32  # [stretch of positions]: the first window that does not end before it
    pairs: Span[Pair]
    weights: I64  # [pair], while they are sorted
    used: U8  # two flags for each place: on the query's side and on the row's
    guide_shift: int = 0


class Sieve(Struct):
    """Positions wrap around a small table, in stretches of about the widest reach. Each slot has the top weight of
    the windows that touch it, rounded up to a byte."""

    slots: U8
    shift: int = 0
    unit: int = 0


class List(Struct):
    """One that the query reads."""

    postings: U32
    codes: U8  # [posting]: its level, if the measure is by value
    next: int  # the first posting not yet read
    bounds: F32  # [stored code]
    offset: float  # the query entry's own weight
    group: int


class Group(Struct):
    """The lists of one query entry and tier."""

    length: int
    skipped: bool


class Gathered(Struct):
    lists: Span[List]
    groups: Span[Group]
    active: I32  # lists that are being read
    count: int = 0  # of lists


class Planner(Struct):
    group_tops: F32  # the most that a posting of each group can add
    order: I32  # of the groups: long, light ones first
    entry_tops: F32  # the most that each entry's skipped groups can add
    distribution: F32  # of the unread weight


class Sums(Struct):
    """Bounds of the scores of a block of rows."""

    rows: F32
    touched: I32  # rows whose sums have changed
    hot: U8  # [chunk]: whether a sum in it is high
    chunks: I32  # the first row of each hot chunk
    tops: F32  # and its highest bound
    margin: float = 0.0  # for their rounding


class Scratch(Struct):
    matcher: Matcher
    sieve: Sieve
    gathered: Gathered
    planner: Planner
    sums: Sums
    candidates: I32  # rows to score
    query_score: int = 0  # the query's own terms
    query_vetoes: int = 0


class SparseContext(Struct):
    """One for each searcher and thread."""

    tables: Tables
    choices: SparseParams
    scratch: Scratch

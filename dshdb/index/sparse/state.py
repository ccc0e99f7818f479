"""What the sparse kernels work with: segments, the model's tables, the options, and scratch space."""

from dshdb.index.engine import Rows
from dshdb.jit.structs import F32, I32, I64, U8, U32, Span, Struct, absent

BLOCK_ROWS = 1 << 17  # their sums stay in the second-level cache
CHUNK_ROWS = 256
MOST_LISTS = 1 << 15  # a query that needs more is answered by a scan
MOST_PLANNED = 2048  # groups; a query with more skips no lists
TOUCHED = 1 << 13  # up to so many changed sums are cleared one by one
CANDIDATES = 96
BINS = 64
SIEVE = 8192  # slots; with 20 entries on each side, one row in ten shares a slot by accident
GUIDE = 1024  # stretches of positions in the guide to a query's windows


# Segments


class Channel(Struct):
    """The posting lists of fragments or of neutral losses. A list's key is its m/z bin × tiers + its impact tier."""

    keys: I64  # sorted
    starts: U32  # [list], and the end
    postings: U32  # row << 8 | symbol, sorted by row within a list
    levels: U8  # [kind of value, posting]: rounded up to a byte


class SparseSegment(Struct):
    rows: Rows
    channels: Span[Channel] = absent()  # empty if the segment has no index
    tiers: int = 0
    tier_of: U8 = absent()  # [stored symbol]
    precursors: I64 = absent()  # sorted: precursor << 24 | row
    row_terms: F32 = absent()  # [row]: its own term of the likelihood score
    bias: F32 = absent()  # [row]: its own term in this search, -inf if it is not allowed; padded to whole chunks
    top_bias: float = 0.0
    bias_size: float = 0.0  # the largest absolute bias
    narrow: bool = False  # whether a filter allows few of its rows
    # Postings hold the numbers of the `listed` rows. In filtered postings, those are only the allowed rows.
    listed: int = 0
    listed_bias: F32 = absent()
    members: I32 = absent()  # [number]: its row, if they differ


# Tables, which follow from the model. They have 256 symbols on their last axis.


class Terms(Struct):
    """The terms that add up to a score, or to a count of vetoes."""

    row: I64 = absent()  # [stored symbol]
    query: I64 = absent()  # [query symbol]
    pair: I64 = absent()  # [query symbol, stored symbol]


class Tables(Struct):
    """A `Scoring`, laid out for the kernels."""

    values: int
    cell: int
    symbols: int  # the size of the stored alphabet
    constant: int
    weights: Terms
    vetoes: Terms
    precursor: int
    optional: bool
    best_pair: I64  # [query symbol]
    partner: F32  # [query symbol, stored symbol]
    odds: F32  # [query symbol]: the odds of a match, in a true pair
    gains: F32  # [query symbol]: the mean weight of a match
    stray: float  # the mean row term of a matched entry


# Options


class SparseParams(Struct):
    measure: int
    route: int
    allowed_miss: float
    doubt: float  # (1 + epsilon)², a factor on the odds of a match
    bounds: F32  # [query code, stored code]: the most that a pair weighs in this measure; codes are symbols or levels
    least_masses: F32  # [stored level]: the least part of its spectrum that an entry has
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
    """The prefilter's hash table. Positions wrap around it, in bins about as wide as the largest tolerance. Each slot
    holds the top weight of the windows that touch it, rounded up to a byte."""

    slots: U8
    shift: int = 0
    unit: int = 0


class List(Struct):
    """A cursor on a posting list that the query reads."""

    postings: U32
    codes: U8  # [posting]: its quantised intensity, for entropy and cosine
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
    count: int = 0  # the number of lists


class Planner(Struct):
    group_tops: F32  # the most that a posting of each group can add
    order: I32  # of the groups: long, light ones first
    entry_tops: F32  # the most that each entry's skipped groups can add
    distribution: F32  # of the unread weight
    charged: F32  # [query entry, stored level]: the bounds of a plan for entropy or cosine


class Sums(Struct):
    """The accumulators of a block of rows, which become upper bounds on their scores."""

    rows: F32
    touched: I32  # rows whose sums have changed
    hot: U8  # [chunk]: whether a sum in it is high
    chunks: I32  # the first row of each hot chunk
    tops: F32  # the highest bound in each hot chunk
    margin: float = 0.0  # allows for rounding in float32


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
    """All that a sparse kernel needs besides segments and queries. There is one for each searcher and thread."""

    tables: Tables
    choices: SparseParams
    scratch: Scratch

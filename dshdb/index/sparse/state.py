"""What the sparse kernels work with: tables made from a scoring, segments, and scratch space."""

import functools

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.index.engine import Options, Rows
from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, Scoring, SparseSchema
from dshdb.jit.structs import F32, I32, I64, U8, U32, Span, Struct, absent, aligned, pad
from dshdb.theory.weights import SCALE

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
    row_terms: F32 = absent()  # [row]: its own term of the likelihood score, or -inf; padded to whole chunks
    # A row's bias is that term in a search by the likelihood, and otherwise 0.
    top_bias: float = 0.0
    bias_size: float = 0.0  # the largest absolute bias
    narrow: bool = False  # whether a filter allows few of its rows
    # Postings hold the numbers of the `listed` rows. In filtered postings, those are only the allowed rows.
    listed: int = 0
    listed_terms: F32 = absent()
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


_HEAVIEST_OWN_WEIGHT = 30  # entries' own weights are logarithms of rates


def _terms(row: Array, query: Array, pair: Array) -> Terms:
    return Terms(row=pad(row), query=pad(query), pair=pad(pair))


def build_tables(form: SparseSchema, scoring: Scoring) -> Tables:
    matched = scoring.partner[:, 1:]
    chance = np.clip(matched.sum(1), 1e-9, 1 - 1e-6)
    return Tables(
        values=form.values,
        cell=form.cell,
        symbols=len(scoring.row),
        constant=scoring.constant,
        weights=_terms(scoring.row, scoring.query, scoring.pair),
        vetoes=_terms(*scoring.vetoes) if scoring.vetoes else Terms(),
        precursor=scoring.precursor,
        optional=scoring.optional,
        best_pair=pad(scoring.pair[:, 1:].max(1)),
        partner=pad(scoring.partner).astype(np.float32),
        odds=(chance / (1 - chance)).astype(np.float32),
        gains=((matched * (scoring.pair + scoring.row)[:, 1:]).sum(1) / chance / SCALE).astype(np.float32),
        stray=min((matched * scoring.row[1:]).sum() / max(matched.sum(), 1e-300) / SCALE, 0),
    )


@functools.cache
def _value_bounds(measure: int) -> Array:
    """Return bounds [query level, stored level]. Both measures rise with both values, so a level's top bounds it."""
    stored = (np.maximum(np.arange(256), 1) / 255) ** 2
    query = stored[:, None]
    if measure == BY_ENTROPY:
        bounds = (query * np.log2(1 + stored / query) + stored * np.log2(1 + query / stored)) / 2
    else:
        bounds = query * stored
    return np.asarray(bounds * 1.0001 + 1e-9, np.float32)


@functools.cache
def _least_masses(measure: int) -> Array:
    values = (np.maximum(np.arange(256) - 1, 0) / 255) ** 2
    return np.asarray((values if measure == BY_ENTROPY else values**2) * 0.9999, np.float32)


def build_params(scoring: Scoring, options: Options, floor_terms: Array, floor_constant: float) -> SparseParams:
    by_table = options.measure == BY_TABLE
    return SparseParams(
        measure=options.measure,
        route=options.route,
        allowed_miss=options.miss,
        doubt=(1 + options.epsilon) ** 2,
        bounds=pad(scoring.pair / SCALE).astype(np.float32) if by_table else _value_bounds(options.measure),
        least_masses=_least_masses(options.measure),
        heaviest=np.abs(scoring.pair).max() / SCALE + _HEAVIEST_OWN_WEIGHT if by_table else 1.0,
        floor_terms=floor_terms.astype(np.float32),
        floor_constant=floor_constant,
        grouped=options.grouped,
        reach=options.reach,
        same_kind=options.same_kind,
        least_pairs=options.least_pairs,
    )


def new_matcher() -> Matcher:
    """Allocate a matcher for the largest query. Only the pages that a query uses are ever touched."""
    return Matcher(
        windows=np.empty(limits.SPARSE_ENTRIES + 1, Window.dtype),
        guide=np.empty(GUIDE + 16, np.int32),
        pairs=np.empty(limits.SPARSE_ENTRIES + 1, Pair.dtype),
        weights=np.empty(1 << 16, np.int64),
        used=np.zeros(1 << 16, np.uint8),
    )


def new_scratch() -> Scratch:
    chunks = BLOCK_ROWS // CHUNK_ROWS
    return Scratch(
        matcher=new_matcher(),
        sieve=Sieve(slots=np.empty(SIEVE, np.uint8)),
        gathered=Gathered(
            lists=np.empty(MOST_LISTS, List.dtype),
            groups=np.empty(MOST_LISTS, Group.dtype),
            active=np.empty(MOST_LISTS, np.int32),
        ),
        planner=Planner(
            group_tops=np.empty(MOST_LISTS, np.float32),
            order=np.empty(MOST_LISTS, np.int32),
            entry_tops=np.empty(MOST_LISTS, np.float32),
            distribution=aligned(4 * BINS, np.float32),
            charged=np.empty(256 * MOST_PLANNED, np.float32),
        ),
        sums=Sums(
            rows=aligned(BLOCK_ROWS, np.float32),
            touched=np.empty(TOUCHED, np.int32),
            hot=np.zeros(chunks, np.uint8),
            chunks=np.empty(chunks, np.int32),
            tops=np.empty(chunks + 16, np.float32),
        ),
        candidates=np.empty(CANDIDATES, np.int32),
    )

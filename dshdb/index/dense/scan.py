"""The flat scan: scoring all the rows of a segment, 64 at a time.

Bit planes are first transposed into columns: each word of eight rows side by side, in the lanes of one vector. Short
rows then fill a vector, and no count needs a sum across lanes. All the queries of a tile share the columns.
"""

from dshdb.index.dense import scoring
from dshdb.index.dense.indexer import record_of, used_bits
from dshdb.index.dense.popcount import any_negative, count_differences, mark_negative
from dshdb.index.dense.scoring import DenseQuery, Outputs
from dshdb.index.dense.state import DenseContext, DenseSegment
from dshdb.index.engine import Rows
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import (
    Words,
    as_i64,
    at_most,
    counts_by_word,
    higher_bits,
    load,
    load_rest,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    smaller,
    store,
    zip_high,
    zip_low,
)
from dshdb.jit.structs import I64

Square = tuple[Words, Words, Words, Words, Words, Words, Words, Words]

_AHEAD = 8192  # bytes that are prefetched ahead of the rows being transposed; half as many are a third slower
_SHARED, _OWN = 0, 64  # where the columns' scores start: for a query of all zeros, and for the current one


@inlined
def _terms(setup: DenseContext) -> int:
    """Return the number of terms: 1 for one bit plane, and 3 for two (low, high and both), as in `scoring`."""
    return setup.packer.planes * 3 // 2


@inlined
def _column(setup: DenseContext, group: int, term: int) -> I64:
    """Return one term's words for a group of eight rows."""
    return setup.columns.words[group * setup.columns.group_size + 8 * setup.packer.words * term :]


@inlined
def _zipped(square: Square) -> Square:
    """Interleave the halves of a square. Three rounds of this transpose it."""
    a, b, c, d, e, f, g, h = square
    return (
        zip_low(a, e),
        zip_high(a, e),
        zip_low(b, f),
        zip_high(b, f),
        zip_low(c, g),
        zip_high(c, g),
        zip_low(d, h),
        zip_high(d, h),
    )


@inlined
def _words(rows: Rows, row: int, word: int) -> Words:
    record = record_of(rows, min(row, rows.count - 1))
    prefetch(record, 8 * word + _AHEAD)
    return load_rest(as_i64(record), word)


@inlined
def _turn(rows: Rows, row: int, columns: I64) -> None:
    for word in range(0, rows.width >> 3, 8):
        square = (
            _words(rows, row, word),
            _words(rows, row + 1, word),
            _words(rows, row + 2, word),
            _words(rows, row + 3, word),
            _words(rows, row + 4, word),
            _words(rows, row + 5, word),
            _words(rows, row + 6, word),
            _words(rows, row + 7, word),
        )
        for at, column in enumerate(_zipped(_zipped(_zipped(square)))):
            store(columns, 8 * (word + at), column)


@step
def _make_columns(setup: DenseContext, rows: Rows, first: int, wanted: int) -> None:
    for group in range(8):
        if not (wanted >> 8 * group) & 255:
            continue
        _turn(rows, first + 8 * group, _column(setup, group, 0))
        for at in range(0, 8 * setup.packer.words * (setup.packer.planes - 1), 8):
            store(_column(setup, group, 2), at, load(_column(setup, group, 0), at) & load(_column(setup, group, 1), at))
        if counts_by_word() and setup.weights.flip:
            continue
        scores = repeat(0)
        for term in range(_terms(setup)):
            column = _column(setup, group, term)
            ones = repeat(0)
            for word in range(setup.packer.words):
                ones = ones + popcount(load(column, 8 * word))
            scores = scores + ones * setup.weights.weights[1 + term]
        store(setup.columns.scores, _SHARED + 8 * group, scores)


@inlined
def _add_term(setup: DenseContext, before: int, term: int, mask: I64, weight: int) -> None:
    """Add a weighted term to the scores of 64 rows. Four groups at a time share each word of the mask."""
    scores, size = setup.columns.scores, setup.columns.group_size
    for lane in range(0, 64, 32):
        column = _column(setup, lane >> 3, term)
        a = b = c = d = repeat(0)
        for word in range(setup.packer.words):
            bits = repeat(mask[word])
            a = a + popcount(load(column, 8 * word) & bits)
            b = b + popcount(load(column, 8 * word + size) & bits)
            c = c + popcount(load(column, 8 * word + 2 * size) & bits)
            d = d + popcount(load(column, 8 * word + 3 * size) & bits)
        for at, count in enumerate((a, b, c, d)):
            store(scores, _OWN + lane + 8 * at, load(scores, before + lane + 8 * at) + count * weight)


@inlined
def _reaching(setup: DenseContext, query: DenseQuery) -> int:
    """Return a bit for each row that reaches the threshold if it has no veto."""
    weights = setup.weights.weights
    place = _SHARED
    for symbol in range(1, setup.weights.symbols):
        for term in range(_terms(setup)):
            weight = weights[4 * symbol + 1 + term] - weights[1 + term]
            if weight:
                _add_term(setup, place, term, scoring.mask_of(setup, query, symbol), weight)
                place = _OWN
    threshold = repeat(query.leaders.tally.threshold)
    reaching = 0
    for lane in range(0, 64, 8):
        reaching |= at_most(threshold, load(setup.columns.scores, place + lane) + query.slot.score) << lane
    return reaching


@inlined
def _most_flips(setup: DenseContext, query: DenseQuery) -> int:
    most = (float(query.slot.best) - query.leaders.tally.threshold) / setup.weights.flip + 1e-3
    return int(max(min(most, setup.packer.length), -1))


@inlined
def _near(setup: DenseContext, query: DenseQuery) -> int:
    """Return a bit for each row that may reach the threshold, for codes whose mismatches all cost about the same."""
    code = scoring.mask_of(setup, query, 1)[: setup.packer.words]
    most = _most_flips(setup, query)
    near = 0
    for group in range(8):
        distances = count_differences(_column(setup, group, 0), code, -most - 1, 0)
        if any_negative(distances):
            near |= mark_negative(distances) << 8 * group
    return near


@inlined
def wanted_from(rows: Rows, first: int) -> int:
    """Return a bit for each of 64 rows that exists and is allowed."""
    return used_bits(rows.count, first >> 6) & (rows.allowed[first >> 6] if len(rows.allowed) else -1)


@step
def score_rows(setup: DenseContext, rows: Rows, query: DenseQuery, first: int, wanted: int) -> None:
    while wanted:
        scoring.consider(setup, rows, query, first + lowest_bit(wanted))
        wanted = higher_bits(wanted)


@step
def scan_chosen(setup: DenseContext, segment: DenseSegment, outputs: Outputs, queries: int) -> None:
    for first in range(0, len(segment.chosen), 64):
        chosen = segment.chosen[first : min(first + 64, len(segment.chosen))]
        left = queries
        while left:
            scoring.consider_rows(setup, segment.rows, scoring.query_at(setup, outputs, lowest_bit(left)), chosen)
            left = higher_bits(left)


@inlined
def _scan_turned_by_word(setup: DenseContext, segment: DenseSegment, query: DenseQuery, code: I64) -> None:
    rows, most = segment.rows, _most_flips(setup, query)
    for first in range(0, rows.count, 8):
        distances = count_differences(segment.turned[first * len(code) :], code, -most - 1, 0)
        if any_negative(distances):
            near = mark_negative(distances)
            score_rows(setup, rows, query, first, near & wanted_from(rows, first & ~63) >> (first & 63))
            most = _most_flips(setup, query)


@step
def scan_turned(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> None:
    """Scan the copy of a small segment, for codes whose mismatches all cost about the same."""
    rows, code = segment.rows, scoring.mask_of(setup, query, 1)[: setup.packer.words]
    if counts_by_word():
        _scan_turned_by_word(setup, segment, query, code)
        return
    size, most = 8 * len(code), _most_flips(setup, query)
    for first in range(0, rows.count, 32):
        groups = segment.turned[first * len(code) :]
        a = b = c = d = repeat(0)
        for word in range(len(code)):
            bits = repeat(code[word])
            a = a + popcount(load(groups, 8 * word) ^ bits)
            b = b + popcount(load(groups, 8 * word + size) ^ bits)
            c = c + popcount(load(groups, 8 * word + 2 * size) ^ bits)
            d = d + popcount(load(groups, 8 * word + 3 * size) ^ bits)
        if at_most(smaller(smaller(a, b), smaller(c, d)), most):
            near = at_most(a, most) | at_most(b, most) << 8 | at_most(c, most) << 16 | at_most(d, most) << 24
            score_rows(setup, rows, query, first, near & wanted_from(rows, first & ~63) >> (first & 32))
            most = _most_flips(setup, query)


@step
def scan(setup: DenseContext, segment: DenseSegment, outputs: Outputs, queries: int) -> None:
    """Scan a segment for those of a tile's queries that have a bit in `queries`, reading each row once."""
    rows = segment.rows
    for first in range(0, rows.count, 64):
        wanted = wanted_from(rows, first)
        if setup.packer.planes:
            _make_columns(setup, rows, first, wanted)
        left = queries if wanted else 0
        while left:
            query = scoring.query_at(setup, outputs, lowest_bit(left))
            if counts_by_word() and setup.weights.flip:
                reaching = wanted & _near(setup, query)
            else:
                reaching = wanted & _reaching(setup, query) if setup.packer.planes else wanted
            if reaching:
                score_rows(setup, rows, query, first, reaching)
            left = higher_bits(left)

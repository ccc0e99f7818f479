"""Exact scans of dense rows."""

from dshdb.index.dense import scoring
from dshdb.index.dense.indexer import record_of, used_bits
from dshdb.index.dense.layout import DenseContext, DenseSegment
from dshdb.index.dense.scoring import DenseQuery, Outputs
from dshdb.index.engine import NO_THRESHOLD, Rows
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import (
    Shorts,
    Words,
    as_i64,
    as_shorts,
    as_u8,
    at_most,
    bit_count,
    counts_by_word,
    fold,
    higher_bits,
    load,
    load_rest,
    look_up,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    smaller,
    store,
    zip_high,
    zip_high_bytes,
    zip_low,
    zip_low_bytes,
)
from dshdb.jit.structs import I64, U8

Eight = tuple[int, int, int, int, int, int, int, int]


@inlined
def count_differences(group: I64, code: I64, start: int, ahead: int) -> Eight:
    """Return `start` plus the Hamming distance from a code, for each of eight rows that are interleaved by word."""
    a = b = c = d = e = f = g = h = start
    for word in range(len(code)):
        bits, rows = code[word], group[8 * word :]
        prefetch(rows, ahead)
        a += bit_count(rows[0] ^ bits)
        b += bit_count(rows[1] ^ bits)
        c += bit_count(rows[2] ^ bits)
        d += bit_count(rows[3] ^ bits)
        e += bit_count(rows[4] ^ bits)
        f += bit_count(rows[5] ^ bits)
        g += bit_count(rows[6] ^ bits)
        h += bit_count(rows[7] ^ bits)
    return a, b, c, d, e, f, g, h


@inlined
def any_negative(numbers: Eight) -> bool:
    a, b, c, d, e, f, g, h = numbers
    return (a | b | c | d | e | f | g | h) < 0


@inlined
def mark_negative(numbers: Eight) -> int:
    """Return a bit for each number that is negative."""
    marks = 0
    for lane, number in enumerate(numbers):
        marks |= (number < 0) << lane
    return marks


# The flat scan: scoring all the rows of a segment, 64 at a time.
# Bit planes are first transposed into columns: each word of eight rows side by side, in the lanes of one vector.
# Short rows then fill a vector, and no count needs a sum across lanes. All the queries of a tile share the columns.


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


# Scanning rows of 5 to 16 symbols, a byte each, by an upper bound on their scores, like faiss's fast scan.
# A query gives each position a table of 16 bytes: what each stored symbol loses against the best one, in whole units.
# Rows are transposed so that one byte shuffle looks up 16 rows at each of four positions. Only the rows whose rounded
# losses leave them at or above the threshold are scored, so the hits are exact.


_SQUARE = 16 * 64  # bytes: 16 rows at 64 positions
_STRETCH = 64 * _SQUARE  # bytes whose summed losses fit into 16 bits


@step
def prepare_bounds(setup: DenseContext, query: DenseQuery) -> None:
    """Lay out the query's tables like the transposed rows: a vector has the positions p, p + 16, p + 32 and p + 48."""
    weights = setup.weights
    tables, losses = as_i64(query.tables), as_i64(weights.losses)
    best = query.slot.score
    for position in range(setup.packer.length):
        symbol = query.symbols[position]
        place = 2 * ((position & -64) + 4 * (position & 15) + (position >> 4 & 3))
        tables[place] = losses[2 * symbol]
        tables[place + 1] = losses[2 * symbol + 1]
        best += weights.best[symbol]
    query.slot.best = best


@inlined
def _zip(source: U8, target: U8) -> None:
    """Interleave the halves of a square. Four rounds of this transpose each of its quarters."""
    for at in range(0, _SQUARE // 2, 64):
        upper, lower = load(source, at), load(source, at + _SQUARE // 2)
        store(target, 2 * at, zip_low_bytes(upper, lower))
        store(target, 2 * at + 64, zip_high_bytes(upper, lower))


@step
def _turn_bytes(rows: Rows, first: int, columns: U8, spare: U8) -> None:
    """Transpose 16 rows. The first eight go to the even bytes. What lies past a row's end meets tables of zeros."""
    for position in range(0, rows.width, 64):
        square = columns[16 * position :]
        for at in range(16):
            start = min(first + (at >> 1) + 8 * (at & 1), rows.count - 1) * rows.width + position
            prefetch(rows.records, start + 16 * rows.width)
            if start + 64 <= len(rows.records):
                store(square, 64 * at, load(rows.records, start))
            else:
                for offset in range(len(rows.records) - start):
                    square[64 * at + offset] = rows.records[start + offset]
        for _ in range(2):
            _zip(square, spare)
            _zip(spare, square)


@inlined
def _of_four(tables: U8, columns: U8, at: int) -> Shorts:
    losses = look_up(load(tables, at), load(columns, at))
    for more in range(64, 256, 64):
        losses = losses + look_up(load(tables, at + more), load(columns, at + more))
    return as_shorts(losses)


@inlined
def _reaching_by_bounds(setup: DenseContext, query: DenseQuery, columns: U8) -> int:
    """Return a bit for each of 16 rows whose bound reaches the threshold."""
    tables = query.tables
    threshold = query.leaders.tally.threshold
    if threshold == NO_THRESHOLD or threshold > query.slot.best:
        return 0xFFFF if threshold == NO_THRESHOLD else 0
    lower = upper = repeat(0)
    for first in range(0, len(tables), _STRETCH):
        both = odd = as_shorts(repeat(0))
        for at in range(first, min(first + _STRETCH, len(tables)), 256):
            losses = _of_four(tables, columns, at)
            both = both + losses
            odd = odd + (losses >> 8)
        lower = lower + fold(both - (odd << 8))
        upper = upper + fold(odd)
    most = int((float(query.slot.best) - threshold) / setup.weights.unit + 1e-3)
    return at_most(lower, most) | at_most(upper, most) << 8


@step
def scan_bytes(setup: DenseContext, segment: DenseSegment, outputs: Outputs, queries: int) -> None:
    """Scan a segment as `scan.scan` does, but score only the rows whose bound reaches the threshold."""
    rows = segment.rows
    size = _SQUARE * setup.packer.words
    columns = as_u8(setup.columns.words)
    for first in range(0, rows.count, 64):
        wanted = wanted_from(rows, first)
        for part in range(4):
            if (wanted >> 16 * part) & 0xFFFF:
                _turn_bytes(rows, first + 16 * part, columns[part * size :], columns[4 * size :])
        left = queries if wanted else 0
        while left:
            query = scoring.query_at(setup, outputs, lowest_bit(left))
            reaching = 0
            for part in range(4):
                reaching |= _reaching_by_bounds(setup, query, columns[part * size :]) << 16 * part
            if reaching & wanted:
                score_rows(setup, rows, query, first, reaching & wanted)
            left = higher_bits(left)

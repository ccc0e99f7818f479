"""Scoring all the rows of a segment, 64 at a time.

Bit planes are first turned into columns: each word of eight rows side by side, in the lanes of one vector. Short rows
then fill a vector, and no count needs a sum across lanes. All the queries of a tile share the columns.
"""

from dshdb.index.dense import scoring
from dshdb.index.dense.building import used_bits
from dshdb.index.dense.layout import SLOT_SCORE
from dshdb.index.engine import BAR
from dshdb.index.jit import inlined, step
from dshdb.index.machine import (
    Pointer,
    at_most,
    higher_bits,
    i64,
    load,
    load_before,
    lowest_bit,
    popcount,
    prefetch,
    repeat,
    store,
    zip_high,
    zip_low,
)
from dshdb.index.structs import Record

_AHEAD = 8192  # bytes that are fetched ahead of the rows being turned; half as many are a third slower
_SHARED, _OWN = 0, 64  # places in `row_scores`: the scores for a query of all zeros, and for the current one


@inlined
def _terms(setup: Record) -> int:
    """The low plane, the high plane and both, as in the scoring of one row."""
    return int(setup.planes * 3 // 2)


@inlined
def _column(setup: Record, group: int, term: int) -> Pointer:
    """Of the eight rows of a group."""
    return i64(setup.columns + 8 * group * setup.group_size + 64 * setup.words * term)


@inlined
def _zipped(v: tuple[Pointer, ...]) -> tuple[Pointer, ...]:
    """Three rounds of this turn eight vectors, as a square, about its diagonal."""
    return (
        zip_low(v[0], v[4]), zip_high(v[0], v[4]), zip_low(v[1], v[5]), zip_high(v[1], v[5]),
        zip_low(v[2], v[6]), zip_high(v[2], v[6]), zip_low(v[3], v[7]), zip_high(v[3], v[7]),
    )  # fmt: skip


@inlined
def _words(segment: Record, row: int, word: int) -> Pointer:
    record = segment.records + min(row, segment.rows - 1) * segment.width
    prefetch(record + 8 * word + _AHEAD)
    return load_before(i64(record), word, segment.width >> 3)


@inlined
def _turn(segment: Record, row: int, columns: Pointer) -> None:
    for word in range(0, segment.width >> 3, 8):
        square = (
            _words(segment, row, word), _words(segment, row + 1, word), _words(segment, row + 2, word),
            _words(segment, row + 3, word), _words(segment, row + 4, word), _words(segment, row + 5, word),
            _words(segment, row + 6, word), _words(segment, row + 7, word),
        )  # fmt: skip
        for at, column in enumerate(_zipped(_zipped(_zipped(square)))):
            store(columns, 8 * (word + at), column)


@step
def _make_columns(setup: Record, segment: Record, first: int, rows: int) -> None:
    for group in range(8):
        if not (rows >> 8 * group) & 255:
            continue
        _turn(segment, first + 8 * group, _column(setup, group, 0))
        for at in range(0, 8 * setup.words * (setup.planes - 1), 8):
            store(_column(setup, group, 2), at, load(_column(setup, group, 0), at) & load(_column(setup, group, 1), at))
        scores = repeat(0)
        for term in range(_terms(setup)):
            ones = repeat(0)
            for word in range(setup.words):
                ones = ones + popcount(load(_column(setup, group, term), 8 * word))
            scores = scores + ones * i64(setup.weights)[1 + term]
        store(i64(setup.row_scores), _SHARED + 8 * group, scores)


@inlined
def _add_term(setup: Record, before: int, term: int, mask: Pointer, weight: int) -> None:
    scores, size = i64(setup.row_scores), setup.group_size
    for lane in range(0, 64, 32):
        column, a, b, c, d = _column(setup, lane >> 3, term), repeat(0), repeat(0), repeat(0), repeat(0)
        for word in range(setup.words):
            at, bits = 8 * word, repeat(mask[word])
            a, b = a + popcount(load(column, at) & bits), b + popcount(load(column, at + size) & bits)
            c, d = c + popcount(load(column, at + 2 * size) & bits), d + popcount(load(column, at + 3 * size) & bits)
        for at, count in enumerate((a, b, c, d)):
            store(scores, _OWN + lane + 8 * at, load(scores, before + lane + 8 * at) + count * weight)


@inlined
def _reaching(setup: Record, slot: int, bar: int) -> int:
    """A bit for each row that reaches the bar if it has no veto."""
    scores, weights, place, rows = i64(setup.row_scores), i64(setup.weights), _SHARED, 0
    for symbol in range(1, setup.symbols):
        for term in range(_terms(setup)):
            weight = weights[4 * symbol + 1 + term] - weights[1 + term]
            if weight:
                _add_term(setup, place, term, scoring.mask_of(setup, slot, symbol), weight)
                place = _OWN
    for lane in range(0, 64, 8):
        rows |= at_most(repeat(bar), load(scores, place + lane) + i64(slot)[SLOT_SCORE]) << lane
    return rows


@step
def _score_rows(setup: Record, segments: Record, number: int, slot: int, out: Pointer, first: int, rows: int) -> None:
    while rows:
        scoring.consider(setup, segments, number, slot, out, first + lowest_bit(rows))
        rows = higher_bits(rows)


@step
def scan(setup: Record, segments: Record, number: int, outs: int, stride: int, wanted: int) -> None:
    """Scan a segment for the queries of a tile that have a bit in `wanted`, reading each row from memory once."""
    segment = segments[number]
    for first in range(0, segment.allowed_count if segment.chosen else segment.rows, 64):
        rows = used_bits(segment.rows, first >> 6) & (i64(segment.allowed)[first >> 6] if segment.allowed else -1)
        if setup.planes and not segment.chosen:
            _make_columns(setup, segment, first, rows)
        left = wanted
        while left:
            query, left = lowest_bit(left), higher_bits(left)
            slot, out = setup.slots + query * setup.slot_size, i64(outs + query * stride)
            if segment.chosen:
                some = min(64, segment.allowed_count - first)
                scoring.consider_rows(setup, segments, number, slot, out, segment.chosen + 4 * first, some)
            else:
                reaching = rows & _reaching(setup, slot, out[BAR]) if setup.planes and rows else rows
                if reaching:
                    _score_rows(setup, segments, number, slot, out, first, reaching)

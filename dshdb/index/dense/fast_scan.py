"""Scanning rows of 5 to 16 symbols, a byte each, by an upper bound on their scores, like faiss's fast scan.

A query gives each position a table of 16 bytes: what each stored symbol loses against the best one, in whole units.
Rows are transposed so that one byte shuffle looks up 16 rows at each of four positions. Only the rows whose rounded
losses leave them at or above the threshold are scored, so the hits are exact.
"""

from dshdb.index.dense import scan, scoring
from dshdb.index.dense.scoring import DenseQuery, Outputs
from dshdb.index.dense.state import DenseContext, DenseSegment
from dshdb.index.engine import NO_THRESHOLD, Rows
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import (
    Shorts,
    as_i64,
    as_shorts,
    as_u8,
    at_most,
    fold,
    higher_bits,
    load,
    look_up,
    lowest_bit,
    prefetch,
    repeat,
    store,
    zip_high_bytes,
    zip_low_bytes,
)
from dshdb.jit.structs import U8

_SQUARE = 16 * 64  # bytes: 16 rows at 64 positions
_STRETCH = 64 * _SQUARE  # bytes whose summed losses fit into 16 bits


@step
def prepare(setup: DenseContext, query: DenseQuery) -> None:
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
def _turn(rows: Rows, first: int, columns: U8, spare: U8) -> None:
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
def _reaching(setup: DenseContext, query: DenseQuery, columns: U8) -> int:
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
        wanted = scan.wanted_from(rows, first)
        for part in range(4):
            if (wanted >> 16 * part) & 0xFFFF:
                _turn(rows, first + 16 * part, columns[part * size :], columns[4 * size :])
        left = queries if wanted else 0
        while left:
            query = scoring.query_at(setup, outputs, lowest_bit(left))
            reaching = 0
            for part in range(4):
                reaching |= _reaching(setup, query, columns[part * size :]) << 16 * part
            if reaching & wanted:
                scan.score_rows(setup, rows, query, first, reaching & wanted)
            left = higher_bits(left)

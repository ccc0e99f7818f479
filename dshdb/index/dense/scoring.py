"""Exact scores of dense rows.

With bit planes, a score is a constant of the query plus, for each query symbol, a weight times the popcount of its
positions within each of three terms: the low plane, the high plane and both.
"""

from typing import NamedTuple

from dshdb.index import topk
from dshdb.index.dense.indexer import record_of, shuffle_into, used_bits
from dshdb.index.dense.layout import DenseContext, Slot
from dshdb.index.engine import HEADER, IMPOSSIBLE, Rows
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import (
    as_i64,
    as_u8,
    bit_count,
    equal,
    into_line,
    load,
    load_rest,
    popcount,
    prefetch,
    repeat,
    single,
    store,
    word_sum,
)
from dshdb.jit.structs import I32, I64, U8, Span
from dshdb.theory.noise import LEVELS
from dshdb.theory.weights import SCALE

_FIELD = (1 << 21) - 1  # three counts share an int64, so that one sum over the lanes gives them all
_ROWS_AHEAD = 8


class DenseQuery(NamedTuple):
    slot: Slot
    symbols: U8
    masks: I64
    tables: U8
    leaders: TopK


class Outputs(NamedTuple):
    """The output of the queries of a tile."""

    found: I64
    k: int
    segments: Span[Rows]


@inlined
def output_of(outputs: Outputs, number: int) -> I64:
    return outputs.found[number * (HEADER + 2 * outputs.k) :]


@inlined
def query_at(setup: DenseContext, outputs: Outputs, number: int) -> DenseQuery:
    tile = setup.tile
    length = 64 * setup.packer.words
    table_size = 16 * length if len(tile.tables) else 0
    return DenseQuery(
        tile.slots[number],
        tile.symbols[number * length : (number + 1) * length],
        tile.masks[number * tile.mask_size : (number + 1) * tile.mask_size],
        tile.tables[number * table_size : (number + 1) * table_size],
        topk.within(output_of(outputs, number), outputs.k, outputs.segments),
    )


@inlined
def mask_of(setup: DenseContext, query: DenseQuery, symbol: int) -> I64:
    return query.masks[symbol * setup.packer.words :]


@step
def prepare(setup: DenseContext, query: DenseQuery, vector: U8) -> bool:
    """Fill a query in from a vector. Return False if a symbol is outside the alphabet."""
    packer, table = setup.packer, setup.weights
    shuffle_into(as_u8(mask_of(setup, query, 1)) if packer.by_bytes else query.symbols, vector, packer)
    score = table.constant
    vetoes = counted = 0
    for symbol in range(table.symbols):
        mask = mask_of(setup, query, symbol)
        count = 0
        for word in range(packer.words):
            if packer.by_bytes:
                bits = mask_of(setup, query, 1)[word] ^ (symbol - 1)
            else:
                bits = equal(load(query.symbols, 64 * word), symbol)
            mask[word] = bits & used_bits(packer.length, word)
            count += bit_count(mask[word])
        counted += count
        if packer.planes:
            score += count * table.weights[4 * symbol]
            vetoes += count * table.vetoes[4 * symbol]
        if packer.planes and symbol == 1:
            query.slot.best = score + count * table.weights[5]
    query.slot.score = score
    query.slot.vetoes = vetoes
    return counted == packer.length


@step
def set_levels(setup: DenseContext, query: DenseQuery) -> int:
    """Compute the score of each noise level, and return the match floor."""
    levels = repeat(single(0))
    for symbol in range(setup.weights.symbols):
        count = 0
        for word in mask_of(setup, query, symbol)[: setup.packer.words]:
            count += bit_count(word)
        levels = levels + load(setup.noise.expected, LEVELS * symbol) * count
    store(setup.probe.levels, 0, levels)
    return int(setup.probe.levels[0] * SCALE) if setup.noise.has_floor else -setup.packer.length * int(SCALE)


@inlined
def _binary(setup: DenseContext, query: DenseQuery, record: I64) -> int:
    """Score a row when both alphabets are binary, from its set bits and those that the query shares."""
    mask = mask_of(setup, query, 1)
    lanes = repeat(0)
    for word in range(0, len(record), 8):
        bits = load_rest(record, word)
        lanes = lanes + popcount(bits) + (popcount(bits & load(mask, word)) << 21)
    counts = word_sum(lanes)
    shared = counts >> 21
    lost = (counts & _FIELD) - shared
    table = setup.weights
    if table.has_vetoes and query.slot.vetoes + lost * table.vetoes[1] + shared * table.vetoes[5]:
        return IMPOSSIBLE
    return query.slot.score + lost * table.weights[1] + shared * table.weights[5]


@inlined
def _planes(setup: DenseContext, query: DenseQuery, record: I64) -> int:
    words = setup.packer.words
    table = setup.weights
    low, high = record[:words], record[len(record) - words :]
    score, vetoes = query.slot.score, query.slot.vetoes
    for symbol in range(table.symbols):
        mask = mask_of(setup, query, symbol)
        lanes = repeat(0)
        for word in range(0, words, 8):
            in_low = load_rest(low, word) & load(mask, word)
            in_high = load_rest(high, word) & load(mask, word)
            lanes = lanes + popcount(in_low) + (popcount(in_high) << 21) + (popcount(in_low & in_high) << 42)
        counts = word_sum(lanes)
        for term in range(1, 4):
            score += (counts & _FIELD) * table.weights[4 * symbol + term]
            if table.has_vetoes:
                vetoes += (counts & _FIELD) * table.vetoes[4 * symbol + term]
            counts >>= 21
    return IMPOSSIBLE if vetoes else score


@inlined
def _bytes(setup: DenseContext, query: DenseQuery, record: U8) -> int:
    weights = setup.weights.weights
    score = query.slot.score
    least = 0
    for position in range(len(record)):
        weight = weights[256 * query.symbols[position] + record[position]]
        score += weight
        least = min(least, weight)
    return IMPOSSIBLE if least == IMPOSSIBLE else score


@inlined
def consider(setup: DenseContext, rows: Rows, query: DenseQuery, row: int) -> None:
    record = record_of(rows, row)
    if setup.packer.planes == 0:
        score = _bytes(setup, query, record)
    elif setup.packer.planes == 1 and setup.weights.symbols == 2:
        score = _binary(setup, query, as_i64(record))
    else:
        score = _planes(setup, query, as_i64(record))
    if score >= query.leaders.tally.threshold:
        topk.note_read(query.leaders, rows, row)
        topk.offer(query.leaders, score, rows.number << 32 | row)


@inlined
def _fetch(record: U8) -> None:
    for at in range(-into_line(record, 0), min(len(record), 1024), 64):
        prefetch(record, at)


@step
def consider_rows(setup: DenseContext, rows: Rows, query: DenseQuery, chosen: I32) -> None:
    """Score some rows, prefetching their records."""
    for at in range(-_ROWS_AHEAD, len(chosen)):
        if at + _ROWS_AHEAD < len(chosen):
            _fetch(record_of(rows, chosen[at + _ROWS_AHEAD]))
        if at >= 0:
            consider(setup, rows, query, chosen[at])

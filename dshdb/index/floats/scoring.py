"""Exact scores, from the stored floats. Every route gives a row the very same score."""

import math

from dshdb.index import topk
from dshdb.index.engine import Rows
from dshdb.index.floats.state import COSINE, EUCLIDEAN, Space
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import Floats, add_product, as_f32, as_i16, load, load_halves, prefetch, repeat, single, total
from dshdb.jit.structs import F32, F64, I32, U8

_BYTES_AHEAD = 6144  # of records that are being fetched while one is scored


@inlined
def get_record(rows: Rows, row: int) -> U8:
    return rows.records[row * rows.width : (row + 1) * rows.width]


@inlined
def read(space: Space, record: U8, at: int) -> Floats:
    return load_halves(as_i16(record), at) if space.halves else load(as_f32(record), at)


@inlined
def measure_square(vector: F32) -> float:
    """Return the squared length, summed as `score` sums it, so that a row's cosine with itself is exactly 1."""
    squares = repeat(single(0))
    for at in range(0, len(vector), 16):
        squares = add_product(squares, load(vector, at), load(vector, at))
    return total(squares)


@inlined
def _add(space: Space, sums: Floats, values: Floats, asked: Floats) -> Floats:
    if space.metric == EUCLIDEAN:
        return add_product(sums, values - asked, values - asked)
    return add_product(sums, values, asked)


@inlined
def _finish(space: Space, sums: Floats, squares: float) -> float:
    """`squares` is the product of the squared lengths of the query and the row."""
    if space.metric == COSINE:
        return max(min(total(sums) / math.sqrt(squares), 1.0), -1.0)
    return -math.sqrt(total(sums) * 1.0) if space.metric == EUCLIDEAN else total(sums)


@inlined
def score(space: Space, query: F32, square: float, record: U8) -> float:
    """`square` is the query's squared length."""
    sums = squares = repeat(single(0))
    for at in range(0, space.stored, 16):
        values = read(space, record, at)
        sums, squares = _add(space, sums, values, load(query, at)), add_product(squares, values, values)
    return _finish(space, sums, square * total(squares))


@inlined
def fetch(rows: Rows, row: int) -> None:
    for at in range(row * rows.width, (row + 1) * rows.width, 64):
        prefetch(rows.records, at)


@step
def score_listed(space: Space, query: F32, square: float, rows: Rows, listed: I32, leaders: TopK) -> None:
    """Score rows that lie anywhere, fetching each well before its turn."""
    ahead = 1 + _BYTES_AHEAD // rows.width
    for at in range(len(listed) + ahead):
        if at < len(listed):
            fetch(rows, listed[at])
        if at >= ahead:
            row = listed[at - ahead]
            topk.offer_float(leaders, score(space, query, square, get_record(rows, row)), rows, row)
    leaders.tally.scored += len(listed)


@step
def score_range(space: Space, query: F32, square: float, rows: Rows, first: int, end: int, leaders: TopK) -> None:
    for row in range(first, end):
        if topk.allowed(rows, row):
            topk.offer_float(leaders, score(space, query, square, get_record(rows, row)), rows, row)
            leaders.tally.scored += 1


@step
def score_range_for_four(
    space: Space, queries: F32, squares: F64, rows: Rows, first: int, end: int, leaders: tuple[TopK, TopK, TopK, TopK]
) -> None:
    """Do what `score_range` does for four queries, which lie side by side, at under half the cost."""
    length, scored = space.stored, 0
    for row in range(first, end):
        if not topk.allowed(rows, row):
            continue
        record = get_record(rows, row)
        a = b = c = d = own = repeat(single(0))
        for at in range(0, length, 16):
            values = read(space, record, at)
            own = add_product(own, values, values)
            a = _add(space, a, values, load(queries, at))
            b = _add(space, b, values, load(queries, at + length))
            c = _add(space, c, values, load(queries, at + 2 * length))
            d = _add(space, d, values, load(queries, at + 3 * length))
        square = total(own)
        topk.offer_float(leaders[0], _finish(space, a, squares[0] * square), rows, row)
        topk.offer_float(leaders[1], _finish(space, b, squares[1] * square), rows, row)
        topk.offer_float(leaders[2], _finish(space, c, squares[2] * square), rows, row)
        topk.offer_float(leaders[3], _finish(space, d, squares[3] * square), rows, row)
        scored += 1
    for one in leaders:
        one.tally.scored += scored

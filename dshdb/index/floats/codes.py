"""RaBitQ codes (Gao and Long, 2024): a bit for each dimension of a row's residual r from its centroid c.

After the rotation, r is close to s × sign(r), where the scale s = |r|² / |r|₁ makes products with it unbiased. So

    |q - x|² ≈ |q - c|² + offset - 2 s ⟨sign(r), q⟩,  with  offset = |r|² + 2 s ⟨sign(r), c⟩

and the estimate's standard error is at most 2 s |q - c| √(1 - 2/π). The query is the same for every cell, so the
product is summed from one set of tables, for four signs at a time, as in faiss's fast scan.

A block has the codes of 16 rows: 16 bytes for each eight dimensions, then 16 offsets and 16 scales as float32.
"""

from dshdb.index.floats import centroids, scoring
from dshdb.index.floats.state import BLOCK, DOT, FAR, CodeSource, Sweep
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import (
    Floats,
    as_bytes,
    as_f32,
    as_shorts,
    at_most,
    fold_pair,
    larger,
    largest,
    load,
    look_up,
    prefetch,
    repeat,
    single,
    store,
    store_bytes,
    total,
)
from dshdb.jit.structs import F32, U8

RESIDUAL_VARIANCE = 0.3634  # 1 - 2/π
_TOP = 126  # of a table's entries, so that two add up within a byte


@inlined
def measure_block(rotated: int) -> int:
    return 2 * rotated + 8 * BLOCK


@inlined
def _encode_row(vector: F32, centroid: F32, block: U8, lane: int, lift: float) -> None:
    squares = sizes = against = zeros = repeat(single(0))
    slot = 2 * (lane & 7) + (lane >> 3)  # the scan sums even bytes apart from odd ones
    for at in range(0, len(vector), 16):
        residual = load(vector, at) - load(centroid, at)
        size = larger(residual, zeros - residual)
        negative = at_most(residual, 0)
        block[2 * at + slot] = negative & 255
        block[2 * at + BLOCK + slot] = negative >> 8
        squares = squares + residual * residual
        sizes = sizes + size
        against = against + load(centroid, at) * ((residual - 1e-37) / (size + 1e-37))  # times the sign
    scale = total(squares) / max(total(sizes), 1e-37)
    numbers = as_f32(block[2 * len(vector) :])
    numbers[lane] = total(squares) + 2 * scale * total(against) + lift
    numbers[BLOCK + lane] = scale


@kernel
def encode(source: CodeSource, first: int, end: int, scratch: F32, blocks: U8) -> None:
    """Fill the blocks of the cells from `first` up to `end`. `blocks` holds all, and `scratch` three vectors."""
    space, rows, length = source.space, source.rows, source.space.rotated
    vector, centroid, spare = scratch[:length], scratch[length : 2 * length], scratch[2 * length :]
    for cell in range(first, end):
        for at in range(length):
            centroid[at] = (source.plain[cell * length + at] - 128) * source.centroids.scales[cell]
        for place in range(BLOCK * source.starts[cell], BLOCK * source.starts[cell + 1]):
            block, row = blocks[place // BLOCK * measure_block(length) :], source.places[place]
            if row >= rows.count:
                as_f32(block[2 * length :])[place % BLOCK] = FAR
                continue
            scoring.fetch(rows, min(source.places[min(place + 2, len(source.places) - 1)], rows.count - 1))
            square = centroids.rotate_record(space, scoring.get_record(rows, row), vector, spare)
            for at in range(0, length, 16):
                store(vector, at, load(vector, at) - load(source.centroids.mean, at))
            _encode_row(vector, centroid, block, place % BLOCK, source.greatest - square if space.metric == DOT else 0)


@inlined
def _combine(patterns: F32, query: F32, at: int) -> Floats:
    """Return the products of four dimensions with all 16 patterns of signs."""
    return (load(patterns, 0) * query[at] + load(patterns, 16) * query[at + 1]) + (
        load(patterns, 32) * query[at + 2] + load(patterns, 48) * query[at + 3]
    )


@step
def fill_tables(sweep: Sweep, patterns: F32, query: F32) -> None:
    top = repeat(single(1e-30))
    for at in range(0, len(query), 4):
        top = larger(top, _combine(patterns, query, at))
    middle = min(_TOP // 2, (1 << 19) // len(query) - 1)  # so that a quarter of all the entries add up within 16 bits
    sweep.step = largest(top) / middle
    sweep.centre = middle * (len(query) >> 2)
    for at in range(0, len(query), 4):
        place = 4 * (at & ~31) + 16 * (at & 4) + 2 * (at & 24)
        store_bytes(sweep.tables, place, _combine(patterns, query, at) * (1 / sweep.step) + (middle + 0.5))


@inlined
def sum_tables(tables: U8, codes: U8, ahead: int) -> Floats:
    """Return the sum of the entries that each row of a block looks up, and fetch the codes `ahead` bytes on."""
    both = odd = as_shorts(repeat(0))
    for at in range(0, len(codes), 64):
        signs = load(codes, at)
        prefetch(codes, at + ahead)
        high = as_bytes(as_shorts(signs) >> 4) & 15
        entries = as_shorts(look_up(load(tables, 2 * at), signs & 15) + look_up(load(tables, 2 * at + 64), high))
        both = both + entries
        odd = odd + (entries >> 8)
    return fold_pair(both - (odd << 8), odd)

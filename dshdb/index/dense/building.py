"""Kernels that pack vectors and fill bands."""

from dshdb.arrays import Array
from dshdb.index.jit import inlined, kernel
from dshdb.index.machine import address_of, equal, i32, i64, load, prefetch, u8, u32, wide
from dshdb.index.structs import Record


@inlined
def shuffle_into(target: int, source: int, setup: Record) -> None:
    shuffled, vector, order = u8(target), u8(source), i32(setup.shuffle)
    for position in range(setup.length):
        shuffled[position] = vector[order[position]]


@inlined
def used_bits(length: int, word: int) -> int:
    return -1 if 64 * word + 64 <= length else ~(-1 << (length & 63))


@kernel
def pack(setups: Record, vectors: Array, records: Array, scratch: Array) -> None:
    """`scratch` holds one vector, padded with zeros to whole words."""
    setup = setups[0]
    for row in range(len(vectors)):
        record, vector = address_of(records[row]), address_of(vectors[row])
        shuffle_into(address_of(scratch) if setup.planes else record, vector, setup)
        for plane in range(setup.planes):
            for word in range(setup.words):
                symbols = load(u8(address_of(scratch)), 64 * word)
                i64(record)[plane * setup.words + word] = ~equal(symbols & (1 << plane), 0)


@inlined
def _symbol(record: int, planes: int, words: int, position: int) -> int:
    if planes == 0:
        return int(wide(u8(record)[position]))
    symbol = (i64(record)[position >> 6] >> (position & 63)) & 1
    if planes == 2:
        symbol |= ((i64(record)[words + (position >> 6)] >> (position & 63)) & 1) << 1
    return int(symbol)


@inlined
def _signature(setup: Record, record: int, word: int) -> int:
    sides, bits = u8(setup.sides), 0
    if setup.planes == 0:
        for bit in range(min(64, setup.length - 64 * word)):
            bits |= wide(sides[u8(record)[64 * word + bit]]) << bit
        return bits
    low, high = i64(record)[word], i64(record)[setup.words + word] if setup.planes == 2 else 0
    for symbol in range(4):
        if sides[symbol]:
            bits |= (low if symbol & 1 else ~low) & (high if symbol & 2 else ~high)
    return bits & used_bits(setup.length, word)


@kernel
def extract(setups: Record, segments: Record, first: int, keys: Array, signatures: Array) -> None:
    """Each row's bucket and signature in some bands, from band `first` on, in one pass over the vectors."""
    setup, segment = setups[0], segments[0]
    planes, words, depth = setup.planes, setup.words, segment.depth
    classes, multipliers = u8(segment.classes), i64(segment.multipliers)
    for row in range(segment.rows):
        record = segment.records + row * segment.width
        for line in range(0, min(segment.width, 1024), 64):
            prefetch(record + 8 * segment.width + line)
        for band in range(len(keys)):
            positions, key = i32(segment.positions + 4 * depth * (first + band)), 0
            for level in range(depth):
                key += classes[_symbol(record, planes, words, positions[level])] * multipliers[level]
            keys[band, row] = key & segment.key_mask
            signatures[band, row] = _signature(setup, record, i32(segment.signature_words)[first + band])


@kernel
def fill(keys: Array, signatures: Array, buckets: int, band: Array) -> None:
    """Sort the rows by bucket, into a band of zeros."""
    count, base = len(keys), address_of(band)
    sorted_signatures, rows, starts = i64(base), u32(base + 8 * count), u32(base + 12 * count)
    for row in range(count):
        starts[keys[row]] += 1
    for bucket in range(buckets):
        starts[bucket + 1] += starts[bucket]
    for row in range(count - 1, -1, -1):
        if row >= 32:
            prefetch(base + 12 * count + 4 * keys[row - 32])
            ahead = starts[keys[row - 16]] - 1
            prefetch(base + 8 * ahead)
            prefetch(base + 8 * count + 4 * ahead)
        place = starts[keys[row]] - 1
        starts[keys[row]], sorted_signatures[place], rows[place] = place, signatures[row], row

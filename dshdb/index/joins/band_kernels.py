"""Kernels that compare the binary codes that share an LSH bucket."""

from dshdb.index.dense.indexer import record_of
from dshdb.index.dense.state import Band
from dshdb.index.engine import Rows
from dshdb.index.joins.state import Banding, BitWeights, PairBuffer
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import as_i64, at_most, bit_count, higher_bits, load, lowest_bit, popcount, prefetch
from dshdb.jit.structs import I32, I64

_MOST_TESTS = 1 << 28  # in one call, so that Ctrl-C takes effect soon
_AHEAD = 8  # pairs whose records are prefetched


@kernel
def keys_of(words: I64, tables: I32, keys: I32) -> None:
    """Hash each row's word to a bucket key. `tables` is [byte, its value]: that byte's part of the key."""
    for row in range(len(keys)):
        key = 0
        for byte in range(8):
            key ^= tables[256 * byte + ((words[row] >> 8 * byte) & 255)]
        keys[row] = key


@kernel
def survivors(band: Band, most_differences: int, bucket: int, start: int, found: PairBuffer) -> tuple[int, int, int]:
    """Collect the pairs that share a bucket and have close signatures, from a bucket and a place in it on, while there
    is room. Return the bucket and place at which to resume, and the number of pairs."""
    signatures, rows, starts = band.signatures, band.rows, band.starts
    count = tests = 0
    while bucket + 1 < len(starts):
        end = starts[bucket + 1]
        for place in range(max(start, starts[bucket]), end - 1):
            tests += end - place
            if count + end - place > len(found.first) or tests > _MOST_TESTS:
                return bucket, place, count
            signature = signatures[place]
            for others in range(place + 1, end, 8):
                passed = at_most(popcount(load(signatures, others) ^ signature), most_differences)
                while passed and others + lowest_bit(passed) < end:
                    found.first[count] = rows[place]
                    found.second[count] = rows[others + lowest_bit(passed)]
                    count += 1
                    passed = higher_bits(passed)
        bucket += 1
    return bucket, start, count


@inlined
def _meet(banding: Banding, band: int, query: I64, stored: I64) -> bool:
    word, other = banding.words[band], banding.signature_words[band]
    agree = (query[word] ^ stored[word]) & banding.masks[band] == 0
    return agree and bit_count(query[other] ^ stored[other]) <= banding.most_differences


@inlined
def _first_meeting(banding: Banding, query: I64, stored: I64) -> int:
    for band in range(len(banding.words)):
        if _meet(banding, band, query, stored):
            return band
    return -1


@inlined
def _score(weights: BitWeights, query: I64, stored: I64) -> int:
    in_query = in_stored = in_both = 0
    for word in range(len(query)):
        in_query += bit_count(query[word])
        in_stored += bit_count(stored[word])
        in_both += bit_count(query[word] & stored[word])
    return weights.constant + in_query * weights.query + in_stored * weights.stored + in_both * weights.both


@kernel
def confirm(
    rows: Rows, banding: Banding, band: int, weights: BitWeights, threshold: int, found: PairBuffer, scores: I64
) -> int:
    """Keep the pairs that reach the threshold and collide in no earlier band. Return their number."""
    kept = 0
    for at in range(len(scores)):
        ahead = min(at + _AHEAD, len(scores) - 1)
        for line in range(0, min(rows.width, 512), 64):
            prefetch(record_of(rows, found.first[ahead]), line)
            prefetch(record_of(rows, found.second[ahead]), line)
        first, second = found.first[at], found.second[at]
        query, stored = as_i64(record_of(rows, first)), as_i64(record_of(rows, second))
        score = _score(weights, query, stored)
        if score >= threshold and _first_meeting(banding, query, stored) == band:
            found.first[kept] = first
            found.second[kept] = second
            scores[kept] = score
            kept += 1
    return kept

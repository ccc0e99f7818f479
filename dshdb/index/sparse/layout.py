"""The sparse engine's contract, and how its rows and lists lie in memory.

A row is entries sorted by an integer position, each with a symbol and perhaps two values, an optional anchor
position, and an opaque payload. Entries match in two channels: directly by position, or by their offset from the
anchor. A query entry names a window (`reach`), and a weight for each channel. Plain sparse vectors use one channel
and windows of width zero; spectra use it all.

A record is: uint32 count, uint32 anchor (0: none), the uint32 positions, the float32 values of each kind, the uint8
symbols, padding to 8 bytes, and the payload.
"""

from typing import NamedTuple

import numpy as np

from dshdb.arrays import Array
from dshdb.index.engine import SEGMENT_FIELDS
from dshdb.index.structs import layout

# Channels, as bits.
DIRECT, OFFSET = 1, 2
# Measures: a pair of entries weighs what the tables say, or a function of their first or their second values.
BY_TABLE, BY_ENTROPY, BY_PRODUCT = range(3)

ENTRY = layout("position reach symbol direct offset", "share unit")
# `near` is how close two anchors must be to count as evidence. `window`, unless it is -1, admits only rows whose
# anchor is that close. `variant` picks one of the searcher's filters.
HEAD = layout("first count anchor near window channels variant")

# What follows the hits of a query when rows have values: these for each hit, the first two in fixed point.
ENTROPY, PRODUCT, MATCHED, ANCHOR, DETAILS = range(5)

KEY_ORIGIN = 1 << 32  # added to offsets, which can be negative


class Vectors(NamedTuple):
    """Rows or queries: a HEAD each, which names its run of ENTRY records."""

    heads: Array
    entries: Array


class Scoring(NamedTuple):
    """A score by table, in fixed point: constant + Σ row terms + Σ query terms + Σ pair weights + anchor.

    A pair's weight is its cell of `pair`, plus the query entry's weight for the channel.
    Vetoes add up in the same way, apart from the score, and any that remain make the pair impossible.
    """

    constant: int
    row: Array  # [stored symbol]
    query: Array  # [query symbol]
    pair: Array  # [query symbol, stored symbol]
    partner: Array  # [query symbol, stored symbol]: the chance of each in a true pair; symbol 0 is no match
    vetoes: tuple[Array, Array, Array] | None = None  # for row, query and pair
    anchor: int = 0
    optional: bool = False  # a pair that would weigh less than nothing counts as unmatched


class Form(NamedTuple):
    """What the rows of one database have."""

    values: int = 0  # 0 or 2. With values come anchors, the offset channel and details of each hit.
    cell: int = 1  # positions that share a posting list


def entries_of(record: bytes) -> tuple[Array, Array]:
    """The positions and symbols of a record without values."""
    count = int.from_bytes(record[:4], "little")
    return np.frombuffer(record, "<u4", count, 8), np.frombuffer(record, "u1", count, 8 + 4 * count)


def payload_of(record: bytes, values: int) -> bytes:
    return record[(8 + int.from_bytes(record[:4], "little") * (5 + 4 * values) + 7) & -8 :]


# A channel is a sorted key for each list, where each list starts, and postings (row << 8 | symbol) sorted by row
# within a list. A key is cell * tiers + tier: stored symbols of like strength share a tier. `levels` holds each
# posting's values, rounded up to a byte.
CHANNEL_KEYS, CHANNEL_KEY_COUNT, CHANNEL_STARTS, CHANNEL_POSTINGS, CHANNEL_POSTING_COUNT, CHANNEL_LEVELS = range(6)
CHANNEL_FIELDS = 6

SEGMENT = layout(f"{SEGMENT_FIELDS} channels tiers tier_of anchors anchor_count bias", "top_bias bias_size")
SETUP = layout(
    "values cell symbols segment_count constant row query pair vetoes row_veto query_veto pair_veto anchor optional "
    "bounds partner floor_terms measure bar route windows guide guide_shift sieve sieve_shift sieve_unit best_pair "
    "pairs used query_score query_vetoes lists list_count list_offsets groups group_tops order entry_tops "
    "distribution sums tops chunks candidates active hot touched",
    "allowed_miss doubt floor_constant stray heaviest margin",
)

BLOCK_ROWS = 1 << 17  # their sums stay in the second-level cache
CHUNK_ROWS = 256
MOST_LISTS = 1 << 15  # a query that needs more is answered by a scan
TOUCHED = 1 << 13  # fewer sums are cleared one by one
CANDIDATES = 96
BINS = 64
SIEVE = 8192  # slots; with 20 entries on each side, one row in ten shares a slot by accident
GUIDE = 1024  # stretches of positions in the guide to a query's windows

# A list that a query reads, and a group: the lists of one query entry, channel and tier.
LIST_NEXT, LIST_END, LIST_POSTINGS, LIST_CODES, LIST_TABLE, LIST_GROUP, LIST_FIELDS = range(7)
GROUP_LENGTH, GROUP_SKIPPED, GROUP_FIELDS = range(3)

"""How dense vectors and bands lie in memory, and the records that describe them to the kernels."""

from typing import NamedTuple

import numpy as np

from dshdb.arrays import Array
from dshdb.index.engine import SEGMENT_FIELDS
from dshdb.index.structs import layout


class Packing(NamedTuple):
    """Up to four symbols are packed as one or two bit planes of 64-bit words, and more as a byte each.

    Positions are shuffled first, because neighbours in real data are alike and a signature is 64 in a row.
    """

    shuffle: Array  # int32: the caller's position of each packed one
    symbols: int

    @property
    def words(self) -> int:
        return -(-len(self.shuffle) // 64)

    @property
    def planes(self) -> int:
        return planes_for(self.symbols)

    @property
    def width(self) -> int:
        return width_for(self.symbols, len(self.shuffle))

    def unpack(self, records: Array) -> Array:
        table, length = records.reshape(-1, self.width), len(self.shuffle)
        if self.planes:
            bits = np.unpackbits(table, axis=1, bitorder="little").reshape(len(table), self.planes, 64 * self.words)
            table = bits[:, 0] if self.planes == 1 else bits[:, 0] | bits[:, 1] << 1
        return np.asarray(table[:, :length].take(np.argsort(self.shuffle), axis=1))


def planes_for(symbols: int) -> int:
    return 1 if symbols <= 2 else 2 if symbols <= 4 else 0


def width_for(symbols: int, length: int) -> int:
    return 8 * -(-length // 64) * planes_for(symbols) or length


def band_size(rows: int, buckets: int) -> int:
    """A band is a signature for each posting, a row for each posting, and where each bucket starts. The padding
    lets a kernel read eight signatures at a time."""
    return 12 * rows + 4 * (buckets + 1) + 64


# Per segment. `bands` holds the address of each band. The tables are indexed by query symbol: its likeliest class
# of stored symbols, and the others in order of the priority that they give up.
SEGMENT = layout(
    f"{SEGMENT_FIELDS} chosen band_count bands depth buckets key_mask positions multipliers signature_words "
    "class_count classes best priority stay other penalty ratio",
    "forest_cost",
)

# Per searcher and thread: the vectors, the model's tables, the options, and scratch space.
SETUP = layout(
    "length words planes symbols shuffle constant weights vetoes has_vetoes sides "
    "expected prior preferred strong strong_shift limits "
    "bar route tile slots slot_size "
    "signatures levels miss covered taken untaken base open stack stack_mass ranges range_count "
    "best_test promising "
    "costs survivors survivor_tests survivor_count seen seen_rows seen_count level columns group_size row_scores",
    "allowed_miss scan_cost score_cost work most_work",
)

# A query's slot: these int64 fields, then its shuffled symbols, then a bit mask of the positions of each symbol.
SLOT_SCORE, SLOT_VETOES = range(2)
SLOT_HEADER = 64

RANGES = 128  # buckets in the queue
SURVIVORS = 1024
STACK = 4096
SEEN_ROWS = 4096
PRIORITY_UNIT = 256  # steps to one natural logarithm
NEVER = 1 << 40  # the penalty of a class that cannot occur

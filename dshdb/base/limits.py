"""The largest inputs that dshdb accepts, and the checks of plain numeric arguments."""

import math
import numbers

from dshdb.base.errors import InputError

ALPHABET = 256
DENSE_LENGTH = 1 << 20  # keeps a sum of fixed-point weights inside 63 bits
METRIC_LENGTH = 1 << 16  # of floats and fingerprints
SPARSE_LENGTH = 1 << 31
SPARSE_ENTRIES = 1 << 18  # likewise
ID_BYTES = 4096
METADATA_BYTES = 1 << 20
METADATA_DEPTH = 32
FIELDS = 100_000
K = 10_000_000
INDEX_BYTES = 1 << 16
TREE_DEPTH = 100_000
LINE_CHARACTERS = 1 << 24
RECORD_CHARACTERS = 1 << 26
RECORD_FIELDS = 20_000  # lines; MassBank annotates each peak on a line of its own
BLANK_CHARACTERS = 1 << 22  # consecutive ones
PEAKS = 2_000_000
GZIP_RATIO = 400  # libraries of spectra compress 3 to 30 times; deflate's own limit is 1032


def check_int(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`, or raise an InputError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(value)


def check_float(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float from `low` to `high`, or raise an InputError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        span = "" if low == -math.inf else f" from {low:g} to {high:g}"
        raise InputError(f"{name} must be a number{span}, not {value!r}")
    return float(value)

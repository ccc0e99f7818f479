"""A number for each row, made from a field of its metadata, for kernels to compare."""

import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Rows


class Reading(NamedTuple):
    field: str
    number_of: Callable[[object], float]  # NaN for a value that gives none


Tag = tuple[Reading, ...]  # the first that gives a row a number counts


def label_of(value: object) -> float:
    """The same number for equal values, in every process. Others differ, but for a chance of 2^-52."""
    if value is None or value == "" or value is ...:
        return math.nan
    text = repr(float(value) if type(value) is int and abs(value) < 2**53 else value)
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest(), "little") >> 4)


def _read(reader: Reader, rows: Rows, tag: Tag) -> Array:
    numbers = np.full(rows.count, np.nan)
    for field, number_of in tag:
        for first, column in rows.columns(reader, field):
            part = numbers[first : first + len(column.codes)]
            unknown = np.isnan(part)
            needed = np.flatnonzero(np.bincount(column.codes[unknown], minlength=1)[1:])
            table = np.full(len(column.distinct) + 1, np.nan)
            table[needed + 1] = [number_of(column.distinct[code]) for code in needed.tolist()]
            part[unknown] = table[column.codes[unknown]]
    return numbers


def numbers(reader: Reader, rows: Rows, tag: Tag) -> Array:
    return rows.cache.get(reader, ("tag", tag), lambda: _read(reader, rows, tag))

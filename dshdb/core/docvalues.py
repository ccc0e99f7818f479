"""Doc values: a number for each row, derived from its metadata, for kernels to compare."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.metadata import Metadata
from dshdb.storage.reader import Reader
from dshdb.storage.rows import SegmentRows
from dshdb.storage.snapshot import Member


class FieldValues(NamedTuple):
    """The metadata of one segment."""

    reader: Reader
    rows: SegmentRows

    def convert(self, field: str, number_of: Callable[[object], float]) -> Array:
        """Return `number_of` each row's value, and NaN for a row without the field."""
        numbers = np.full(self.rows.count, np.nan)
        for first, column in self.rows.columns(self.reader, field):
            table = np.array([math.nan, *map(number_of, column.distinct)])
            numbers[first : first + len(column.codes)] = table[column.codes]
        return numbers

    def decode(self, rows: Array) -> Iterator[Metadata]:
        return (metadata.decode(self.rows.metadata(self.reader, row)) for row in rows.tolist())


class Tag(NamedTuple):
    """A source of doc values: `read` gives each row a number, or NaN if it has none.

    If that number depends on other rows, `read` gives each row several, and `link` turns those of all rows into
    one each.
    """

    field: str
    read: Callable[[FieldValues, str], Array]
    link: Callable[[Array], Array] | None = None


def _read_nothing(values: FieldValues, field: str) -> Array:
    return np.full(values.rows.count, np.nan)


NO_TAG = Tag("", _read_nothing)


def hash_value(value: object) -> float:
    """Hash a value to 52 bits in a float, the same in every process. An empty value or a map gives NaN."""
    if value is None or value == "" or value is ...:
        return math.nan
    text = repr(float(value) if type(value) is int and abs(value) < 2**53 else value)
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest(), "little") >> 4)


def read_numbers(reader: Reader, rows: SegmentRows, tag: Tag) -> Array:
    return rows.cache.get(reader, ("tag", tag), lambda: tag.read(FieldValues(reader, rows), tag.field))


def _distinct(reader: Reader, member: Member, tag: Tag) -> tuple[Array, Array]:
    """Return a linked tag's distinct tuples of numbers, and each row's index among them. Deleted rows get NaN."""
    table = np.ascontiguousarray(np.where(member.mask()[:, None], read_numbers(reader, member.rows, tag), np.nan))
    _, firsts, places = np.unique(table.view(f"V{table.strides[0]}")[:, 0], return_index=True, return_inverse=True)
    return table[firsts], places


def _link(reader: Reader, members: Sequence[Member], tag: Tag, link: Callable[[Array], Array]) -> list[Array]:
    parts = [one.cache.get(reader, ("distinct", tag), partial(_distinct, reader, one, tag)) for one in members]
    linked = link(np.concatenate([lines for lines, _ in parts]))
    firsts = offsets_of([len(lines) for lines, _ in parts])
    return [linked[first + places] for first, (_, places) in zip(firsts, parts, strict=False)]


def read_tables(reader: Reader, members: Sequence[Member], tags: Sequence[Tag]) -> list[Array]:
    """Return a table [tag, row] for each segment."""
    linked = {tag: _link(reader, members, tag, tag.link) for tag in tags if tag.link and members}

    def stack(at: int) -> Array:
        rows = members[at].rows
        return np.concatenate([linked[tag][at] if tag.link else read_numbers(reader, rows, tag) for tag in tags])

    if linked:
        return list(map(stack, range(len(members))))
    return [one.cache.get(reader, ("tags", tuple(tags)), partial(stack, at)) for at, one in enumerate(members)]

"""Selecting rows by id and by filter, and statistics of their fields."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypedDict

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, Ragged
from dshdb.core import filters
from dshdb.core.filters import Filter
from dshdb.index import bitsets
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, Stored
from dshdb.storage.snapshot import Member, Snapshot

_IDS_AT_A_TIME = 1024
_COMMONEST = 10
_VALUES_COUNTED = 20_000  # of a field. Beyond that the rarer half is forgotten, so that memory stays bounded.
_TYPES = {str: "text", bool: "boolean", int: "integer", float: "float", dict: "dict", type(None): "none"}


class Selection(NamedTuple):
    """The rows that have one of the ids, if any are given, and meet the conditions."""

    ids: Ragged | None
    conditions: Filter


def _by_id(reader: Reader, snapshot: Snapshot, wanted: Ragged, conditions: Filter) -> Iterator[Batch]:
    masks = [filters.find_matches(reader, member, conditions) for member in snapshot.members] if conditions else None
    for first in range(0, len(wanted), _IDS_AT_A_TIME):
        found: dict[int, Stored] = {}
        for number, places, rows in snapshot.locate(reader, wanted.slice(first, first + _IDS_AT_A_TIME)):
            if masks:
                places, rows = places[masks[number][rows]], rows[masks[number][rows]]
            found.update(zip(places.tolist(), snapshot.members[number].rows.some(reader, rows), strict=True))
        if found:
            yield Batch.of([found[place] for place in sorted(found)], like=wanted)


def batches(reader: Reader, snapshot: Snapshot, choice: Selection) -> Iterator[Batch]:
    """Yield the selected rows in the order of the ids, or else in stored order. No batch is empty."""
    if choice.ids is not None:
        yield from _by_id(reader, snapshot, choice.ids, choice.conditions)
        return
    for member in snapshot.members:
        yield from list_masked(reader, member, filters.find_matches(reader, member, choice.conditions))


def list_masked(reader: Reader, member: Member, mask: Array) -> Iterator[Batch]:
    for first, end in member.spans():
        if len(rows := np.flatnonzero(mask[first:end])):
            start, stop = first + int(rows[0]), first + int(rows[-1]) + 1
            yield member.rows.batch(reader, start, stop).keep(mask[start:stop])


def count(reader: Reader, snapshot: Snapshot, conditions: Filter) -> int:
    allowed = ((one, filters.find_allowed(reader, one, conditions)) for one in snapshot.members)
    return sum(one.live if bits is None else bitsets.count(bits) for one, bits in allowed)


def ids(reader: Reader, snapshot: Snapshot, conditions: Filter) -> Iterator[Ragged]:
    return (
        member.rows.ids(reader).keep(filters.find_matches(reader, member, conditions)) for member in snapshot.members
    )


def list_values(reader: Reader, snapshot: Snapshot, field: str, conditions: Filter) -> Iterator[object]:
    """Yield the distinct values that the matching rows of each stripe have in a field."""
    for member in snapshot.members:
        mask = filters.find_matches(reader, member, conditions)
        for first, column in member.rows.columns(reader, field):
            codes = np.unique(column.codes[mask[first : first + len(column.codes)]])
            yield from (column.distinct[code - 1] for code in codes.tolist() if code)


class Field(TypedDict):
    rows: int
    types: dict[str, int]  # rows by the type of their value
    commonest: list[tuple[object, int]]


class FieldStats:
    """Counts of the types and values of each field. The members of a list count one by one."""

    def __init__(self) -> None:
        self._types: dict[str, Counter[str]] = {}
        self._values: dict[str, Counter[tuple[type, object]]] = {}

    def include(self, batch: Batch) -> None:
        columns: dict[str, list[object]] = {}
        for packed in batch.metadata.tolist():
            for field, value in metadata.decode(packed).items():
                columns.setdefault(field, []).append(value)
        for field, values in columns.items():
            types = Counter(map(type, values))
            if list in types or dict in types:
                members = (one for value in values for one in (value if isinstance(value, list) else [value]))
                values = [one for one in members if not isinstance(one, list | dict)]
            named = {_TYPES.get(kind, kind.__name__): count for kind, count in types.items()}
            self._add(field, Counter(named), Counter(zip(map(type, values), values, strict=True)))

    def _add(self, field: str, types: Counter[str], values: Counter[tuple[type, object]]) -> None:
        self._types.setdefault(field, Counter()).update(types)
        self._values.setdefault(field, Counter()).update(values)
        if len(self._values[field]) > _VALUES_COUNTED:
            self._values[field] = Counter(dict(self._values[field].most_common(_VALUES_COUNTED // 2)))

    def merge(self, others: Iterable["FieldStats"]) -> "FieldStats":
        for other in others:
            for field, types in other._types.items():
                self._add(field, types, other._values[field])
        return self

    def fields(self) -> dict[str, Field]:
        def commonest(field: str) -> list[tuple[object, int]]:
            ranked = sorted(self._values[field].items(), key=lambda item: (-item[1], str(item[0][1])))
            return [(value, count) for (_, value), count in ranked[:_COMMONEST]]

        return {
            field: Field(rows=types.total(), types=dict(types.most_common()), commonest=commonest(field))
            for field, types in sorted(self._types.items())
        }

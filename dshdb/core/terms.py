"""The inverted index of one field of one segment: sorted terms with posting lists, built from its columns on demand.

Its answers are bitsets, which the caller must not change.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from dshdb.base import forks, metadata
from dshdb.base.arrays import Array, offsets_of
from dshdb.index import bitsets
from dshdb.storage.pages import Column

KINDS = {bool: "bool", int: "number", float: "number", str: "text", bytes: "bytes", type(None): "none"}
_SHAPES = KINDS | {tuple: "list", type(...): "map"}  # as a column holds them
_SHAPE_NAMES = sorted(set(_SHAPES.values()))
_SHAPE_NUMBERS = {kind: _SHAPE_NAMES.index(name) for kind, name in _SHAPES.items()}
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9:.,]{2,18} ?(?:Z|[-+][0-9:]{2,8})?)?")
_STEPS = 32  # bitsets that divide a field's postings evenly. They take as much memory as the postings.
_FEW_POSTINGS = 4096
DATE_LENGTH = len("2026-03-01")


def to_number(text: str, pattern: re.Pattern[str]) -> float | Decimal | None:
    """Return the number that a text states by this pattern. Long ones stay exact."""
    if not (match := pattern.fullmatch(text)):
        return None
    number = metadata.to_exact_number(Decimal(match[1]))
    return Decimal(match[1]) if number is None else number


def to_time(value: object) -> datetime | None:
    try:
        return datetime.fromisoformat(value) if type(value) is str and _TIME.fullmatch(value) else None
    except ValueError:
        return None


class TermIndex:
    """Terms of one kind, in order and perhaps repeated, and their rows."""

    def __init__(self, terms: list[Any], starts: Array, rows: Array, count: int, *, is_single: bool) -> None:
        self.terms, self.rows = terms, rows
        self._starts = starts  # [term]: its first posting, and the end
        self._count = count  # of the segment's rows
        self._is_single = is_single  # whether a row has one term at most
        self._step = len(rows) // _STEPS + 1

    @forks.cached_property
    def _prefixes(self) -> list[Array]:
        """[step]: the rows of all postings before it."""
        found = [bitsets.new_empty(self._count)]
        for first in range(0, _STEPS * self._step, self._step):
            found.append(found[-1].copy())
            bitsets.include(found[-1], self.rows[first : first + self._step])
        return found

    def _between(self, first: int, end: int) -> Array | None:
        """A wide range is the difference of two prefixes, corrected at its ends."""
        start, stop = self._starts.item(first), self._starts.item(end)
        if not self._is_single or stop - start < max(self._step, _FEW_POSTINGS):
            return self._mark(self.rows[start:stop])
        low, high = round(start / self._step), round(stop / self._step)
        bits: Array = self._prefixes[low] ^ self._prefixes[high]
        for exact, rounded in ((start, low * self._step), (stop, high * self._step)):
            bitsets.toggle(bits, self.rows[min(exact, rounded) : max(exact, rounded)])
        return bits

    def _mark(self, rows: Array) -> Array | None:
        if not len(rows):
            return None
        bits = bitsets.new_empty(self._count)
        bitsets.include(bits, rows)
        return bits

    def find(self, relation: str, term: Any) -> Array | None:
        """`relation` is "$eq", "$gt", "$gte", "$lt" or "$lte". None stands for no row."""
        if term != term or not self.terms:
            return None
        if relation == "$eq":
            return self._between(bisect_left(self.terms, term), bisect_right(self.terms, term))
        place = (bisect_left if relation in ("$lt", "$gte") else bisect_right)(self.terms, term)
        return self._between(0, place) if relation in ("$lt", "$lte") else self._between(place, len(self.terms))

    def find_any(self, terms: Sequence[Any]) -> Array | None:
        if len(terms) == 1:
            return self.find("$eq", terms[0])
        spans = ((bisect_left(self.terms, one), bisect_right(self.terms, one)) for one in terms if one == one)
        lists = [self.rows[self._starts.item(first) : self._starts.item(end)] for first, end in spans if first < end]
        return self._mark(np.concatenate(lists)) if lists else None

    def find_prefix(self, prefix: str) -> Array | None:
        end = bisect_right(self.terms, prefix, key=lambda term: term[: len(prefix)])
        return self._between(bisect_left(self.terms, prefix), end)

    def scan(self, passed: Iterable[bool]) -> Array | None:
        """`passed` has a verdict for each term."""
        lists = np.flatnonzero(np.fromiter(passed, bool, len(self.terms)))
        return self._mark(_gather(self._starts, self.rows, lists)[1])

    def find_all(self) -> Array | None:
        return self._between(0, len(self.terms))


class Times(NamedTuple):
    """The texts of a field that are ISO dates or times."""

    days: TermIndex
    local: TermIndex  # times without a zone
    zoned: TermIndex
    clocks: TermIndex  # the zoned ones without their zone


def _gather(starts: Array, rows: Array, lists: Array) -> tuple[Array, Array]:
    """Lay some posting lists end to end."""
    sizes = starts[lists + 1] - starts[lists]
    offsets = offsets_of(sizes)
    return offsets, rows[np.repeat(starts[lists] - offsets[:-1], sizes) + np.arange(offsets[-1])]


def _list_shapes(values: Sequence[object]) -> Array:
    if len(kinds := set(map(type, values))) == 1:
        return np.full(len(values), _SHAPE_NUMBERS[kinds.pop()], np.int8)
    return np.fromiter(map(_SHAPE_NUMBERS.__getitem__, map(type, values)), np.int8, len(values))


def _sort_terms(terms: list[Any]) -> tuple[list[Any], Array, Array]:
    """Return the sorted terms but NaN, the places of the given ones in that order, and each term's first of those."""
    if {int, float}.issuperset(map(type, terms)) and not (np.abs(numbers := np.array(terms, float)) >= 2**53).any():
        order = np.argsort(numbers)[: len(terms) - np.isnan(numbers).sum()]
        return numbers[order].tolist(), order, np.arange(len(order) + 1)
    distinct = sorted(term for term in set(terms) if term == term)
    places = dict(zip(distinct, range(len(distinct)), strict=True))
    ranks = np.fromiter(map(places.get, terms, [len(distinct)] * len(terms)), np.int32, len(terms))
    firsts = offsets_of(np.bincount(ranks, minlength=len(distinct))[: len(distinct)])
    return distinct, np.argsort(ranks)[: firsts[-1]], firsts


class FieldIndex:
    """A *value* is what a row has in the field. Its *members* are the items of a list, or else the value itself."""

    def __init__(self, columns: Sequence[tuple[int, Column]], count: int) -> None:
        self.count = count
        self._values = list(chain.from_iterable(column.distinct for _, column in columns))
        self._built: dict[object, Any] = {}
        self._shapes = _list_shapes(self._values)
        self.shapes = {_SHAPE_NAMES[shape] for shape in np.flatnonzero(np.bincount(self._shapes))}  # that occur
        rows, sizes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for first, column in columns:
            counts = np.bincount(column.codes, minlength=len(column.distinct) + 1)
            rows.append(first + np.argsort(column.codes, kind="stable")[counts[0] :])
            sizes.append(counts[1:])
        self._starts, self._rows = offsets_of(np.concatenate(sizes)), np.concatenate(rows).astype(np.int32)

    @forks.cached_property
    def has_other_than_times(self) -> bool:
        return not all(value is None or to_time(value) for value in self._values)

    def _once(self, key: object, build: Callable[[Any], Any]) -> Any:
        if (found := self._built.get(key)) is None:
            found = self._built[key] = build(key)
        return found

    def _list_members(self, kind: str) -> tuple[list[Any], Array]:
        """Return the members of this kind, and the number of the value that has each."""
        members, owners, shapes = self._values, np.arange(len(self._values)), self._shapes
        if "list" in self.shapes:
            lists = members if self.shapes == {"list"} else [one if type(one) is tuple else (one,) for one in members]
            members, owners = list(chain.from_iterable(lists)), np.repeat(owners, list(map(len, lists)))
            shapes = _list_shapes(members)
        is_kind = shapes == _SHAPE_NAMES.index(kind)
        return (members, owners) if is_kind.all() else (list(compress(members, is_kind.tolist())), owners[is_kind])

    def _invert(self, terms: list[Any], owners: Array) -> TermIndex:
        terms, order, firsts = _sort_terms(terms)
        starts, rows = _gather(self._starts, self._rows, owners[order])
        return TermIndex(terms, starts[firsts], rows, self.count, is_single="list" not in self.shapes)

    def _build_kind(self, kind: str) -> TermIndex:
        members, owners = self._list_members(kind)
        return self._invert([0] * len(members) if kind == "none" else members, owners)

    def of_kind(self, kind: str) -> TermIndex:
        """Return the members of a kind. None has the term 0."""
        terms: TermIndex = self._built.get(kind) or self._once(kind, self._build_kind)
        return terms

    def _build_numbers(self, pattern: re.Pattern[str]) -> TermIndex:
        texts, owners = self._list_members("text")
        numbers = [to_number(text, pattern) for text in texts]
        return self._invert([np.nan if number is None else number for number in numbers], owners)

    def stated_numbers(self, pattern: re.Pattern[str]) -> TermIndex:
        terms: TermIndex = self._once(pattern, self._build_numbers)
        return terms

    def _build_folded(self, _: object) -> TermIndex:
        texts, owners = self._list_members("text")
        return self._invert(list(map(str.casefold, texts)), owners)

    def folded_texts(self) -> TermIndex:
        terms: TermIndex = self._once(str.casefold, self._build_folded)
        return terms

    def _build_times(self, _: object) -> Times:
        texts, owners = self._list_members("text")
        parsed = list(map(to_time, texts))
        parts: tuple[list[int], ...] = [], [], []
        for at, (text, time) in enumerate(zip(texts, parsed, strict=True)):
            if time:
                parts[2 if time.tzinfo else len(text) > DATE_LENGTH].append(at)
        days, local, zoned = (self._invert([parsed[at] for at in part], owners[part]) for part in parts)
        clocks = [time.replace(tzinfo=None) for time in parsed if time and time.tzinfo]
        return Times(days, local, zoned, self._invert(clocks, owners[parts[2]]))

    def times(self) -> Times:
        times: Times = self._once(Times, self._build_times)
        return times

    def unite(self, parts: Iterable[Array | None]) -> Array:
        bits = None
        for part in parts:
            if part is not None:
                bits = part if bits is None else bits | part
        return bitsets.new_empty(self.count) if bits is None else bits

    def _build_shapes(self, shapes: tuple[str, ...]) -> Array:
        wanted = np.isin(self._shapes, list(map(_SHAPE_NAMES.index, shapes or _SHAPE_NAMES)))
        bits = bitsets.new_empty(self.count)
        bitsets.include(bits, self._rows[np.repeat(wanted, np.diff(self._starts))])
        return bits

    def find_shapes(self, *shapes: str) -> Array:
        """Return the rows whose value is of one of these kinds, a "list" or a "map"; or of any, for none."""
        bits: Array = self._once(shapes, self._build_shapes)
        return bits

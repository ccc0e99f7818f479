"""The inverted index of one field of one segment: sorted terms with posting lists, built from its columns on demand."""

import contextlib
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
from dshdb.storage.pages import Column

KINDS = {bool: "bool", int: "number", float: "number", str: "text", bytes: "bytes", type(None): "none"}
_SHAPES = KINDS | {tuple: "list", type(...): "map"}  # as a column holds them
_SHAPE_NAMES = sorted(set(_SHAPES.values()))
_SHAPE_NUMBERS = {kind: _SHAPE_NAMES.index(name) for kind, name in _SHAPES.items()}
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9:.,]{2,18} ?(?:Z|[-+][0-9:]{2,8})?)?")
_WIDE_SHARE = 16
DATE_LENGTH = len("2026-03-01")


def to_number(text: str, pattern: re.Pattern[str]) -> float | Decimal | None:
    """Return the number that a text states by this pattern. Long ones stay exact."""
    if not (match := pattern.fullmatch(text)):
        return None
    number = metadata.to_exact_number(Decimal(match[1]))
    return Decimal(match[1]) if number is None else number


def to_time(value: object) -> datetime | None:
    if isinstance(value, str) and _TIME.fullmatch(value):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(value)
    return None


class TermIndex:
    """Terms of one kind, in order and perhaps repeated, and their rows."""

    def __init__(self, terms: list[Any], starts: Array, rows: Array, count: int, *, is_single: bool) -> None:
        self.terms, self.rows = terms, rows
        self._starts = starts  # [term]: its first posting, and the end
        self._count = count  # of the segment's rows
        self._is_single = is_single  # whether a row has one term at most

    @forks.cached_property
    def _ranks(self) -> Array:
        """[row]: its place among the postings, or -1."""
        ranks = np.full(self._count, -1, np.int32)
        ranks[self.rows] = np.arange(len(self.rows))
        return ranks

    def _between(self, first: int, end: int) -> Array:
        """Return rows, or a mask of them if they are so many that a pass over all is faster."""
        start, stop = self._starts.item(first), self._starts.item(end)
        if self._is_single and (stop - start) * _WIDE_SHARE > self._count:
            if stop == len(self.rows):
                return np.asarray(self._ranks >= start)
            if start == 0:
                return np.asarray(self._ranks.view(np.uint32) < stop)
        return self.rows[start:stop]

    def find(self, relation: str, term: Any) -> Array:
        """`relation` is "$eq", "$gt", "$gte", "$lt" or "$lte"."""
        if term != term:
            return self.rows[:0]
        first, end = bisect_left(self.terms, term), bisect_right(self.terms, term)
        if relation == "$eq":
            return self._between(first, end)
        if relation in ("$lt", "$lte"):
            return self._between(0, first if relation == "$lt" else end)
        return self._between(end if relation == "$gt" else first, len(self.terms))

    def find_prefix(self, prefix: str) -> Array:
        end = bisect_right(self.terms, prefix, key=lambda term: term[: len(prefix)])
        return self._between(bisect_left(self.terms, prefix), end)

    def scan(self, passed: Iterable[bool]) -> Array:
        """`passed` has a verdict for each term."""
        return _gather(self._starts, self.rows, np.flatnonzero(np.fromiter(passed, bool, len(self.terms))))[1]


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
    return np.fromiter(map(_SHAPE_NUMBERS.__getitem__, map(type, values)), np.int8, len(values))


def _sort_terms(terms: list[Any]) -> Array:
    if {int, float}.issuperset(map(type, terms)) and not (np.abs(numbers := np.array(terms, float)) >= 2**53).any():
        return np.argsort(numbers)[: len(terms) - np.isnan(numbers).sum()]
    return np.array(sorted((at for at, term in enumerate(terms) if term == term), key=terms.__getitem__), np.int64)


class FieldIndex:
    """A *value* is what a row has in the field. Its *members* are the items of a list, or else the value itself."""

    def __init__(self, columns: Sequence[tuple[int, Column]], count: int) -> None:
        self.count = count
        self._values = list(chain.from_iterable(column.distinct for _, column in columns))
        self._built: dict[object, Any] = {}
        self._shapes = _list_shapes(self._values)
        self._is_flat = not (self._shapes == _SHAPE_NUMBERS[tuple]).any()
        rows, sizes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for first, column in columns:
            counts = np.bincount(column.codes, minlength=len(column.distinct) + 1)
            rows.append(first + np.argsort(column.codes, kind="stable")[counts[0] :])
            sizes.append(counts[1:])
        self._starts, self._rows = offsets_of(np.concatenate(sizes)), np.concatenate(rows)

    def _once(self, key: object, build: Callable[[], Any]) -> Any:
        if (found := self._built.get(key)) is None:
            found = self._built[key] = build()
        return found

    def _list_members(self, kind: str) -> tuple[list[Any], Array]:
        """Return the members of this kind, and the number of the value that has each."""
        members, owners, shapes = self._values, np.arange(len(self._values)), self._shapes
        if not self._is_flat:
            lists = [value if type(value) is tuple else (value,) for value in members]
            members, owners = list(chain.from_iterable(lists)), np.repeat(owners, list(map(len, lists)))
            shapes = _list_shapes(members)
        is_kind = shapes == _SHAPE_NAMES.index(kind)
        return list(compress(members, is_kind.tolist())), owners[is_kind]

    def _invert(self, terms: list[Any], owners: Array) -> TermIndex:
        """Terms that are None or NaN are left out."""
        is_known = [term is not None for term in terms]
        terms, owners = list(compress(terms, is_known)), owners[np.array(is_known, bool)]
        order = _sort_terms(terms)
        starts, rows = _gather(self._starts, self._rows, owners[order])
        return TermIndex(
            list(map(terms.__getitem__, order.tolist())), starts, rows, self.count, is_single=self._is_flat
        )

    def of_kind(self, kind: str) -> TermIndex:
        """Return the members of a kind. None has the term 0."""

        def build() -> TermIndex:
            members, owners = self._list_members(kind)
            return self._invert([0] * len(members) if kind == "none" else members, owners)

        terms: TermIndex = self._once(kind, build)
        return terms

    def _of_texts(self, key: object, convert: Callable[[str], object]) -> TermIndex:
        def build() -> TermIndex:
            texts, owners = self._list_members("text")
            return self._invert(list(map(convert, texts)), owners)

        terms: TermIndex = self._once(key, build)
        return terms

    def stated_numbers(self, pattern: re.Pattern[str]) -> TermIndex:
        return self._of_texts(pattern, lambda text: to_number(text, pattern))

    def folded_texts(self) -> TermIndex:
        return self._of_texts(str.casefold, str.casefold)

    def times(self) -> Times:
        def build() -> Times:
            texts, owners = self._list_members("text")
            parsed = list(map(to_time, texts))
            parts: tuple[list[int], ...] = [], [], []
            for at, (text, time) in enumerate(zip(texts, parsed, strict=True)):
                if time:
                    parts[2 if time.tzinfo else len(text) > DATE_LENGTH].append(at)
            days, local, zoned = (self._invert([parsed[at] for at in part], owners[part]) for part in parts)
            clocks = [time.replace(tzinfo=None) for time in parsed if time and time.tzinfo]
            return Times(days, local, zoned, self._invert(clocks, owners[parts[2]]))

        times: Times = self._once(Times, build)
        return times

    def has_only(self, shape: str) -> bool:
        return bool(self._once(("only", shape), lambda: (self._shapes == _SHAPE_NAMES.index(shape)).all()))

    def mark(self, postings: Iterable[Array]) -> Array:
        """Return a mask of the rows in any of these lists or masks. It may be the first of them."""
        mask = None
        for rows in postings:
            if rows.dtype == bool:
                mask = rows if mask is None else mask | rows
            elif len(rows):
                mask = np.zeros(self.count, bool) if mask is None else mask
                mask[rows] = True
        return np.zeros(self.count, bool) if mask is None else mask

    def mark_shapes(self, *shapes: str) -> Array:
        """Return a mask of the rows whose value is of one of these kinds, a "list" or a "map"; or of any, for none."""

        def build() -> Array:
            wanted = np.isin(self._shapes, list(map(_SHAPE_NAMES.index, shapes or _SHAPE_NAMES)))
            return self.mark([self._rows[np.repeat(wanted, np.diff(self._starts))]])

        return np.array(self._once(shapes, build))

"""What each operator of a filter takes, and which rows it holds for. A new one gets a line in OPERATORS."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.core.terms import DATE_LENGTH, KINDS, FieldIndex, to_number, to_time

_DIGITS = r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,4})?"
_NUMBER = re.compile(f"({_DIGITS})")
# One number, perhaps in brackets, or with a label or a unit: "35", "[35.0]", "35 eV", "35HCD" or "NCE=35%".
_NUMBER_IN_TEXT = re.compile(
    rf"(?:[A-Za-z]++ ?[=:] ?|(?:HCD|CID|N?CE) ?)?\[?({_DIGITS})\]?(?:(?:e?[Vv]|HCD|CID|NCE|[ (%])[A-Za-z ()%]{{0,20}})?"
)
_YEAR_OR_MONTH = re.compile(r"[0-9]{4}(?:-[0-9]{2})?")


class Operand(NamedTuple):
    kind: str  # since True == 1
    value: Any


class Condition(NamedTuple):
    field: str
    operator: str
    operands: tuple[Operand, ...]
    numbers_in_text: bool = False  # as in a library, a number is also compared with text such as "35 eV"

    @property
    def is_path(self) -> bool:
        """A library's `file` is also found without its folders."""
        return self.numbers_in_text and self.field == "file"


def _scalar(field: str, value: object) -> Operand:
    if type(value) in KINDS:
        return Operand(KINDS[type(value)], value)
    if not isinstance(value, Mapping | list | tuple | set | np.ndarray):
        try:
            plain = metadata.plain(value)
        except InputError:
            plain = value
        for kind, name in KINDS.items():
            if isinstance(plain, kind):
                return Operand(name, plain)
    advice = "; for one of several values, use op.in_([...])" if isinstance(value, list | tuple | set) else ""
    raise InputError(f"where: {field!r} can be compared with text, a number or a boolean, not {value!r}{advice}")


def _one(field: str, name: str, value: object) -> tuple[Operand, ...]:
    """A decimal is also found as the text that releases 1 to 3 stored for it."""
    operand = _scalar(field, value)
    return (operand, Operand("text", str(value))) if isinstance(value, Decimal) else (operand,)


def _not_none(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if value is None:
        raise InputError(f"where: {name} for {field!r} needs a value, not None")
    return (_scalar(field, value),)


def _several(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Collection) or getattr(value, "ndim", 1) != 1:
        raise InputError(f"where: {name} for {field!r} needs a list, not {value!r}")
    return tuple(operand for item in value for operand in _one(field, name, item))


def _text(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if not isinstance(value, str):
        raise InputError(f"where: {name} for {field!r} needs text, not {value!r}")
    return (Operand("text", value),)


def _boolean(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"where: {name} for {field!r} needs True or False, not {value!r}")
    return (Operand("bool", bool(value)),)


def _find_equal(index: FieldIndex, condition: Condition) -> Iterator[Array | None]:
    by_kind: dict[str, list[Any]] = {}
    for kind, value in condition.operands:
        by_kind.setdefault(kind, []).append(0 if value is None else value)
    for kind, values in by_kind.items():
        yield index.of_kind(kind).find_any(values)
        if kind == "number" and condition.numbers_in_text:
            yield index.stated_numbers(_NUMBER_IN_TEXT).find_any(values)
    for time in filter(None, map(to_time, by_kind.get("text", ()))):
        times = index.times()
        yield from (terms.find("$eq", time) for terms in ([times.zoned] if time.tzinfo else times[:2]))
    if condition.is_path:
        endings = tuple(f"{mark}{value}" for value in by_kind.get("text", ()) for mark in "/\\")
        texts = index.of_kind("text")
        yield texts.scan(text.endswith(endings) for text in texts.terms)


def _among(index: FieldIndex, condition: Condition) -> Array:
    return index.unite(_find_equal(index, condition))


def _not_among(index: FieldIndex, condition: Condition) -> Array:
    return np.asarray(index.find_shapes() & ~index.find_shapes("none") & ~_among(index, condition))


def _other_than(index: FieldIndex, condition: Condition) -> Array:
    kinds = sorted({kind for kind, _ in condition.operands})
    is_comparable = index.find_shapes() if "none" in kinds else index.find_shapes("list", *kinds)
    if "number" in kinds and condition.numbers_in_text:
        is_comparable = index.unite([is_comparable, index.stated_numbers(_NUMBER_IN_TEXT).find_all()])
    return np.asarray(is_comparable & _not_among(index, condition))


def _to_bound_time(bound: object) -> datetime | None:
    is_period = isinstance(bound, str) and _YEAR_OR_MONTH.fullmatch(bound)
    return to_time(f"{bound}-01-01"[:DATE_LENGTH] if is_period else bound)


def _find_ordered(index: FieldIndex, condition: Condition) -> Iterator[Array | None]:
    """A bound that is a number or a time, also as text, is compared only with other numbers or times."""
    ((kind, bound),), relation = condition.operands, condition.operator
    number = to_number(bound, _NUMBER) if kind == "text" else bound if kind == "number" else None
    if number is not None:
        yield index.of_kind("number").find(relation, number)
        yield index.stated_numbers(_NUMBER_IN_TEXT if condition.numbers_in_text else _NUMBER).find(relation, number)
    if time := _to_bound_time(bound):
        times = index.times()
        yield times.days.find(relation, time.replace(tzinfo=None))  # a day is in the other's zone
        yield (times.zoned if time.tzinfo else times.local).find(relation, time)
        if len(bound) <= DATE_LENGTH:
            yield times.clocks.find(relation, time)
    elif number is None:
        yield index.of_kind(kind).find(relation, bound)


def _ordered(index: FieldIndex, condition: Condition) -> Array:
    return index.unite(_find_ordered(index, condition))


def is_ordered_by_other_than_time(condition: Condition) -> bool:
    return OPERATORS[condition.operator].mark is _ordered and not _to_bound_time(condition.operands[0].value)


def find_unclear(index: FieldIndex, condition: Condition) -> tuple[Array | None, str]:
    """Return the rows whose time cannot be compared with a bound, and why."""
    if OPERATORS[condition.operator].mark is _ordered and isinstance(bound := condition.operands[0].value, str):
        if (time := to_time(bound)) and len(bound) > DATE_LENGTH:
            rows = (index.times().local if time.tzinfo else index.times().zoned).find_all()
            return rows, "only one of the two has a time zone; give both a zone, or neither"
        if bound[:1].isdigit() and not _to_bound_time(bound) and to_number(bound, _NUMBER) is None:
            rows = index.unite(terms.find_all() for terms in index.times()[:3])
            return rows, "it is not written as ISO 8601 has it, such as 2024-04-01"
    return None, ""


def _containing(index: FieldIndex, condition: Condition) -> Array:
    """A list contains its members, and a text its parts."""
    ((kind, operand),) = condition.operands
    bits = _among(index, condition._replace(numbers_in_text=False) if condition.numbers_in_text else condition)
    if index.shapes <= {"list"}:
        return bits
    bits = bits & index.find_shapes("list")
    if kind in ("text", "number"):
        part, texts = str(operand).casefold(), index.folded_texts()
        bits |= index.unite([texts.scan(part in text for text in texts.terms)]) & index.find_shapes("text")
    return bits


def _starting_with(index: FieldIndex, condition: Condition) -> Array:
    return index.unite([index.of_kind("text").find_prefix(condition.operands[0].value)])


class Operator(NamedTuple):
    operands: Callable[[str, str, object], tuple[Operand, ...]]  # from a field, the operator's name and its argument
    mark: Callable[[FieldIndex, Condition], Array]  # the bitset of the rows for which it holds


OPERATORS = {
    "$eq": Operator(_one, _among),
    "$ne": Operator(_one, _other_than),
    **dict.fromkeys(("$gt", "$gte", "$lt", "$lte"), Operator(_not_none, _ordered)),
    "$in": Operator(_several, _among),
    "$nin": Operator(_several, _not_among),
    "$exists": Operator(_boolean, lambda index, condition: index.find_shapes()),
    "$contains": Operator(_not_none, _containing),
    "$starts_with": Operator(_text, _starting_with),
}

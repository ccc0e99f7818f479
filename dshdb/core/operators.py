"""What each operator of a filter takes, and which values it holds for. A new one gets a line in OPERATORS."""

import contextlib
import functools
import operator
import re
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.storage.pages import Column

_KINDS = {bool: "bool", int: "number", float: "number", str: "text", bytes: "bytes", type(None): "none"}
_DIGITS = r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,4})?"
_NUMBER = re.compile(f"({_DIGITS})")
# One number, perhaps in brackets, or with a label or a unit: "35", "[35.0]", "35 eV", "35HCD" or "NCE=35%".
_NUMBER_IN_TEXT = re.compile(
    rf"(?:[A-Za-z]++ ?[=:] ?|(?:HCD|CID|N?CE) ?)?\[?({_DIGITS})\]?(?:(?:e?[Vv]|HCD|CID|NCE|[ (%])[A-Za-z ()%]{{0,20}})?"
)
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9:.,]{2,18} ?(?:Z|[-+][0-9:]{2,8})?)?")
_YEAR_OR_MONTH = re.compile(r"[0-9]{4}(?:-[0-9]{2})?")
_DATE_LENGTH = len("2026-03-01")

HOLDS, UNCLEAR = 1, 2  # what a test says of a value, beside 0. It is unclear if only one of two times has a zone.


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


Test = Callable[[object], int]  # of a row's value


def _scalar(field: str, value: object) -> Operand:
    if not isinstance(value, Mapping | list | tuple | set | np.ndarray):
        try:
            plain = metadata.plain(value)
        except InputError:
            plain = value
        for kind, name in _KINDS.items():
            if isinstance(plain, kind):
                return Operand(name, plain)
    advice = "; for one of several values, use op.in_([...])" if isinstance(value, list | tuple | set) else ""
    raise InputError(f"where: {field!r} can be compared with text, a number or a boolean, not {value!r}{advice}")


def _spellings(field: str, value: object) -> tuple[Operand, ...]:
    """A decimal is also found as the text that releases 1 to 3 stored for it."""
    operand = _scalar(field, value)
    return (operand, Operand("text", str(value))) if isinstance(value, Decimal) else (operand,)


def _one(field: str, name: str, value: object) -> tuple[Operand, ...]:
    return _spellings(field, value)


def _not_none(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if value is None:
        raise InputError(f"where: {name} for {field!r} needs a value, not None")
    return (_scalar(field, value),)


def _several(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Collection) or getattr(value, "ndim", 1) != 1:
        raise InputError(f"where: {name} for {field!r} needs a list, not {value!r}")
    return tuple(operand for item in value for operand in _spellings(field, item))


def _text(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if not isinstance(value, str):
        raise InputError(f"where: {name} for {field!r} needs text, not {value!r}")
    return (Operand("text", value),)


def _boolean(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"where: {name} for {field!r} needs True or False, not {value!r}")
    return (Operand("bool", bool(value)),)


def _to_number(value: object, pattern: re.Pattern[str] | None) -> float | Decimal | None:
    """Return a value that is a number, or that is text which states one by this pattern. Long ones stay exact."""
    if isinstance(value, str):
        match = pattern and pattern.fullmatch(value)
        if not match:
            return None
        number = metadata.to_exact_number(Decimal(match[1]))
        return Decimal(match[1]) if number is None else number
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def _to_time(value: object) -> datetime | None:
    if isinstance(value, str) and _TIME.fullmatch(value):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(value)
    return None


def _for_any_member(test: Test) -> Test:
    """A column holds a list as a tuple."""
    return lambda value: max(map(test, value), default=0) if type(value) is tuple else test(value)


def _among(condition: Condition) -> Test:
    wanted = set(condition.operands)
    is_numeric = condition.numbers_in_text and any(kind == "number" for kind, _ in wanted)
    times = set(filter(None, (_to_time(value) for _, value in wanted)))

    endings = tuple(f"{mark}{value}" for kind, value in wanted if kind == "text" for mark in "/\\" if condition.is_path)

    def is_wanted(value: object) -> bool:
        if endings and isinstance(value, str) and value.endswith(endings):
            return True
        if (_KINDS.get(type(value)), value) in wanted or (times and _to_time(value) in times):
            return True
        return is_numeric and ("number", _to_number(value, _NUMBER_IN_TEXT)) in wanted

    return _for_any_member(is_wanted)


def _not_among(condition: Condition) -> Test:
    among = _among(condition)
    return lambda value: value is not None and not among(value)


def _other_than(condition: Condition) -> Test:
    kinds = {kind for kind, _ in condition.operands}
    differs = _not_among(condition)
    pattern = _NUMBER_IN_TEXT if condition.numbers_in_text else None

    def is_comparable(value: object) -> bool:
        if "none" in kinds or isinstance(value, tuple) or _KINDS.get(type(value)) in kinds:
            return True
        return "number" in kinds and _to_number(value, pattern) is not None

    return lambda value: is_comparable(value) and differs(value)


def _ordered(compare: Callable[[Any, Any], bool], condition: Condition) -> Test:
    """A bound that is a number or a time, also as text, is compared only with other numbers or times."""
    ((kind, bound),) = condition.operands
    number = _to_number(bound, _NUMBER)
    is_period = kind == "text" and _YEAR_OR_MONTH.fullmatch(bound)
    time = _to_time(f"{bound}-01-01"[:_DATE_LENGTH] if is_period else bound)
    pattern = _NUMBER_IN_TEXT if condition.numbers_in_text else _NUMBER

    def holds(value: Any) -> int:
        if number is None and time is None:
            return _KINDS.get(type(value)) == kind and compare(value, bound)
        if time and (own := _to_time(value)):
            if (own.tzinfo is None) == (time.tzinfo is None):
                return compare(own, time)
            if min(len(value), len(bound)) > _DATE_LENGTH:
                return UNCLEAR
            return compare(own.replace(tzinfo=None), time.replace(tzinfo=None))  # a day is in the other's zone
        if number is None or (stated := _to_number(value, pattern)) is None:
            return False
        return stated == stated and number == number and compare(stated, number)  # a decimal raises beside NaN

    return _for_any_member(holds)


def _containing(condition: Condition) -> Test:
    ((kind, operand),) = condition.operands
    part = str(operand).casefold()
    among = _among(condition._replace(numbers_in_text=False))

    def holds(value: object) -> int:
        if isinstance(value, tuple):
            return among(value)
        return isinstance(value, str) and kind in ("text", "number") and part in value.casefold()

    return holds


def _starting_with(condition: Condition) -> Test:
    ((_, prefix),) = condition.operands
    return _for_any_member(lambda value: isinstance(value, str) and value.startswith(prefix))


class Operator(NamedTuple):
    operands: Callable[[str, str, object], tuple[Operand, ...]]  # from a field, the operator's name and its argument
    test: Callable[[Condition], Test]
    on_numbers: Callable[[Array, float], Array] | None = None  # the same for a column of numbers, at once


OPERATORS = {
    "$eq": Operator(_one, _among, operator.eq),
    "$ne": Operator(_one, _other_than, operator.ne),
    "$gt": Operator(_not_none, functools.partial(_ordered, operator.gt), operator.gt),
    "$gte": Operator(_not_none, functools.partial(_ordered, operator.ge), operator.ge),
    "$lt": Operator(_not_none, functools.partial(_ordered, operator.lt), operator.lt),
    "$lte": Operator(_not_none, functools.partial(_ordered, operator.le), operator.le),
    "$in": Operator(_several, _among),
    "$nin": Operator(_several, _not_among),
    "$exists": Operator(_boolean, lambda condition: lambda value: True),
    "$contains": Operator(_not_none, _containing),
    "$starts_with": Operator(_text, _starting_with),
}


def _wants_plain_texts(condition: Condition) -> bool:
    """Return whether a stored text can equal an operand only by being the same text."""
    kinds = {kind for kind, _ in condition.operands}
    may_parse = condition.numbers_in_text and "number" in kinds
    return not (may_parse or condition.is_path) and not any(_to_time(value) for _, value in condition.operands)


def judge(column: Column, condition: Condition, test: Test) -> Array:
    """Return what the test says of each distinct value of the column."""
    if on_numbers := OPERATORS[condition.operator].on_numbers:
        kind, operand = condition.operands[0]
        if kind == "number" and column.numbers is not None and abs(operand) < 2**53:
            return np.asarray(on_numbers(column.numbers, operand)).view(np.uint8)
    if condition.operator in ("$eq", "$in") and column.places_of_texts is not None and _wants_plain_texts(condition):
        found = np.zeros(len(column.distinct), np.uint8)
        found[[column.places_of_texts[text] for _, text in condition.operands if text in column.places_of_texts]] = 1
        return found
    return np.fromiter(map(test, column.distinct), np.uint8, len(column.distinct))

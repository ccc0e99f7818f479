"""The operators of a filter: what each takes, and which values it holds for. A new one gets a line in OPERATORS."""

import contextlib
import datetime
import functools
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.storage.pages import Column

_KINDS = {bool: "bool", int: "number", float: "number", str: "text", bytes: "bytes", type(None): "none"}
# One number, perhaps in brackets, or with a label or a unit: "35", "[35.0]", "35 eV", "35HCD" or "NCE=35%".
_NUMBER_IN_TEXT = re.compile(
    r"(?:[A-Za-z]++ ?[=:] ?|(?:HCD|CID|N?CE) ?)?\[?([-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)"
    r"\]?(?:(?:e?[Vv]|HCD|CID|NCE|[ (%])[A-Za-z ()%]{0,20})?"
)
_ZONED_TIME = re.compile(r"[0-9]{4}-[0-9-]{5}[T ][0-9:.]{5,18}(?:Z|[-+][0-9:]{2,8})")


class Operand(NamedTuple):
    kind: str  # since True == 1
    value: Any


class Condition(NamedTuple):
    field: str
    operator: str
    operands: tuple[Operand, ...]
    numbers_in_text: bool = False  # a number is also compared with text that gives one


Test = Callable[[object], bool]  # of a row's value


def _scalar(field: str, value: object) -> Operand:
    if not isinstance(value, Mapping | list | tuple | set | np.ndarray):
        try:
            plain = metadata.plain(value)
        except InputError:
            plain = value
        for kind, name in _KINDS.items():
            if isinstance(plain, kind):
                return Operand(name, plain)
    advice = '; for one of several values, use {"$in": [...]}' if isinstance(value, list | tuple | set) else ""
    raise InputError(f"where: {field!r} can be compared with text, a number or a boolean, not {value!r}{advice}")


def _one(field: str, name: str, value: object) -> tuple[Operand, ...]:
    return (_scalar(field, value),)


def _not_none(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if value is None:
        raise InputError(f"where: {name} for {field!r} needs a value, not None")
    return (_scalar(field, value),)


def _several(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Collection) or getattr(value, "ndim", 1) != 1:
        raise InputError(f"where: {name} for {field!r} needs a list, not {value!r}")
    return tuple(_scalar(field, item) for item in value)


def _boolean(field: str, name: str, value: object) -> tuple[Operand, ...]:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"where: {name} for {field!r} needs True or False, not {value!r}")
    return (Operand("bool", bool(value)),)


def _members(value: object) -> tuple[object, ...]:
    """Return the items of a list, which a column holds as a tuple, or else the one value."""
    return value if isinstance(value, tuple) else (value,)


def _as_kind(value: object, kind: str, condition: Condition) -> object:
    """Return the value as this kind of operand, or None if the two cannot be compared."""
    if _KINDS.get(type(value)) == kind:
        return value
    if kind == "number" and condition.numbers_in_text and isinstance(value, str):
        match = _NUMBER_IN_TEXT.fullmatch(value)
        if match:  # whole numbers stay exact
            return int(match[1]) if match[1].isdigit() and len(match[1]) < 100 else float(match[1])
    return None


def _to_instant(value: object) -> datetime.datetime | None:
    """Parse ISO 8601 text that has a time zone, so that such times compare as instants. Return None for the rest."""
    if isinstance(value, str) and _ZONED_TIME.fullmatch(value):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(value)
    return None


def _among(condition: Condition) -> Test:
    wanted = set(condition.operands)
    numeric = condition.numbers_in_text and any(kind == "number" for kind, _ in wanted)

    instants = set(filter(None, (_to_instant(value) for _, value in wanted)))

    def is_wanted(value: object) -> bool:
        if (_KINDS.get(type(value)), value) in wanted or (instants and _to_instant(value) in instants):
            return True
        return numeric and ("number", _as_kind(value, "number", condition)) in wanted

    return lambda value: any(map(is_wanted, value)) if type(value) is tuple else is_wanted(value)


def _not_among(condition: Condition) -> Test:
    among = _among(condition)
    return lambda value: value is not None and not among(value)


def _other_than(condition: Condition) -> Test:
    ((kind, _),) = condition.operands
    differs = _not_among(condition)

    def is_comparable(value: object) -> bool:
        return kind == "none" or isinstance(value, tuple) or _as_kind(value, kind, condition) is not None

    return lambda value: is_comparable(value) and differs(value)


def _ordered(compare: Callable[[Any, Any], bool], condition: Condition) -> Test:
    ((kind, operand),) = condition.operands
    instant = _to_instant(operand)

    def holds(value: object) -> bool:
        if instant and (other := _to_instant(value)):
            return compare(other, instant)
        return (alike := _as_kind(value, kind, condition)) is not None and compare(alike, operand)

    return lambda value: any(map(holds, _members(value)))


def _containing(condition: Condition) -> Test:
    ((kind, operand),) = condition.operands
    part = str(operand).casefold()
    among = _among(condition._replace(numbers_in_text=False))

    def holds(value: object) -> bool:
        if isinstance(value, tuple):
            return among(value) or any(isinstance(member, str) and member.casefold() == part for member in value)
        return isinstance(value, str) and kind in ("text", "number") and part in value.casefold()

    return holds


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
}


def _wants_plain_texts(condition: Condition) -> bool:
    """Return whether a stored text can equal an operand only by being the same text."""
    kinds = {kind for kind, _ in condition.operands}
    may_parse = condition.numbers_in_text and "number" in kinds
    return not may_parse and not any(_to_instant(value) for _, value in condition.operands)


def holds(column: Column, condition: Condition, test: Test) -> Array:
    """Return, for each distinct value of the column, whether it meets the condition."""
    if on_numbers := OPERATORS[condition.operator].on_numbers:
        ((kind, operand),) = condition.operands
        if kind == "number" and column.numbers is not None and abs(operand) < 2**53:
            return np.asarray(on_numbers(column.numbers, operand))
    if condition.operator in ("$eq", "$in") and column.places_of_texts is not None and _wants_plain_texts(condition):
        found = np.zeros(len(column.distinct), bool)
        found[[column.places_of_texts[text] for _, text in condition.operands if text in column.places_of_texts]] = True
        return found
    return np.fromiter(map(test, column.distinct), bool, len(column.distinct))

"""`where`: which rows a search or a delete applies to."""

import operator
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, UnknownFieldError
from dshdb.storage.metadata import Column
from dshdb.storage.reader import Reader
from dshdb.storage.snapshot import Member

Where = Mapping[str, Any]

UNLESS = "unless"  # for our own use: true unless the row has this very value
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "$eq": operator.eq,
    "$ne": operator.ne,
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
}
_KINDS = {bool: "bool", int: "number", float: "number", str: "text", bytes: "bytes", type(None): "none"}


class Condition(NamedTuple):
    field: str
    relation: str
    values: tuple[tuple[str, Any], ...]  # each with its kind, since True == 1


Filter = tuple[Condition, ...]


def _operand(field: str, value: Any) -> tuple[str, Any]:
    value = value.item() if isinstance(value, np.generic) else value
    for kind, name in _KINDS.items():
        if isinstance(value, kind):
            return name, value
    advice = '; for one of several values, use {"$in": [...]}' if isinstance(value, list | tuple | set) else ""
    raise InputError(f"where: {field!r} can be compared with text, a number or a boolean, not {value!r}{advice}")


def _condition(field: str, relation: str, value: Any) -> Condition:
    if relation == "$in":
        if (
            isinstance(value, str | bytes | Mapping)
            or not isinstance(value, Collection)
            or getattr(value, "ndim", 1) != 1
        ):
            raise InputError(f"where: $in for {field!r} needs a list, not {value!r}")
        return Condition(field, relation, tuple(_operand(field, item) for item in value))
    if relation not in _COMPARISONS:
        raise InputError(f"where: {relation!r} is no operator; they are {', '.join(_COMPARISONS)} and $in")
    if value is None and relation not in ("$eq", "$ne"):
        raise InputError(f"where: {relation} for {field!r} needs a value, not None")
    return Condition(field, relation, (_operand(field, value),))


def parse(where: Where | None) -> Filter:
    if where is None:
        return ()
    if not isinstance(where, Mapping):
        raise InputError(f'where must be a dict such as {{"field": value}}, not {where!r}')
    conditions = []
    for field, test in where.items():
        if not isinstance(field, str) or (isinstance(test, Mapping) and not test):
            raise InputError(f"where needs a field's name and a value or operators, not {field!r}: {test!r}")
        tests = test.items() if isinstance(test, Mapping) else (("$eq", test),)
        conditions += [_condition(field, relation, value) for relation, value in tests]
    return tuple(conditions)


def require_fields(conditions: Filter, known: Collection[str]) -> None:
    if unknown := [condition.field for condition in conditions if condition.field not in known]:
        raise UnknownFieldError(unknown, get_close_matches(unknown[0].lower(), known, 1))


def _holds(column: Column, condition: Condition) -> Array:
    """For each distinct value of the column."""
    if condition.relation in ("$in", UNLESS):
        wanted = set(condition.values)
        return np.array([(_KINDS[type(value)], value) in wanted for value in column.distinct], bool)
    ((kind, operand),) = condition.values
    compare = _COMPARISONS[condition.relation]
    if kind == "number" and column.numbers is not None and abs(operand) < 2**53:
        return np.asarray(compare(column.numbers, operand))
    return np.array([_KINDS[type(value)] == kind and compare(value, operand) for value in column.distinct], bool)


def mask_of(reader: Reader, member: Member, conditions: Filter) -> Array | None:
    """True for the live rows that meet all conditions; None if that is plainly every row."""
    if not conditions and member.deleted is None:
        return None
    mask = member.mask()
    for condition in conditions:
        holds = np.zeros(len(mask), bool)
        for first, column in member.rows.columns(reader, condition.field):
            holds[first : first + len(column.codes)] = np.append(False, _holds(column, condition))[column.codes]
        mask &= ~holds if condition.relation == UNLESS else holds
    return mask

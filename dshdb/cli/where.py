"""From --where to a filter."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from dshdb.base.errors import InputError
from dshdb.cli import arguments
from dshdb.cli.face import Face
from dshdb.core import filters

_OPERATORS = {"!=": "$ne", ">=": "$gte", "<=": "$lte", ">": "$gt", "<": "$lt"}


class _Test(NamedTuple):
    field: str
    operator: str
    operand: object


def _value(text: str) -> object:
    with contextlib.suppress(ValueError):
        if not isinstance(value := json.loads(text), list | dict):
            return value
    return text


def _tests_in_json(text: str) -> Iterator[_Test]:
    try:
        fields = json.loads(text)
    except ValueError as error:
        raise InputError(f"{text} is not valid JSON: {error}") from None
    filters.parse(fields)
    for field, value in fields.items():
        for operator, operand in (value if isinstance(value, dict) else {"$eq": value}).items():
            yield _Test(field, operator, operand)


def _tests_in(test: str, face: Face) -> Iterator[_Test]:
    if test.lstrip().startswith("{"):
        yield from _tests_in_json(test)
        return
    if not (match := re.fullmatch(r"\s*([^=<>]+?)\s*(!=|>=|<=|==?|>|<)\s*(.*?)\s*", test)):
        raise InputError(f"{test!r} is not of the form field=value")
    field, relation, text = match.groups()
    value = _value(text)
    if face.holds_only_text(field) and not isinstance(value, str):
        if relation == "!=":
            value = text
        elif relation in _OPERATORS:
            warnings.warn(f"spectral files give {field} as text, which no number matches", stacklevel=1)
    yield _Test(field, _OPERATORS[relation], value) if relation in _OPERATORS else _Test(field, "$in", [value, text])


def filter_from(tests: list[str] | None, face: Face) -> filters.Where | None:
    where: dict[str, dict[str, object]] = {}
    with arguments.wrong_call("--where"):
        for field, operator, operand in (one for test in tests or () for one in _tests_in(test, face)):
            if operator in where.setdefault(field, {}):
                raise InputError(f'{field} has that test twice; for either value use {{"{field}": {{"$in": [...]}}}}')
            where[field][operator] = operand
    return where or None

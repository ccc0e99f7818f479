"""From --where to a filter."""

import contextlib
import json
import re

from dshdb.base.errors import InputError
from dshdb.cli import arguments
from dshdb.cli.connect import Handle
from dshdb.core import filters, op
from dshdb.vectors.database import BaseDatabase

_OPERATORS = {"!=": op.ne, ">=": op.gte, "<=": op.lte, ">": op.gt, "<": op.lt}


def _value(text: str) -> object:
    with contextlib.suppress(ValueError, RecursionError):
        if not isinstance(value := json.loads(text), list | dict):
            return value
    return text


def _from_json(text: str) -> filters.Where:
    try:
        where = op.parse_filter(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{text} is not valid JSON: {error}") from None
    filters.parse(where)
    return where


def _holds_only_text(handle: Handle, field: str) -> bool:
    """Spectral files give most fields as text, whatever they look like."""
    return not isinstance(handle, BaseDatabase) and field not in ("precursor_mz", "charge", "ion_mode")


def _test(field: str, relation: str, text: str, handle: Handle) -> op.Predicate:
    value = _value(text)
    if relation == "~":
        return op.contains(value if isinstance(value, str) else text)
    if relation == "!=" and _holds_only_text(handle, field) and value is not None:
        return op.nin([value, text])
    return _OPERATORS[relation](value) if relation in _OPERATORS else op.in_([value, text])


def filter_from(tests: list[str] | None, handle: Handle) -> filters.Where | None:
    parts = []
    equated = set()
    with arguments.wrong_call("--where"):
        for test in tests or ():
            if test.lstrip().startswith("{"):
                parts.append(_from_json(test))
                continue
            if not (match := re.fullmatch(r"\s*([^=<>~]+?)\s*(!=|>=|<=|==?|>|<|~)\s*(.*?)\s*", test)):
                raise InputError(f"{test!r} is not of the form field=value")
            field, relation, text = match.groups()
            if relation in ("=", "=="):
                if field in equated:
                    raise InputError(
                        f'{field} has that test twice; for either value use {{"{field}": {{"$in": [...]}}}}'
                    )
                equated.add(field)
            parts.append({field: _test(field, relation, text, handle)})
    return {"$and": list(filter(None, parts))} if any(parts) else None

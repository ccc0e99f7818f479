"""The operators of a filter, as in `where={"price": op.gt(3) & op.lte(9)}`.

They have a type of their own, so that no value from a request or a file can be taken for one.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from dshdb.base import limits
from dshdb.base.errors import InputError

__all__ = ["contains", "eq", "exists", "gt", "gte", "in_", "lt", "lte", "ne", "nin", "starts_with"]


@dataclass(frozen=True)
class Predicate:
    """What a field must meet: each of some operators, given by its name in JSON and its argument."""

    parts: tuple[tuple[str, Any], ...]

    def __and__(self, other: "Predicate") -> "Predicate":
        return Predicate(self.parts + other.parts) if isinstance(other, Predicate) else NotImplemented

    def __bool__(self) -> NoReturn:
        raise TypeError('join operators with &, and not with "and", which would drop one; for either, use "$or"')


def eq(value: object) -> Predicate:
    """The field has this value, or is a list with this member. A bare value means the same."""
    return Predicate((("$eq", value),))


def ne(value: object) -> Predicate:
    """The field has another value of the same type. `ne(None)` holds for any value."""
    return Predicate((("$ne", value),))


def gt(value: object) -> Predicate:
    """The field is greater."""
    return Predicate((("$gt", value),))


def gte(value: object) -> Predicate:
    """The field is at least this."""
    return Predicate((("$gte", value),))


def lt(value: object) -> Predicate:
    """The field is less."""
    return Predicate((("$lt", value),))


def lte(value: object) -> Predicate:
    """The field is at most this."""
    return Predicate((("$lte", value),))


def in_(values: Collection[object]) -> Predicate:
    """The field has one of these values."""
    return Predicate((("$in", values),))


def nin(values: Collection[object]) -> Predicate:
    """The field has a value, and none of these."""
    return Predicate((("$nin", values),))


def contains(value: object) -> Predicate:
    """The field is a list with exactly this member, or is text with this part, in any case."""
    return Predicate((("$contains", value),))


def starts_with(prefix: str) -> Predicate:
    """The field is text that starts exactly so, or is a list with such a member."""
    return Predicate((("$starts_with", prefix),))


def exists(present: bool = True) -> Predicate:
    """The field is there, or with `False`, is not."""
    return Predicate((("$exists", present),))


def _convert(document: Any, depth: int) -> Any:
    """What is malformed stays as it is, and is refused when the filter is used."""
    if not isinstance(document, Mapping) or depth > limits.METADATA_DEPTH:
        return document
    where = {}
    for field, test in document.items():
        if field == "$not":
            where[field] = _convert(test, depth + 1)
        elif field in ("$or", "$and") and isinstance(test, list | tuple):
            where[field] = [_convert(option, depth + 1) for option in test]
        else:
            where[field] = Predicate(tuple(test.items())) if isinstance(test, Mapping) else test
    return where


def parse_filter(document: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a whole filter in JSON's form, such as `{"price": {"$gt": 3}}`, into one for `where`.

    Whoever wrote any part of the document chooses the operators, so never build it around a value from a request.
    """
    if not isinstance(document, Mapping):
        raise InputError(f'parse_filter needs a dict such as {{"price": {{"$gt": 3}}}}, not {document!r}')
    where: dict[str, Any] = _convert(document, 0)
    return where

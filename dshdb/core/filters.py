"""Parsing and evaluating `where`, the metadata filter that selects rows."""

from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np

from dshdb.base import limits, metadata
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import InputError, UnknownFieldError
from dshdb.core import operators
from dshdb.core.op import Predicate
from dshdb.core.operators import OPERATORS, Condition
from dshdb.core.terms import KINDS, FieldIndex
from dshdb.index import bitsets
from dshdb.storage import ids as id_bytes
from dshdb.storage.reader import Reader
from dshdb.storage.snapshot import Member, Snapshot

Where = Mapping[str, Any]


class AnyOf(NamedTuple):
    options: tuple["Filter", ...]
    checked: bool = False  # the caller has made sure of its fields


class Not(NamedTuple):
    conditions: "Filter"
    checked: bool = False


class Among(NamedTuple):
    """Passes the rows that have one of some ids. It holds them as bytes, so that a filter can be a cache's key."""

    data: bytes
    offsets: bytes | None

    @staticmethod
    def of(wanted: Ragged) -> "Among":
        return Among(wanted.data.tobytes(), None if wanted.offsets is None else wanted.offsets.tobytes())

    @property
    def ids(self) -> Ragged:
        data = np.frombuffer(self.data, np.uint8)
        return Ragged(data, None, 8) if self.offsets is None else Ragged(data, np.frombuffer(self.offsets, np.int64))


Filter = tuple[Condition | AnyOf | Not | Among, ...]  # all must hold


class Checked(dict[str, object]):
    """A filter whose fields are known to exist, if perhaps only in another shard."""


def unless(field: str, *values: object) -> Filter:
    """Return a filter that passes every row except those whose field has one of these values."""
    return (Not((Condition(field, "$in", OPERATORS["$in"].operands(field, "$in", values)),), checked=True),)


def _of_field(field: object, test: object, numbers_in_text: bool) -> Iterator[Condition | Not]:
    if type(test) not in KINDS and isinstance(test, Mapping):
        raise InputError(
            f"where: the value for {field!r} is a dict, which is never read as operators. Write them as in "
            "dshdb.op.gt(3), or wrap a whole filter that you trust: where=dshdb.parse_filter({...})"
        )
    parts = test.parts if isinstance(test, Predicate) else (("$eq", test),)
    if not isinstance(field, str) or not parts:
        raise InputError(f"where needs a field's name and a value or operators, not {field!r}: {test!r}")
    for name, value in parts:
        if name not in OPERATORS:
            raise InputError(f"where: {name!r} is no operator; they are {', '.join(OPERATORS)}")
        condition = Condition(field, name, OPERATORS[name].operands(field, name, value), numbers_in_text)
        yield Not((condition,)) if name == "$exists" and not value else condition


def _parse(where: object, numbers_in_text: bool, depth: int) -> Filter:
    if type(where) is not dict and not isinstance(where, Mapping):
        raise InputError(f'where must be a dict such as {{"field": value}}, not {where!r}')
    if depth > limits.METADATA_DEPTH:
        raise InputError(f"where is nested more than {limits.METADATA_DEPTH} deep")
    parts: list[Condition | AnyOf | Not | Among] = []
    for field, test in where.items():
        if field == "$not":
            if not isinstance(test, Mapping) or not test:
                raise InputError(f"where: $not needs a filter that is not empty, not {test!r}")
            parts.append(Not(_parse(test, numbers_in_text, depth + 1)))
            continue
        if field not in ("$or", "$and"):
            parts += _of_field(field, test, numbers_in_text)
            continue
        if not isinstance(test, list | tuple) or not test or not all(isinstance(one, Mapping) and one for one in test):
            raise InputError(f"where: {field} needs a list of filters, none of them empty, not {test!r}")
        options = tuple(_parse(option, numbers_in_text, depth + 1) for option in test)
        parts += [AnyOf(options)] if field == "$or" else [part for option in options for part in option]
    return tuple(parts)


def parse(where: Where | None, numbers_in_text: bool = False) -> Filter:
    if where is None:
        return ()
    parsed = _parse(where, numbers_in_text, 0)
    return (AnyOf((parsed,), checked=True),) if parsed and isinstance(where, Checked) else parsed


def fields_in(conditions: Filter) -> Iterator[str]:
    """Yield the fields that some row must have had. An unknown one is taken for a typing error."""
    for part in conditions:
        if isinstance(part, AnyOf) and not part.checked:
            yield from (field for option in part.options for field in fields_in(option))
        elif isinstance(part, Not) and not part.checked:
            yield from fields_in(part.conditions)
        elif isinstance(part, Condition) and part.operator != "$exists":
            yield part.field


def list_texts(conditions: Filter, field: str) -> set[str]:
    """Return the texts that a field is asked to equal."""
    texts: set[str] = set()
    for part in conditions:
        if isinstance(part, AnyOf):
            texts.update(*(list_texts(option, field) for option in part.options))
        elif isinstance(part, Condition) and part.field == field and part.operator in ("$eq", "$in"):
            texts.update(value for kind, value in part.operands if kind == "text")
    return texts


def list_unknown(conditions: Filter, known: Collection[str]) -> list[str]:
    return [field for field in fields_in(conditions) if not any(root in known for root in metadata.list_roots(field))]


def require_known(conditions: Filter, known: Collection[str]) -> None:
    if unknown := list_unknown(conditions, known):
        raise UnknownFieldError(unknown, get_close_matches(unknown[0].lower(), known, 1))


def require_fields(reader: Reader, snapshot: Snapshot, conditions: Filter) -> None:
    if conditions and snapshot.members and not (known := snapshot.fields(reader)).issuperset(fields_in(conditions)):
        require_known(conditions, known)
    _require_times(reader, snapshot, conditions)


def _read_index(reader: Reader, member: Member, field: str) -> FieldIndex:
    columns = member.rows.columns(reader, field)
    index: FieldIndex = columns.inverted or FieldIndex(columns, member.rows.count)
    columns.inverted = index
    return index


def _has_only_times(reader: Reader, snapshot: Snapshot, field: str) -> bool:
    is_given = False
    for member in snapshot.members:
        if (index := _read_index(reader, member, field)).has_other_than_times:
            return False
        is_given |= "text" in index.shapes
    return is_given


def _require_times(reader: Reader, snapshot: Snapshot, conditions: Filter) -> None:
    """A field that holds only times is ordered only by a time. Any other bound would quietly pass no row."""
    for part in conditions:
        if isinstance(part, AnyOf):
            for option in part.options:
                _require_times(reader, snapshot, option)
        elif isinstance(part, Not):
            _require_times(reader, snapshot, part.conditions)
        elif (
            isinstance(part, Condition)
            and operators.is_ordered_by_other_than_time(part)
            and _has_only_times(reader, snapshot, part.field)
        ):
            raise InputError(
                f"where: {part.field!r} holds times, so {part.operands[0].value!r} cannot be its bound; give a date, "
                "a datetime, or text as ISO 8601 has it, such as 2024-04-01"
            )


def _find_live(member: Member) -> Array:
    if member.live_bits is None:
        member.live_bits = bitsets.invert_bitmap(member.deleted, member.rows.count)
    return member.live_bits


def _meets(reader: Reader, member: Member, part: Condition | AnyOf | Not | Among) -> Array:
    """Return a bitset, in which deleted rows may be set."""
    if isinstance(part, Condition):
        index = _read_index(reader, member, part.field)
        unclear, cause = operators.find_unclear(index, part)
        if unclear is not None and (unclear & _find_live(member)).any():
            raise InputError(
                f"where: {part.operands[0].value} cannot be compared with all times in {part.field!r}, since {cause}"
            )
        return OPERATORS[part.operator].mark(index, part)
    if isinstance(part, Not):
        return np.asarray(_find_live(member) & ~_meets_all(reader, member, part.conditions))
    if isinstance(part, AnyOf):
        return reduce(or_, (_meets_all(reader, member, option) for option in part.options))
    bits = bitsets.new_empty(member.rows.count)
    if len(wanted := part.ids):
        held = member.rows.ids(reader)
        id_bytes.require_type(wanted, id_bytes.type_of(held))
        bitsets.include(bits, id_bytes.matches(wanted, id_bytes.hash_ids(wanted), held, member.rows.lookup(reader))[1])
    return bits


def _meets_all(reader: Reader, member: Member, conditions: Filter) -> Array:
    return reduce(and_, [_meets(reader, member, part) for part in conditions])


def find_allowed(reader: Reader, member: Member, conditions: Filter) -> Array | None:
    """Return the bitset of the live rows that meet all conditions, or None if there are no conditions or deletions."""
    if not conditions:
        return None if member.deleted is None else _find_live(member)
    bits = _meets_all(reader, member, conditions)
    return bits if member.deleted is None else np.asarray(bits & _find_live(member))


def find_matches(reader: Reader, member: Member, conditions: Filter) -> Array:
    """Return the same as a mask."""
    bits = find_allowed(reader, member, conditions)
    return member.mask() if bits is None else bitsets.to_mask(bits, member.rows.count)

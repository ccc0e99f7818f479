"""A row's metadata, and its bytes as msgpack."""

import datetime
import decimal
import functools
import math
import uuid
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import msgpack
import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Ragged
from dshdb.base.errors import InputError

Metadata = dict[str, Any]

SCALARS = frozenset({str, int, float, bool, bytes, type(None)})
ABSENT = object()  # the value of a field that a row lacks
_TEXT = frozenset({str})
_HISTORY: Any = b"history"  # bytes, so it cannot collide with users' keys, which are text
_PACKED_HISTORY = msgpack.packb(_HISTORY)


def to_exact_number(value: decimal.Decimal) -> int | float | None:
    """Return the integer or the float that has all of a decimal's digits, if there is one."""
    if not value.is_finite():
        return math.nan if value.is_nan() else float(value)
    if value.copy_abs() < 2**63 and value.same_quantum(1):
        return int(value)
    return float(value) if decimal.Decimal(repr(float(value))) == value else None


def plain(value: Any, depth: int = 0) -> Any:
    """Convert a value to the types that msgpack stores, or raise InputError."""
    if type(value) in SCALARS:
        return value
    if depth >= limits.METADATA_DEPTH:
        raise InputError(f"metadata is nested more than {limits.METADATA_DEPTH} deep")
    if isinstance(value, list | tuple):
        return [item if type(item) in SCALARS else plain(item, depth + 1) for item in value]
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str):
                raise InputError(f"metadata keys must be strings, not {key!r}")
        return {key: item if type(item) in SCALARS else plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUSO":
        return plain(value.tolist(), depth + 1)
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas's missing values
        return None
    if isinstance(value, np.datetime64):  # as Python would write it, so that the two compare
        return plain(value.astype("datetime64[us]").item() if "T" in str(value) else value.item(), depth + 1)
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return plain(list(value) if value.ndim else value[()], depth + 1)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta | np.timedelta64):
        seconds = float(value / np.timedelta64(1, "s"))
        return seconds if seconds == seconds else None
    if isinstance(value, decimal.Decimal) and (number := to_exact_number(value)) is not None:
        return number
    if isinstance(value, uuid.UUID | decimal.Decimal | PurePath):
        return str(value)
    if isinstance(value, str | int | float):
        return value
    raise InputError(f"metadata cannot hold a {type(value).__name__}; use text, numbers, booleans, lists and dicts")


def encode(rows: Sequence[Mapping[str, Any] | None]) -> Ragged:
    """Pack each row's metadata as msgpack. A row without metadata gets no bytes."""
    pack = msgpack.Packer().pack
    packed = []
    for row in rows:
        if row is not None and type(row) is not dict and not isinstance(row, Mapping):
            raise InputError(f"metadata must be a dict for each row, not {type(row).__name__}")
        if not row:
            packed.append(b"")
            continue
        flat = type(row) is dict and SCALARS.issuperset(map(type, row.values())) and _TEXT.issuperset(map(type, row))
        try:
            packed.append(pack(row if flat else plain(row)))
        except (OverflowError, UnicodeEncodeError) as error:
            raise InputError(f"metadata cannot be stored: {error}") from None
        if len(packed[-1]) > limits.METADATA_BYTES:
            raise InputError(f"a row's metadata has {len(packed[-1]):,} bytes; the limit is {limits.METADATA_BYTES:,}")
    return Ragged.of(packed)


def decode(content: bytes) -> Metadata:
    found: Metadata = msgpack.unpackb(content, strict_map_key=False) if content else {}
    found.pop(_HISTORY, None)
    return found


def list_fields(rows: Ragged) -> set[str]:
    unpacker = msgpack.Unpacker(max_buffer_size=0, strict_map_key=False)
    unpacker.feed(rows.data)
    return set().union(*unpacker) - {_HISTORY}


def list_roots(field: str) -> list[str]:
    """Return the top-level fields that a dotted name may reach into: for "a.b.c", those are "a.b.c", "a.b" and "a"."""
    roots = [field]
    while "." in roots[-1] and len(roots) <= limits.METADATA_DEPTH:
        roots.append(roots[-1].rpartition(".")[0])
    return roots


def look_up(row: object, field: str) -> Any:
    """Return a field's value, or ABSENT. A dotted name reaches into dicts, and gives a list from a list of them. A
    field whose own name has the dot comes first."""
    if isinstance(row, list):
        found = [value for item in row if (value := look_up(item, field)) is not ABSENT]
        return [one for value in found for one in (value if isinstance(value, list) else [value])] if found else ABSENT
    if not isinstance(row, dict):
        return ABSENT
    for root in (root for root in list_roots(field) if root in row):
        value = row[root] if root == field else look_up(row[root], field[len(root) + 1 :])
        if value is not ABSENT:
            return value
    return ABSENT


def _without(row: Any, field: str) -> Any:
    """Return a copy that lacks all that `look_up` would find."""
    if isinstance(row, list):
        return [_without(item, field) for item in row]
    if not isinstance(row, dict):
        return row
    inner = {root: _without(row[root], field[len(root) + 1 :]) for root in list_roots(field)[1:] if root in row}
    return {name: inner.get(name, value) for name, value in row.items() if name != field}


def erase(field: str, source: list[Any]) -> list[Any]:
    """Return what a history keeps of the source's value of an unset field: only enough to notice a change."""
    if len(source) != 1:
        return source
    text = source[0] if isinstance(source[0], str) else str(source[0])
    return [None, zlib.crc32(f"{field} {' '.join(text.split())}".encode())]


def is_erased(source: list[Any]) -> bool:
    return len(source) == 2


def with_history(content: bytes, history: Metadata) -> bytes:
    """Add the history of a row's corrections to its metadata, under a hidden key. This needs format 2."""
    return bytes(msgpack.packb(decode(content) | {_HISTORY: history})) if history else content


def decode_with_history(content: bytes) -> tuple[Metadata, Metadata]:
    """Releases 2 and 3 kept the values of unset fields in the history. They are erased here."""
    found: Metadata = msgpack.unpackb(content, strict_map_key=False) if content else {}
    history = found.pop(_HISTORY, {})
    return found, history and {name: one if name in found else erase(name, one) for name, one in history.items()}


def list_corrected(rows: Ragged) -> list[bool]:
    """Tell which rows may have a history."""
    return [_PACKED_HISTORY in row for row in rows.tolist()]


def erase_unset(rows: Ragged) -> Ragged:
    """Return the rows with no value of an unset field in their histories: the same object, if they have none."""
    if _PACKED_HISTORY not in rows.data.tobytes():
        return rows
    old = rows.tolist()
    new = [with_history(row, decode_with_history(row)[1]) if _PACKED_HISTORY in row else row for row in old]
    return rows if new == old else Ragged.of(new)


def _check_names(argument: str, given: Iterable[str] | None) -> tuple[str, ...]:
    if given is None:
        return ()
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a list of the names of fields, not {given!r}")
    return tuple(map(str, names))


class MetadataPatch(NamedTuple):
    set: Metadata
    unset: tuple[str, ...]
    reset: tuple[str, ...] = ()  # corrections to end

    @staticmethod
    def of(
        new: Mapping[str, object] | None, unset: Iterable[str] | None, reset: Iterable[str] | None = None
    ) -> "MetadataPatch":
        if not isinstance(new, Mapping | None):
            raise InputError(f'set must be a dict such as {{"field": value}}, not {new!r}')
        change = MetadataPatch(decode(encode([new])[0]), _check_names("unset", unset), _check_names("reset", reset))
        if not any(change):
            raise InputError("update needs fields to set or to unset")
        if change.reset and (change.set or change.unset):
            raise InputError("update takes either reset, or set and unset")
        if both := change.set.keys() & change.unset:
            raise InputError(f"the field {both.pop()!r} is both set and unset")
        return change

    def apply(self, old: Metadata) -> Metadata:
        kept: Metadata = functools.reduce(_without, self.unset, old)
        return kept | self.set

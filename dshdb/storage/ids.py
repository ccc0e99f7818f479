"""Row ids: their checks, their bytes, and the sorted table by which a segment finds them.

Integer ids are a `Ragged` of width 8 and strings one with offsets. Each segment has its own table, so a merge
rewrites no key outside itself, and an id can be longer than an LMDB key.
"""

import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged, require_unmasked
from dshdb.base.errors import InputError

Id = int | str

_LOW = np.uint64(0xFFFFFFFF)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def is_single(ids: object) -> bool:
    return isinstance(ids, str | int | np.integer | uuid.UUID)


def encode(ids: object) -> Ragged:
    """Validate and encode one id or many, which must be all strings or all integers."""
    if type(ids) is int and abs(ids) < 1 << 63:
        return Ragged(np.frombuffer(ids.to_bytes(8, "little", signed=True), np.uint8), None, 8)
    if is_single(ids):
        ids = [ids]
    elif hasattr(ids, "to_pylist") and not hasattr(ids, "columns"):  # a column of Arrow has scalars of its own
        ids = list(ids.to_pylist())
    elif hasattr(ids, "columns"):  # iterating over a table gives the labels of its columns
        raise InputError(f"ids must be a flat list, not a {type(ids).__name__}; give one of its columns")
    elif isinstance(ids, bytes | bytearray | Mapping) or not isinstance(ids, Iterable):
        raise InputError(f"ids must be strings or integers, not {type(ids).__name__}")
    if isinstance(ids, np.ndarray):
        require_unmasked(ids, "the ids")
    if isinstance(ids, range) and max(abs(ids.start), abs(ids.stop)) < 1 << 62:
        ids = np.arange(ids.start, ids.stop, ids.step)
    if isinstance(ids, np.ndarray) and ids.ndim != 1:
        raise InputError(f"ids must be a flat list, not an array of shape {ids.shape}")
    if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
        return Ragged.of_table(np.array(ids, np.int64)[:, None])
    items: list[Any] = ids.tolist() if isinstance(ids, np.ndarray) else list(ids)
    kinds = set(map(type, items))
    if all(issubclass(kind, int | np.integer) and kind is not bool for kind in kinds):
        try:
            return Ragged.of_table(np.array(list(map(int, items)), np.int64)[:, None])
        except OverflowError:
            raise InputError("an integer id must fit in 64 bits with a sign; use strings for larger ones") from None
    if not all(issubclass(kind, str | uuid.UUID) for kind in kinds):
        names = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise InputError(f"ids must be all strings or all integers, not {names}")
    try:
        encoded = Ragged.of([(item if isinstance(item, str) else str(item)).encode() for item in items])
    except UnicodeEncodeError as error:
        raise InputError(f"the id {error.object!r} is not valid Unicode") from None
    sizes = encoded.sizes()
    if sizes.min() == 0 or sizes.max() > limits.ID_BYTES or not encoded.data.all():
        raise InputError(f"a string id must have from 1 to {limits.ID_BYTES} bytes of UTF-8, and no NUL character")
    return encoded


def in_order(ids: object) -> Ragged:
    """Encode ids that are paired with rows by position, which rules out a set."""
    if isinstance(ids, set | frozenset) and len(ids) > 1:
        raise InputError("a set of ids has no order to match the rows by; give a list")
    return encode(ids)


def type_of(ids: Ragged) -> str:
    return "int" if ids.offsets is None else "str"


def decode(ids: Ragged) -> list[Id]:
    return list(ids.data.view(np.int64).tolist()) if ids.offsets is None else [item.decode() for item in ids.tolist()]


def decode_one(ids: Ragged, row: int) -> Id:
    return int.from_bytes(ids[row], "little", signed=True) if ids.offsets is None else ids[row].decode()


def lookup_table(ids: Ragged) -> Array:
    """Return a sorted table with a uint64 for each id: a 32-bit hash above its row number."""
    if ids.offsets is None:
        table = ids.data.view(np.uint64) * _GOLDEN
        table &= ~_LOW
    else:
        table = np.fromiter(map(zlib.crc32, ids.tolist()), np.uint64, len(ids)) << np.uint64(32)
    table |= np.arange(len(ids), dtype=np.uint32)
    table.sort()
    return table


def _same(left: Ragged, left_rows: Array, right: Ragged, right_rows: Array) -> Array:
    if left.offsets is None:
        return np.asarray(left.data.view(np.int64)[left_rows] == right.data.view(np.int64)[right_rows])
    return np.array([left[a] == right[b] for a, b in zip(left_rows.tolist(), right_rows.tolist(), strict=True)], bool)


def matches(wanted: Ragged, wanted_table: Array, held: Ragged, held_table: Array) -> tuple[Array, Array]:
    """Return the indices in `wanted` and the rows in `held` of all pairs of equal ids."""
    slots = np.searchsorted(held_table, wanted_table & ~_LOW)
    places = [np.empty(0, np.int64)]
    rows = [np.empty(0, np.int64)]
    while True:
        alike = (slots < len(held_table)) & ((held_table.take(slots, mode="clip") ^ wanted_table) <= _LOW)
        if not alike.any():
            return np.concatenate(places), np.concatenate(rows)
        slots, wanted_table = slots[alike], wanted_table[alike]
        place = (wanted_table & _LOW).astype(np.int64)
        row = (held_table[slots] & _LOW).astype(np.int64)
        same = _same(wanted, place, held, row)
        places.append(place[same])
        rows.append(row[same])
        slots += 1


def list_rows(id: Ragged, held: Ragged, held_table: Array) -> Iterator[int]:
    """Do as `matches` does for one id, without the cost of arrays."""
    content = id[0]
    hashed = (
        zlib.crc32(content) if id.width == 0 else int.from_bytes(content, "little") * int(_GOLDEN) >> 32 & 0xFFFFFFFF
    )
    for slot in range(held_table.searchsorted(np.uint64(hashed << 32)), len(held_table)):
        if (entry := held_table.item(slot)) >> 32 != hashed:
            return
        if held[entry & 0xFFFFFFFF] == content:
            yield entry & 0xFFFFFFFF


def require_distinct(ids: Ragged, table: Array) -> None:
    alike = np.flatnonzero((table[1:] ^ table[:-1]) <= _LOW)
    seen = set()
    for row in np.union1d(table[alike] & _LOW, table[alike + 1] & _LOW).tolist() if len(alike) else ():
        if ids[row] in seen:
            raise InputError(f"the id {decode_one(ids, row)!r} is given twice")
        seen.add(ids[row])


def require_type(ids: Ragged, id_type: str | None) -> None:
    if len(ids) and id_type not in (None, type_of(ids)):
        kind = "integers" if id_type == "int" else "strings"
        raise InputError(f"this database's ids are {kind}, and {decode_one(ids, 0)!r} is not")


def taken_error(id: Id) -> InputError:
    return InputError(f"a row with the id {id!r} exists already; upsert (--replace) replaces rows")

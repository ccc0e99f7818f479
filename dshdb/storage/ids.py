"""Row ids: their checks, their bytes, and the sorted table by which a segment finds them.

Integer ids are a `Ragged` of width 8 and strings one with offsets. Each segment has its own table, so a merge
rewrites no key outside itself, and an id can be longer than an LMDB key.
"""

import contextlib
import uuid
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged, require_unmasked
from dshdb.base.errors import InputError
from dshdb.jit.hashing import are_equal
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import prefetch
from dshdb.jit.structs import I32, I64, U8, U32

Id = int | str

_LOW = np.uint64(0xFFFFFFFF)
_GOLDEN_NUMBER = 0x9E3779B97F4A7C15
_GOLDEN = np.uint64(_GOLDEN_NUMBER)
_NO_OFFSETS = np.empty(0, np.int64)
_TOGETHER = 32  # ids whose slots, and then whose rows, are fetched at once
_NEAR_SLOTS = 4  # integers in a row have hashes so even that their slots are this near their guesses


def is_single(ids: object) -> bool:
    return isinstance(ids, str | int | np.integer | uuid.UUID)


def encode(ids: object) -> Ragged:
    """Validate and encode one id or many, which must be all strings or all integers."""
    if type(ids) is int and abs(ids) < 1 << 63:
        return Ragged(np.frombuffer(ids.to_bytes(8, "little", signed=True), np.uint8), None, 8)
    if type(ids) is list and set(map(type, ids)) == {int}:
        with contextlib.suppress(OverflowError):
            return Ragged(np.array(ids, np.int64).view(np.uint8), None, 8)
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


def hash_ids(ids: Ragged) -> Array:
    """Return a uint64 for each id, whose upper half is its hash."""
    if ids.offsets is None:
        return np.asarray(ids.data.view(np.uint64) * _GOLDEN)
    return np.fromiter(map(zlib.crc32, ids.tolist()), np.uint64, len(ids)) << np.uint64(32)


def lookup_table(ids: Ragged) -> Array:
    """Return a sorted table with a uint64 for each id: its hash above its row number."""
    table = hash_ids(ids) & ~_LOW
    table |= np.arange(len(ids), dtype=np.uint32)
    table.sort()
    return table


@inlined
def _get_id(ids: U8, offsets: I64, row: int) -> U8:
    return ids[offsets[row] : offsets[row + 1]] if len(offsets) else ids[8 * row : 8 * row + 8]


@inlined
def _guess_slot(table: U32, hashed: int) -> int:
    return (hashed * (len(table) // 2)) >> 32


@inlined
def _find_slot(table: U32, hashed: int) -> int:
    """Return the first slot whose hash is not smaller. Hashes are spread evenly, so the search starts near it."""
    low = high = _guess_slot(table, hashed)
    reach = 4
    while low > 0 and table[2 * low + 1] >= hashed:
        low, reach = max(low - reach, 0), 2 * reach
    while high < len(table) // 2 and table[2 * high + 1] < hashed:
        high, reach = min(high + reach, len(table) // 2), 2 * reach
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table[2 * middle + 1] < hashed else (low, middle)
    return low


@inlined
def _fetch(hashes: U32, held: U8, held_offsets: I64, table: U32) -> None:
    for at in range(1, len(hashes), 2):
        prefetch(table, 2 * _guess_slot(table, hashes[at]))
    for at in range(1, len(hashes), 2):
        row = table[min(2 * _find_slot(table, hashes[at]), len(table) - 2)]
        if len(held_offsets):
            prefetch(held_offsets, row)
        else:
            prefetch(held, 8 * row)


@kernel
def _match(wanted: U8, wanted_offsets: I64, hashes: U32, held: U8, held_offsets: I64, table: U32, pairs: I32) -> int:
    """Return the number of pairs, which may be more than there is room for."""
    count, room = 0, len(pairs) // 2
    for place in range(len(hashes) // 2):
        if place % _TOGETHER == 0:
            _fetch(hashes[2 * place : min(2 * (place + _TOGETHER), len(hashes))], held, held_offsets, table)
        hashed, id = hashes[2 * place + 1], _get_id(wanted, wanted_offsets, place)
        slot = _find_slot(table, hashed)
        while 2 * slot < len(table) and table[2 * slot + 1] == hashed:
            if are_equal(id, _get_id(held, held_offsets, table[2 * slot])):
                if count < room:
                    pairs[count], pairs[room + count] = place, table[2 * slot]
                count += 1
            slot += 1
    return count


def matches(wanted: Ragged, hashes: Array, held: Ragged, held_table: Array) -> tuple[Array, Array]:
    """Return the indices in `wanted` and the rows in `held` of all pairs of equal ids."""
    ours = wanted.data, _NO_OFFSETS if wanted.offsets is None else wanted.offsets, hashes.view(np.uint32)
    theirs = held.data, _NO_OFFSETS if held.offsets is None else held.offsets, held_table.view(np.uint32)
    pairs = np.empty((2, len(hashes)), np.int32)
    if (count := _match(*ours, *theirs, pairs)) > len(hashes):  # deleted rows may have the same ids
        _match(*ours, *theirs, pairs := np.empty((2, count), np.int32))
    return pairs[0, :count], pairs[1, :count]


class IdLookup:
    """Finds one id at a time, without the cost of arrays or the start-up of a kernel."""

    def __init__(self, held: Ragged, table: Array) -> None:
        self._table, self._ids = table.data.cast("B").cast("Q"), held.data.data
        self._offsets = None if held.offsets is None else held.offsets.data.cast("B").cast("q")

    def list_rows(self, id: bytes) -> list[int]:
        table, offsets, rows = self._table, self._offsets, []
        hashed = int.from_bytes(id, "little") * _GOLDEN_NUMBER >> 32 & 0xFFFFFFFF if offsets is None else zlib.crc32(id)
        guess = hashed * len(table) >> 32
        low, high = max(guess - _NEAR_SLOTS, 0), min(guess + _NEAR_SLOTS, len(table))
        if not low < (slot := bisect_left(table, hashed << 32, low, high)) < high:
            slot = bisect_left(table, hashed << 32)
        while slot < len(table) and table[slot] >> 32 == hashed:
            row = table[slot] & 0xFFFFFFFF
            if id == (
                self._ids[8 * row : 8 * row + 8] if offsets is None else self._ids[offsets[row] : offsets[row + 1]]
            ):
                rows.append(row)
            slot += 1
        return rows


def encode_one(id: object, id_type: str | None) -> bytes | None:
    """Return None for what no row of a database with this type of ids can have."""
    try:
        if type(id) is int and id_type == "int":
            return id.to_bytes(8, "little", signed=True)
        if type(id) is str and id_type == "str":
            return id.encode()
        return wanted[0] if type_of(wanted := encode([id])) == id_type else None
    except (InputError, OverflowError, UnicodeEncodeError):
        return None


def require_distinct(ids: Ragged) -> None:
    if len(ids) == 1:
        return
    table = lookup_table(ids)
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

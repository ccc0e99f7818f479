"""Kernels on rows as they are stored, with their metadata in msgpack. They spare making an object of every value."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.jit.hashing import ODD, are_equal, hash_bytes, mix, read_number
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import I32, I64, U8

_BIN_8 = 0xC4  # the type of the one key that is not text, which holds a row's corrections


@inlined
def read_head(data: U8, at: int) -> tuple[int, int, int]:
    """Return where a value's content starts, its bytes, and the number of values within it."""
    kind = data[at]
    if kind < 0x80 or kind >= 0xE0 or 0xC0 <= kind < 0xC4:
        return at + 1, 0, 0
    if kind < 0xA0:
        return at + 1, 0, (kind & 15) * (2 if kind < 0x90 else 1)
    if kind < 0xC0:
        return at + 1, kind & 31, 0
    if 0xCA <= kind < 0xD4:  # floats and integers
        return at + 1, 1 << (kind & 3), 0
    if kind < 0xDC:  # bytes and text
        size = 1 << ((kind - (0xC4 if kind < 0xCA else 0xD9)) & 3)
        return at + 1 + size, read_number(data, at + 1, size), 0
    size = 2 << (kind & 1)
    return at + 1 + size, 0, read_number(data, at + 1, size) * (1 if kind < 0xDE else 2)


@inlined
def skip_value(data: U8, at: int) -> int:
    pending = 1
    while pending and at < len(data):
        start, size, inner = read_head(data, at)
        at = start + size
        pending += inner - 1
    return min(at, len(data))


@step
def _hash_fields(row: U8, seed: int) -> int:
    total = 0
    at = read_head(row, 0)[0] if len(row) else 0
    while at < len(row):
        end = skip_value(row, skip_value(row, at))
        if row[at] != _BIN_8:
            total ^= hash_bytes(row[at:end], seed)
        at = end
    return total


@kernel
def _hash_rows(ids: U8, id_offsets: I64, data: U8, starts: I64, ends: I64, rows: U8, offsets: I64, hashes: I64) -> None:
    for row in range(len(hashes)):
        seed = hash_bytes(ids[id_offsets[row] : id_offsets[row + 1]], ODD)
        fields = _hash_fields(rows[offsets[row] : offsets[row + 1]], seed)
        hashes[row] = hash_bytes(data[starts[row] : ends[row]], mix(seed, fields))


def list_offsets(part: Ragged) -> Array:
    return np.arange(len(part) + 1) * part.width if part.offsets is None else np.ascontiguousarray(part.offsets)


def hash_rows(ids: Ragged, data: Array, bounds: tuple[Array, Array], metadata: Ragged) -> Array:
    """Hash each row's id, its stretch of `data`, and its fields in any order."""
    hashes = np.empty(len(ids), np.int64)
    _hash_rows(ids.data, list_offsets(ids), data, *bounds, metadata.data, list_offsets(metadata), hashes)
    return hashes.view(np.uint64)


class FieldSpans(NamedTuple):
    """Each field of each of some rows: its row, where its name starts, where its value starts, and where that ends."""

    rows: Array
    names: Array
    starts: Array
    ends: Array


@kernel
def _split_fields(data: U8, offsets: I64, cells: I64) -> int:
    """Return the number of cells. With no room for them, only count."""
    count, room = 0, len(cells) // 4
    for row in range(len(offsets) - 1):
        if offsets[row] == offsets[row + 1]:
            continue
        at, _, inner = read_head(data, offsets[row])
        if room == 0:
            count += inner // 2
            continue
        for _ in range(inner // 2):
            start = skip_value(data, at)
            end = skip_value(data, start)
            if data[at] != _BIN_8:
                cells[count], cells[room + count] = row, at
                cells[2 * room + count], cells[3 * room + count] = start, end
                count += 1
            at = end
    return count


def split_fields(rows: Ragged) -> FieldSpans:
    offsets = list_offsets(rows)
    cells = np.empty((4, _split_fields(rows.data, offsets, np.empty(0, np.int64))), np.int64)
    return FieldSpans(*cells[:, : _split_fields(rows.data, offsets, cells)])


@kernel
def _number_strings(data: U8, starts: I64, ends: I64, slots: I32, codes: I32, firsts: I32) -> int:
    count = 0
    for item in range(len(starts)):
        text = data[starts[item] : ends[item]]
        slot = hash_bytes(text, len(slots)) & (len(slots) - 1)
        while slots[slot] and not are_equal(
            text, data[starts[firsts[slots[slot] - 1]] : ends[firsts[slots[slot] - 1]]]
        ):
            slot = (slot + 1) & (len(slots) - 1)
        if not slots[slot]:
            firsts[count] = item
            count += 1
            slots[slot] = count
        codes[item] = slots[slot] - 1
    return count


def number_strings(data: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Number distinct stretches of bytes as they come. Return each one's number, and the first with each number."""
    codes, firsts = np.empty((2, len(starts)), np.int32)
    slots = np.zeros(2 << len(starts).bit_length(), np.int32)
    return codes, firsts[: _number_strings(data, starts, ends, slots, codes, firsts)]


@kernel
def _gather(data: U8, starts: I64, ends: I64, joined: U8) -> None:
    for item in range(len(starts)):
        part = data[starts[item] : ends[item]]
        for at in range(len(part)):
            joined[at] = part[at]
        joined = joined[len(part) :]


def gather(data: Array, starts: Array, ends: Array) -> Array:
    """Lay stretches of bytes end to end."""
    joined = np.empty((ends - starts).sum(), np.uint8)
    _gather(data, starts, ends, joined)
    return joined


@kernel
def set_bits(bitmap: U8, places: I64) -> None:
    for place in places:
        bitmap[place >> 3] |= 1 << (place & 7)

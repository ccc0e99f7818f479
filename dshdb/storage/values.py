"""Keys and values in LMDB. Every value ends with a CRC-32 of its key and content."""

import zlib
from typing import Any, NamedTuple, cast

import msgpack

from dshdb.base.arrays import Array

MANIFEST = b"manifest"
SETTINGS = b"settings"
FIELDS = b"fields"
NOTES = b"notes"
SEGMENTS = b"~"  # sorts last, so that the keys of unpublished segments end the key space


def segment_key(number: int, part: str = "") -> bytes:
    return SEGMENTS + number.to_bytes(8, "big") + part.encode()


def describe(key: bytes) -> str:
    if key.startswith(SEGMENTS):
        return f"segment {int.from_bytes(key[1:9], 'big')}: the part {key[9:].decode(errors='replace')!r}"
    return f"the value {key.decode(errors='replace')!r}"


def _checksum(key: bytes, content: bytes | memoryview | Array) -> bytes:
    return zlib.crc32(cast(bytes, content), zlib.crc32(key)).to_bytes(4, "little")


def with_crc(key: bytes, content: bytes | memoryview | Array) -> bytes:
    return b"".join((cast(bytes, content), _checksum(key, content)))


def intact(key: bytes, value: memoryview) -> bool:
    return _checksum(key, value[:-4]) == value[-4:]


def pack(value: object) -> bytes:
    return bytes(msgpack.packb(value))


def unpack(content: bytes | memoryview) -> Any:
    return msgpack.unpackb(content, strict_map_key=False)


class SegmentMeta(NamedTuple):
    number: int
    rows: int
    deleted: int
    size: int  # bytes of records, ids and metadata, which is what a merge must read
    block_size: int  # bytes of its block file; 0 if its records are in LMDB


class Manifest(NamedTuple):
    entries: tuple[SegmentMeta, ...] = ()
    next_segment: int = 1
    id_type: str | None = None  # "int" or "str", from the first row on
    retiring: bool = False  # a compaction may have switched generations, so readers must look at CURRENT

    def pack(self) -> bytes:
        return pack(self)

    @staticmethod
    def unpack(content: memoryview) -> "Manifest":
        entries, *rest = unpack(content)
        return Manifest(tuple(SegmentMeta(*entry) for entry in entries), *rest)

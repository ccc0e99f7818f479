"""Keys and values in LMDB. Every value ends with a CRC-32 of its key and content."""

import functools
import zlib
from collections.abc import Sequence
from itertools import starmap
from typing import Any, NamedTuple, cast

import msgpack

from dshdb.base.arrays import Array

MANIFEST = b"manifest"
SETTINGS = b"settings"
FIELDS = b"fields"
NOTES = b"notes"
TAGS = b"tags"
LOG, OLD_NOTES, TAG = b"log.", b"notes.", b"tag."  # a version follows each of these
SEGMENTS = b"~"  # sorts last, so that the keys of unpublished segments end the key space


def version_key(prefix: bytes, version: int) -> bytes:
    return b"%b%012d" % (prefix, version)


def segment_key(number: int, part: str = "") -> bytes:
    return SEGMENTS + number.to_bytes(8, "big") + part.encode()


def deaths_key(number: int, version: int) -> bytes:
    return version_key(segment_key(number, "died."), version)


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
    births: tuple[tuple[int, int, int], ...] = ()  # a recent version, the first row that it added, and the end
    deaths: tuple[tuple[int, int], ...] = ()  # a recent version, and how many rows it removed

    @property
    def kept(self) -> int:
        """The number of rows that a recent version has."""
        return self.rows - self.deleted + (sum([count for _, count in self.deaths]) if self.deaths else 0)

    def whole(self) -> "SegmentMeta":
        return SegmentMeta(self.number, self.rows, 0, self.size, self.block_size)

    @property
    def kept_size(self) -> int:
        return self.size * self.kept // self.rows


class Version(NamedTuple):
    number: int
    size: int = 0  # bytes of its rows
    removed: int = 0  # bytes of the rows that its commit removed


class MergeClaim(NamedTuple):
    """A merge that is under way. It may write as many segments as it reads, with numbers from `first` on."""

    first: int
    inputs: tuple[int, ...]

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + len(self.inputs))


class Manifest(NamedTuple):
    entries: tuple[SegmentMeta, ...] = ()  # the segments with live rows
    next_segment: int = 1
    id_type: str | None = None  # "int" or "str", from the first row on
    retiring: bool = False  # a compaction may have switched generations, so readers must look at CURRENT
    versions: tuple[Version, ...] = ()  # the recent ones and then the present one; none before format 4
    buried: tuple[SegmentMeta, ...] = ()  # the segments that only earlier recent versions have rows in
    tagged: tuple[SegmentMeta, ...] = ()  # the segments of tags, with all their rows
    merges: tuple[MergeClaim, ...] = ()

    @property
    def version(self) -> int:
        return self.versions[-1].number if self.versions else 0

    def list_recent(self) -> range:
        return range(self.versions[0].number if self.versions else 0, self.version + 1)

    def list_numbers(self) -> set[int]:
        """Return those of all segments whose parts must stay."""
        merging = (number for claim in self.merges for number in (*claim.inputs, *claim.numbers))
        return {*(entry.number for entry in self.entries + self.buried + self.tagged), *merging}

    def with_segments(self, entries: Sequence[SegmentMeta]) -> "Manifest":
        return self._replace(
            entries=tuple(entry for entry in entries if entry.deleted < entry.rows),
            buried=tuple(entry for entry in entries if entry.deleted == entry.rows and entry.deaths),
        )

    def pack(self) -> bytes:
        """One without versions stays as the formats 1 to 3 have it."""
        return pack(self if self.versions else ([entry[:5] for entry in self.entries], *self[1:4]))

    @staticmethod
    @functools.lru_cache(2)  # a commit looks at the same one several times
    def unpack(content: bytes) -> "Manifest":
        plain = Manifest(*msgpack.unpackb(content, use_list=False))
        return plain._replace(
            entries=tuple(starmap(SegmentMeta, plain.entries)),
            versions=tuple(starmap(Version, plain.versions)),
            buried=tuple(starmap(SegmentMeta, plain.buried)),
            tagged=tuple(starmap(SegmentMeta, plain.tagged)),
            merges=tuple(starmap(MergeClaim, plain.merges)),
        )

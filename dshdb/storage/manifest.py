"""The manifest: the one value whose commit makes a change happen."""

from typing import NamedTuple

from dshdb.storage import values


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
        return values.pack(self)

    @staticmethod
    def unpack(content: memoryview) -> "Manifest":
        entries, *rest = values.unpack(content)
        return Manifest(tuple(SegmentMeta(*entry) for entry in entries), *rest)

"""Fetching the text ids and the metadata of many hits at once. A kernel packs them as msgpack, which is unpacked in one
call, since a few calls of Python for each hit would cost as much as the search."""

from collections.abc import Sequence

import msgpack
import numpy as np

from dshdb.base.arrays import Array
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import as_u32, prefetch
from dshdb.jit.structs import I64, U8, Span, Struct, absent, address, table_of
from dshdb.storage.pages import BLANK_PAGE, PAGE_ROWS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import SegmentRows

ROW = 0xFFFFFFFF  # the bits of a hit's reference below those of its segment
_ARRAY, _TEXT, _BYTES = 0xDD, 0xDB, 0xC6  # msgpack's types with a size of four bytes
_USUAL_BYTES = 512  # of a hit


class MetadataPage(Struct):
    content: U8  # empty until its checksum has been checked


class HitSource(Struct):
    ids: U8
    id_offsets: I64 = absent()  # if the ids are text
    pages: Span[MetadataPage] = absent()  # if any row has metadata


@inlined
def _put(output: U8, at: int, kind: int, size: int, content: U8) -> int:
    """Return where it ends, also if there is no room."""
    if at + 5 + len(content) <= len(output):
        output[at] = kind
        for place in range(4):
            output[at + 4 - place] = size >> 8 * place & 255
        target = output[at + 5 :]
        for place in range(len(content)):
            target[place] = content[place]
    return at + 5 + len(content)


@inlined
def _get_page(sources: Span[HitSource], reference: int) -> U8:
    source = sources[reference >> 32]
    return source.pages[(reference & ROW) // PAGE_ROWS].content if len(source.pages) else source.ids[:0]


@kernel
def _pack_hits(sources: Span[HitSource], references: I64, output: U8) -> int:
    """Pack any text ids, and then the metadata. Return the bytes that this needs, or -1 if a page is not there."""
    has_texts = len(sources[0].id_offsets) > 0
    at = _put(output, 0, _ARRAY, len(references) * (1 + has_texts), output[:0])
    for reference in references:
        if len(sources[reference >> 32].pages) and not len(_get_page(sources, reference)):
            return -1
        prefetch(_get_page(sources, reference), 4 * (reference % PAGE_ROWS))
        prefetch(sources[reference >> 32].id_offsets, reference & ROW)
    for reference in references:
        page, source = _get_page(sources, reference), sources[reference >> 32]
        if len(page):
            prefetch(page, as_u32(page)[reference % PAGE_ROWS])
        if has_texts:
            text = source.ids[source.id_offsets[reference & ROW] : source.id_offsets[(reference & ROW) + 1]]
            at = _put(output, at, _TEXT, len(text), text)
    for reference in references:
        page, place = _get_page(sources, reference), reference % PAGE_ROWS
        row = page[as_u32(page)[place] : as_u32(page)[place + 1]] if len(page) else page
        at = _put(output, at, _BYTES, len(row), row)
    return at


def _open_source(reader: Reader, rows: SegmentRows) -> HitSource:
    ids, pages = rows.ids(reader), np.zeros(-(-rows.count // PAGE_ROWS) * rows.has_metadata(reader), MetadataPage.dtype)
    return HitSource(ids=ids.data, id_offsets=np.empty(0) if ids.offsets is None else ids.offsets, pages=pages)


class Fetcher:
    """For the segments of one search. It is valid for as long as their caches are."""

    def __init__(self, reader: Reader, segments: Sequence[SegmentRows]) -> None:
        self._segments = segments
        self._sources = [rows.cache.get(reader, HitSource, _open_source, reader, rows) for rows in segments]
        self._table = table_of(self._sources, HitSource.dtype)
        self.is_needed = any(len(source.id_offsets) or len(source.pages) for source in self._sources)

    def _load_pages(self, reader: Reader, references: Array) -> None:
        for first in set((references - references % PAGE_ROWS).tolist()):
            segment, number = first >> 32, (first & ROW) // PAGE_ROWS
            if (
                len(pages := np.asarray(self._sources[segment].pages).view(np.int64).reshape(-1, 2))
                and not pages[number, 1]
            ):
                content = np.frombuffer(self._segments[segment].page(reader, number) or BLANK_PAGE, np.uint8)
                pages[number, 0] = address(content)
                pages[number, 1] = len(content)  # last, since a kernel on another thread takes it for the sign

    def fetch(self, reader: Reader, references: Array) -> tuple[list[str], list[bytes]]:
        """Return the ids, or none if they are integers, and the metadata."""
        output = np.empty(_USUAL_BYTES * len(references) + 5, np.uint8)
        while not 0 <= (size := _pack_hits(self._table, references, output)) <= len(output):
            if size < 0:
                self._load_pages(reader, references)
            else:
                output = np.empty(size, np.uint8)
        found = msgpack.unpackb(output[:size])
        return found[: len(found) - len(references)], found[len(found) - len(references) :]

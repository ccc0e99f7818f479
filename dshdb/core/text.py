"""The posting lists of a database's text field, as parts of its segments."""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import InputError
from dshdb.index.text.words import BlockBuilder
from dshdb.storage import values
from dshdb.storage.pages import PAGE_ROWS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import SegmentRows
from dshdb.storage.snapshot import Member
from dshdb.storage.stage import Stage
from dshdb.storage.store import Writer

NOTE = "text"  # which names the field


def check_field(field: object) -> str:
    if not isinstance(field, str) or not field or not field.isprintable():
        raise InputError(f'text must name a field of the metadata, such as "body", not {field!r}')
    return field


def _name_part(field: str, block: int | None = None) -> str:
    return f"text.{zlib.crc32(field.encode()):08x}." + ("blocks" if block is None else f"{block:06d}")


def _to_text(value: object) -> str | None:
    """A list counts as its members together, and a whole number, such as an error code, as its digits."""
    if isinstance(value, list):
        return " ".join(filter(None, map(_to_text, value)))
    return str(value) if type(value) in (str, int) else None


def _list_texts(rows: Ragged, field: str) -> Iterator[str | None]:
    for row in map(metadata.decode, rows.tolist()):
        yield _to_text(row[field] if field in row else metadata.look_up(row, field))


class TextWriter:
    """Stages the lists of one segment: the one that is being written, or the one with this `number`."""

    def __init__(self, stage: Stage, field: str, number: int | None = None) -> None:
        self._stage, self._field, self._number = stage, field, number
        self._builder, self._count = BlockBuilder(), 0

    def _put(self, blocks: Iterable[Array]) -> None:
        for block in blocks:
            self._stage.put(_name_part(self._field, self._count), block, self._number)
            self._count += 1

    def take(self, rows: Ragged) -> None:
        self._put(self._builder.take(_list_texts(rows, self._field)))

    def finish(self) -> None:
        """The number of blocks comes last, and shows that they are all there."""
        self._put(self._builder.finish())
        self._stage.put(_name_part(self._field), values.pack(self._count), self._number)


def read_blocks(reader: Reader, rows: SegmentRows, field: str) -> list[Array]:
    """Small segments, and those of versions from before the field was indexed, get theirs on first use."""
    if (count := rows.find_part(reader, _name_part(field))) is not None:
        return [np.frombuffer(rows.part(reader, _name_part(field, at)), np.uint8) for at in range(values.unpack(count))]
    builder = BlockBuilder()
    texts = (text for span in Member(rows).spans() for text in _list_texts(rows.batch(reader, *span).metadata, field))
    return [*builder.take(texts), *builder.finish()]


def index_field(writer: Writer, field: str) -> None:
    """Give the segments the lists of a field, and note it, so that all later ones get them too."""
    snapshot, done = writer.snapshot, 0
    with writer.reader() as reader:
        notes = snapshot.notes(reader)
        lacking = [
            one for one in snapshot.segments if one.count > PAGE_ROWS and not one.find_part(reader, _name_part(field))
        ]
    if notes.get(NOTE) == field and not lacking:
        return
    writer.raise_format()
    with writer.staging() as stage:
        for segment in lacking:
            lists = TextWriter(stage, field, segment.number)
            for span in Member(segment).spans():
                with writer.reader() as reader:
                    rows = segment.batch(reader, *span).metadata
                lists.take(rows)
                progress.report("indexing text", done := done + len(rows), sum(one.count for one in lacking))
            lists.finish()
        stage.set(values.NOTES, values.pack(notes | {NOTE: field}))
        stage.publish(snapshot.manifest)

"""The log of commits: a line for each version, in pages. It holds no values of rows."""

import zlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby, takewhile
from typing import NamedTuple

import msgpack

from dshdb.storage import values
from dshdb.storage.reader import Reader
from dshdb.storage.stage import Stage

_PAGE_VERSIONS = 64
_OPEN, _SEALED = b"\0", b"\1"  # a page is compressed once it is full


class Commit(NamedTuple):
    """A line of the log: the `version` that a commit made, its `time` in UTC, its `action`, the rows that it `added`,
    `replaced` and `removed`, and its `message` or None."""

    version: int
    time: datetime
    action: str
    added: int
    replaced: int
    removed: int
    message: str | None


def new_line(version: int, action: str, message: str | None, counts: tuple[int, int, int] = (0, 0, 0)) -> Commit:
    return Commit(version, datetime.now(UTC), action, *counts, message)


def _name_page(version: int) -> bytes:
    return values.version_key(values.LOG, version - version % _PAGE_VERSIONS)


def _unseal(page: memoryview | None) -> bytes:
    if page is None:
        return b""
    return zlib.decompress(page[1:]) if page[:1] == _SEALED else bytes(page[1:])


def _pack(line: Commit) -> bytes:
    return values.pack([line.version % _PAGE_VERSIONS, int(line.time.timestamp()), *line[2:]])


def append(stage: Stage, reader: Reader, line: Commit) -> None:
    key = _name_page(line.version)
    lines = _unseal(reader.find(key)) + _pack(line)
    stage.set(key, _SEALED + zlib.compress(lines) if _name_page(line.version + 1) != key else _OPEN + lines)


def copy(stage: Stage, reader: Reader, last: int, more: Sequence[Commit]) -> None:
    """Stage the lines up to the version `last`, and then some more."""
    for key in reader.keys(values.LOG):
        if key < _name_page(last):
            stage.set(key, bytes(reader.get(key)))
    newest = takewhile(lambda line: _name_page(line.version) == _name_page(last), read(reader, last))
    for key, lines in groupby([*reversed(list(newest)), *more], lambda line: _name_page(line.version)):
        stage.set(key, _OPEN + b"".join(map(_pack, lines)))


def _read_page(reader: Reader, key: bytes) -> msgpack.Unpacker:
    lines = msgpack.Unpacker()
    lines.feed(_unseal(reader.get(key)))
    return lines


def _list_pages(reader: Reader, last: int) -> Iterator[bytes]:
    """Most callers need only the first of these, and listing all takes long after a million commits."""
    if reader.find(newest := _name_page(last)) is not None:
        yield newest
    yield from (key for key in reversed(reader.keys(values.LOG)) if key < newest)


def read(reader: Reader, last: int) -> Iterator[Commit]:
    """Yield the lines from the version `last` back."""
    for key in _list_pages(reader, last):
        first = int(key.removeprefix(values.LOG))
        for place, seconds, *rest in reversed(list(_read_page(reader, key))):
            if first + place <= last:
                yield Commit(first + place, datetime.fromtimestamp(seconds, UTC), *rest)

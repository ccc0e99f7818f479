"""Reading text as people really save it: gzipped or not, in any usual encoding, with any line ending."""

import codecs
import contextlib
import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from dshdb.base import limits, progress
from dshdb.base.errors import InputError, from_os, warn

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

SPECTRAL_ENDINGS = (".mgf", ".msp", ".sptxt", ".mzml", ".mzxml", ".blib", ".dlib", ".elib", ".ms2")

_BLOCK = 1 << 18
_UNCHECKED_BYTES = 1 << 26  # a small file may compress as well as it likes
# A byte that is not UTF-8 is a stray, and stands for its letter in Windows-1252. Spectra's ids are hashes of that text.
_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_STRAY = re.compile("[\udc80-\udcff]")
# Strays stand among ASCII. Four such bytes close together are a word of another script, which only its encoding gives.
_OTHER_SCRIPT = re.compile(r"[\udc80-\udcff](?:.?[^\x00-\x7f]){3}")
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zX": "compressed with xz",
    b"\x93NUM": "a numpy array",
}


class NotText(InputError):
    """A file's bytes are no text."""


def refuse_bomb(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > _UNCHECKED_BYTES + limits.GZIP_RATIO * packed:
        raise InputError(f"{path} unpacks to over {limits.GZIP_RATIO} times its size; unpack it first")


class _Watched(io.RawIOBase):
    """A file's content, decompressed if it is gzipped. It reports progress, and refuses a gzip bomb."""

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self._path = path
        self._file = file
        self._given = 0
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self._content: io.BufferedIOBase = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        try:
            count = int(self._content.readinto(buffer))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self._path}: the gzip data is damaged or cut off ({error})") from None
        self._given += count
        if self._size:
            taken = self._file.tell()
            refuse_bomb(self._path, taken, self._given)
            progress.report(f"reading {self._path.name}", taken, self._size)
        return count


def ending_of(path: Path) -> str:
    """Return the file's extension in lower case, ignoring a final ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextlib.contextmanager
def open_binary(path: Path, name: Path | None = None) -> Iterator[io.BufferedReader]:
    """Open a file as bytes, decompressing it if it is gzipped. `name` stands for it in messages."""
    try:
        with open(path, "rb") as file:
            yield io.BufferedReader(_Watched(name or path, file), _BLOCK)
    except OSError as error:
        raise from_os(error, f"read {name or path}") from None


def check_encoding(name: object) -> str | None:
    if name is None:
        return None
    with contextlib.suppress(LookupError, TypeError, ValueError):
        io.TextIOWrapper(io.BytesIO(), str(name))
        return codecs.lookup(str(name)).name
    raise InputError(f'encoding must name a text encoding, such as "cp1251" or "shift_jis", not {name!r}')


def read_strays(text: str) -> str:
    return text if text.isascii() or not _STRAY.search(text) else text.translate(_STRAYS)


def blocks(
    path: Path, stream: io.BufferedReader, chosen: str | None = None, *, keep_strays: bool = False
) -> Iterator[str]:
    """Yield the text in blocks, with "\\n" for every line ending. A byte-order mark overrules the `chosen` encoding.

    With `keep_strays`, the caller tells those from other letters by `read_strays`.
    """
    head = stream.peek(4)[:4]
    if head in _FOREIGN:
        raise NotText(f"{path} is {_FOREIGN[head]}, not text; unpack it, or save it as text")
    found = json.detect_encoding(head)
    text = io.TextIOWrapper(
        stream, chosen if chosen and found == "utf-8" else found, None if chosen else "surrogateescape"
    )
    try:
        while block := text.read(_BLOCK):
            if "\0" in block:
                raise NotText(f"{path} holds zero bytes, so it is damaged or is not text")
            block = block.replace("\ufeff", "").replace("\x1a", "")  # joined files have such marks in the middle
            read = block if keep_strays else read_strays(block)
            if read is not block:
                if _OTHER_SCRIPT.search(block):
                    raise InputError(
                        f"{path} is neither UTF-8 nor Western text; name its encoding, such as cp1251 or gbk"
                    )
                warn(f"{path} is not all UTF-8; the rest is read as Windows-1252, unless you name its encoding")
            if read:
                yield read
    except UnicodeError as error:
        raise NotText(f"{path} is not valid {text.encoding.upper()}: {error}") from None


def whole_lines(path: Path, pieces: Iterator[str]) -> Iterator[str]:
    """Regroup the text into pieces that end with a line break."""
    begun: list[str] = []
    length = 0  # of the line that has begun
    count = blank = 0
    for block in pieces:
        blank = blank + len(block) if block.isspace() else 0
        if blank > limits.BLANK_CHARACTERS:
            raise InputError(f"{path}, line {count + 1}: over {limits.BLANK_CHARACTERS:,} blank characters in a row")
        end = block.rfind("\n") + 1
        if length + (block.find("\n") if end else len(block)) > limits.LINE_CHARACTERS:
            raise InputError(
                f"{path}, line {count + 1}: longer than the limit of {limits.LINE_CHARACTERS:,} characters"
            )
        if end:
            yield "".join([*begun, block[:end]])
            count += block.count("\n")
            begun.clear()
            length = 0
        begun.append(block[end:])
        length += len(block) - end
    if length:
        yield "".join([*begun, "\n"])


def read_lines(path: Path, pieces: Iterator[str]) -> Iterator[str]:
    return chain.from_iterable(text[:-1].split("\n") for text in whole_lines(path, pieces))


def open_lines(path: Path, encoding: str | None = None, *, keep_strays: bool = False) -> Iterator[str]:
    with open_binary(path) as stream:
        yield from read_lines(path, blocks(path, stream, check_encoding(encoding), keep_strays=keep_strays))

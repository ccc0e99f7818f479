"""The files that a path stands for: itself, those in a folder, or the members of a zip or tar archive."""

import errno
import gzip
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from dshdb.base import progress, textfile
from dshdb.base.errors import Error, InputError, from_os
from dshdb.spectra.io import sqlite

_ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")
_LMDB = "data.mdb"
_PIECE = 1 << 20


class InputFile(NamedTuple):
    name: Path  # for messages
    path: Path  # valid until the next file is asked for
    named: bool  # by the user, so that it must hold spectra


def _refuse(error: OSError) -> None:
    raise from_os(error, f"read {error.filename}")


def list_folder(path: Path) -> Iterator[InputFile]:
    seen = set()
    for folder, inner, names in os.walk(path, onerror=_refuse, followlinks=True):
        # Opening and closing the lock file of a database would drop this process's locks on it.
        is_database = _LMDB in names or ("CURRENT" in names and any(name.startswith("gen-") for name in inner))
        if is_database or os.path.realpath(folder) in seen:
            inner.clear()
            continue
        seen.add(os.path.realpath(folder))
        inner[:] = sorted(name for name in inner if not name.startswith("."))
        for name in sorted(name for name in names if not name.startswith(".")):
            yield InputFile(Path(folder, name), Path(folder, name), named=False)


def _zip_members(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(file) as archive:
        if {"[Content_Types].xml", "META-INF/manifest.xml"}.intersection(archive.namelist()):
            raise InputError(f"{file.name} is a spreadsheet or a document, not text; save it as text")
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            if member.flag_bits & 1:
                raise InputError(f"{file.name} is encrypted; unpack it first")
            if member.filename and not member.is_dir():
                with archive.open(member) as content:
                    yield member.filename, content


def _tar_members(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=file) as archive:
        while member := archive.next():
            if member.isfile() and (content := archive.extractfile(member)):
                yield member.name, content
        # tarfile takes a cut between members for the end, and stops before the checksum of the compression.
        archive.fileobj.seek(archive.offset)
        if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("its end is missing")
        archive.fileobj.read(_PIECE)


def _in_archive(path: Path, *, is_zip: bool) -> Iterator[InputFile]:
    """Unpack each member in turn to the same temporary file. A member's own name is never used as a path."""
    size = path.stat().st_size
    unpacked = 0
    with tempfile.TemporaryDirectory() as folder, open(path, "rb") as file, open(Path(folder, "member"), "wb") as copy:
        try:
            for name, content in _zip_members(file) if is_zip else _tar_members(file):
                parts = [part for part in PurePosixPath(name).parts if part not in ("/", "..")]
                hidden = any(part.startswith(".") or part == "__MACOSX" for part in parts)
                copy.seek(0)
                while piece := content.read(_PIECE):
                    unpacked += len(piece)
                    textfile.refuse_bomb(path, size, unpacked)
                    copy.write(piece)
                copy.truncate()
                progress.report(f"unpacking {path.name}", file.tell(), size)
                if not hidden:
                    yield InputFile(path.joinpath(*parts), Path(copy.name), named=False)
        except Error:
            raise
        except NotImplementedError as error:
            raise InputError(f"{path} must be unpacked first: {error}") from None
        except _ARCHIVE_ERRORS as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise from_os(error, f"unpack {path}") from None
            raise InputError(f"{path}: the archive is damaged or cut off ({error})") from None
    progress.report(f"unpacking {path.name}", size, size)


def _start_of(path: Path) -> bytes:
    """Return a file's first bytes, or none for a pipe, which can be read only once."""
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(tarfile.BLOCKSIZE)


def _is_tar(path: Path, start: bytes) -> bool:
    if not start.startswith(_COMPRESSED):
        return bool(re.match(rb"ustar[ \0]", start[257:]))
    try:
        return tarfile.is_tarfile(path)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return False


def _unzip(path: Path) -> Iterator[InputFile]:
    """Decompress a gzipped database to a temporary file, since SQLite reads only plain files."""
    with tempfile.TemporaryDirectory() as folder:
        with textfile.open_binary(path) as stream, open(Path(folder, "plain"), "wb") as copy:
            while piece := stream.read(_PIECE):
                copy.write(piece)
        yield InputFile(path.with_suffix(""), Path(copy.name), named=True)


def _is_gzipped_sqlite(path: Path, start: bytes) -> bool:
    if not start.startswith(b"\x1f\x8b"):
        return False
    with textfile.open_binary(path) as stream:
        return stream.read(len(sqlite.MAGIC)) == sqlite.MAGIC


def list_inputs(path: Path) -> Iterator[InputFile]:
    if path.is_file() and path.resolve().with_name(_LMDB).exists() and path.resolve().suffix == ".mdb":
        raise InputError(f"{path} is part of a database, and no file of spectra")
    try:
        start = _start_of(path)
        if path.is_dir():
            yield from list_folder(path)
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from _in_archive(path, is_zip=True)
        elif _is_tar(path, start):
            yield from _in_archive(path, is_zip=False)
        elif _is_gzipped_sqlite(path, start):
            yield from _unzip(path)
        else:
            yield InputFile(path, path, named=True)
    except OSError as error:
        raise from_os(error, f"read {path}") from None

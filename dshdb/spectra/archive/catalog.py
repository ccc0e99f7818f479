"""Which files are which runs. A run is known by the hash of its content, so that it may be moved or gzipped.

Whether a run is there is decided by its rows. The catalog saves hashing, and keeps a run out whose rows were deleted.
"""

import hashlib
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from dshdb.base import textfile
from dshdb.base.errors import InputError, from_os
from dshdb.spectra.io import archives, detect
from dshdb.spectra.io.archives import InputFile

NOTE = "runs"
_PIECE = 1 << 20


class RunFile(NamedTuple):
    path: bytes
    size: int
    modified: int  # nanoseconds
    is_named: bool = False  # by the user, and not found in a folder

    @property
    def location(self) -> Path:
        return Path(os.fsdecode(self.path))

    @property
    def name(self) -> str:
        return self.path.decode(errors="backslashreplace")


class CatalogEntry(NamedTuple):
    """A file as it was when it was read."""

    path: bytes
    size: int
    modified: int
    length: int  # of its content, decompressed
    digest: str  # of that
    run: str  # the digest that the run had at first, before it grew
    scans: int
    name: str  # the field `file` of its rows


class Content(NamedTuple):
    length: int
    digest: str
    beginnings: list[str]  # the digests of its first bytes, for the lengths that were asked for


def to_id(run: str, number: int) -> str:
    """Shards ignore such an ending, so a run stays in one."""
    return f"{run}#{number:016d}"


def describe_file(path: Path, is_named: bool = False) -> RunFile:
    try:
        status = path.stat()
    except OSError as error:
        if is_named:
            raise from_os(error, f"read {path}") from None
        return RunFile(os.fsencode(path), -1, 0)  # reading it will say what is wrong
    return RunFile(os.fsencode(path), status.st_size, status.st_mtime_ns, is_named)


def list_files(paths: Iterable[str]) -> list[RunFile]:
    found: dict[bytes, RunFile] = {}
    for path in (Path(os.path.abspath(os.path.expanduser(path))) for path in paths):
        for source in archives.list_folder(path) if path.is_dir() else [InputFile(path, path, True)]:
            file = describe_file(source.path, source.named)
            found.setdefault(file.path, file)
    return list(found.values())


def hash_content(file: RunFile, lengths: Collection[int]) -> Content | None:
    """Return None for a file that is no run, and was not meant as one."""
    path = file.location
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is no regular file")
    if (problem := detect.find_problem(path)) is not None:
        if file.is_named or textfile.ending_of(path) in textfile.SPECTRAL_ENDINGS:
            raise InputError(problem)
        return None
    digest, length, beginnings = hashlib.sha256(), 0, []
    with textfile.open_binary(path) as stream:
        while piece := stream.read(min([_PIECE, *(end - length for end in lengths if end > length)])):
            digest.update(piece)
            if (length := length + len(piece)) in lengths:
                beginnings.append(digest.hexdigest()[:16])
    return Content(length, digest.hexdigest()[:16], beginnings)


class Catalog:
    """The entries of the runs that are there, from all shards."""

    def __init__(self, entries: Sequence[CatalogEntry]) -> None:
        self._by_path: dict[bytes, list[CatalogEntry]] = {}
        self._by_digest: dict[str, CatalogEntry] = {}
        self._names: set[str] = set()
        for entry in entries:
            self.include(entry)

    def include(self, entry: CatalogEntry) -> None:
        self._by_path.setdefault(entry.path, []).append(entry)
        self._by_digest[entry.digest] = entry
        self._names.add(entry.name)

    def find_unchanged(self, file: RunFile) -> CatalogEntry | None:
        return next((entry for entry in self._by_path.get(file.path, ()) if entry[:3] == file[:3]), None)

    def list_lengths(self, file: RunFile) -> set[int]:
        return {entry.length for entry in self._by_path.get(file.path, ())}

    def plan(self, file: RunFile, content: Content) -> CatalogEntry:
        """Return the entry of a new or changed file. Its `scans` are -1 if it must be parsed."""
        known = self._by_digest.get(content.digest)
        shorter = next((self._by_digest[digest] for digest in content.beginnings if digest in self._by_digest), None)
        if same := known or shorter:
            return CatalogEntry(*file[:3], *content[:2], same.run, same.scans if known else -1, same.name)
        names = (f"{file.name} ({number})" if number > 1 else file.name for number in range(1, len(self._names) + 2))
        name = next(name for name in names if name not in self._names)
        return CatalogEntry(*file[:3], *content[:2], content.digest, -1, name)

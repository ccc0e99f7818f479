"""Vector files, whatever their format, and the ids that their rows get."""

import contextlib
import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any, Protocol

from dshdb import textfile
from dshdb.errors import InputError, from_os
from dshdb.exchange import archive, delimited
from dshdb.exchange.chunk import Chunk
from dshdb.output import PathLike
from dshdb.storage.ids import Id
from dshdb.theory.model import Model

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")  # "007" is text


class Target(Protocol):
    """A database, or shards of one."""

    @property
    def model(self) -> Model: ...

    @property
    def length(self) -> int: ...

    @property
    def id_type(self) -> str | None: ...

    def ids(self) -> list[Id]: ...

    def add(self, ids: Any, vectors: Any, metadata: Any = None) -> None: ...

    def upsert(self, ids: Any, vectors: Any, metadata: Any = None) -> None: ...


def is_numpy(path: Path) -> bool:
    try:
        if not path.is_file() and path.exists() and not path.is_dir():  # a pipe, which can be read only once
            return False
        with open(path, "rb") as file:
            start = file.read(6)
    except OSError as error:
        raise from_os(error, f"read {path}") from None
    return start == b"\x93NUMPY" or (start[:2] == b"PK" and path.suffix.lower() not in (".xlsx", ".ods", ".zip"))


def read(path: Path, length: int, alphabet: int, array: str | None = None) -> Iterator[Chunk]:
    if textfile.ending_of(path) in textfile.SPECTRAL_ENDINGS:
        raise InputError(f"{path} holds spectra, and this is a database of vectors")
    return archive.read(path, array) if is_numpy(path) else delimited.read(path, length, alphabet)


def _is_integer(id: object) -> bool:
    return isinstance(id, str) and bool(_INTEGER.fullmatch(id)) and -(1 << 63) <= int(id) < 1 << 63


def converted(ids: list[Any], id_type: str | None) -> list[Any]:
    """Ids from a file or a command line, as the type that a database has."""
    if id_type == "int":
        return [int(id) if _is_integer(id) else id for id in ids]
    return [str(id) if id_type == "str" and isinstance(id, int) else id for id in ids]


@contextlib.contextmanager
def naming(path: Path, chunk: Chunk) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        counting = f" (counting from its row {chunk.first})" * bool(chunk.first and "row " in str(error))
        raise InputError(f"{path}{counting}: {error}") from None


def add_file(target: Target, file: PathLike, *, replace: bool, array: str | None) -> int:
    path, id_type, count, start = Path(file), target.id_type, 0, None

    def chunks() -> Iterator[Chunk]:
        return read(path, target.length, len(target.model.joint), array)

    if id_type is None and path.is_file() and not is_numpy(path):  # the first file decides, so look at all its ids
        id_type = "int" if all(all(map(_is_integer, chunk.ids or ())) for chunk in _with_ids(chunks())) else "str"
    for chunk in chunks():
        rows = range(chunk.first, chunk.first + chunk.size)
        if chunk.ids is not None:
            ids: Any = converted(chunk.ids, id_type)
        elif replace:
            raise InputError(f"{path} has no ids, so it cannot say which rows to replace")
        elif id_type == "str":
            ids = [f"{path.name}:{row}" for row in rows]
        else:
            start = int(max(target.ids(), default=-1)) + 1 if start is None else start
            ids = range(start + rows.start, start + rows.stop)
        with naming(path, chunk):
            (target.upsert if replace else target.add)(ids, chunk.vectors, chunk.metadata)
        count += chunk.size
    return count


def _with_ids(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    return takewhile(lambda chunk: chunk.ids is not None, chunks)

"""Vector files, whatever their format, and the ids that their rows get."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from dshdb.base import spreadsheet, textfile
from dshdb.base.errors import InputError, from_os
from dshdb.base.output import PathLike
from dshdb.storage.ids import Id
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.files import arrow, delimited, hexcodes, json_lines, npz
from dshdb.vectors.files.layout import Chunk, Expected

_FORMATS = ".npy, .npz, Parquet, Arrow, JSON Lines, CSV, TSV, word2vec's text, FPS, and .bin for packed codes"
_JSON_ENDINGS = (".json", ".jsonl", ".ndjson")
_HEAD_LINES = 20  # among which a file of hexadecimal codes has its first
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")  # "007" is text


def _is_pipe(path: Path) -> bool:
    """Return whether the path is a pipe, or anything else that can be read only once."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _read_start(path: Path) -> bytes:
    try:
        if _is_pipe(path):
            return b""
        with open(path, "rb") as file:
            return file.read(6)
    except OSError as error:
        raise from_os(error, f"read {path}") from None


def is_numpy(path: Path) -> bool:
    start = b"" if path.is_dir() else _read_start(path)
    return start == b"\x93NUMPY" or (start[:2] == b"PK" and path.suffix.lower() not in (".xlsx", ".ods", ".zip"))


def _is_arrow(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in arrow.ENDINGS or _read_start(path).startswith(arrow.STARTS)


def read_options(codec: VectorCodec, array: str | None, encoding: str | None, columns: list[str] | None) -> Expected:
    encoding = textfile.check_encoding(encoding)
    return Expected(codec.width, codec.symbols[0], array, encoding, columns, codec.packed, bool(codec.precision))


def _read_text(path: Path, wanted: Expected) -> Iterator[Chunk]:
    lines = textfile.open_lines(path, wanted.encoding)
    try:
        head = list(islice(lines, _HEAD_LINES))
    except textfile.NotText as error:
        raise InputError(f"{error}. Vectors are read from {_FORMATS}") from None
    first, lines = next(filter(str.strip, head), ""), chain(head, lines)
    if first.startswith("#FPS1") or textfile.ending_of(path) == ".fps":
        yield from hexcodes.read_fps(path, lines, wanted)
    elif json_lines.is_start(first) or textfile.ending_of(path) in _JSON_ENDINGS:
        yield from json_lines.read(path, lines, wanted)
    elif wanted.packed and (delimiter := hexcodes.detect_delimiter(head, wanted.length)):
        yield from hexcodes.read_hex(path, lines, delimiter, wanted.length)
    else:
        yield from delimited.read(path, lines, wanted)


def _read_folder(path: Path, wanted: Expected) -> Iterator[Chunk]:
    """Read the parts of one table, as Spark, Dask and DuckDB write them. A folder "year=2026" gives a field."""
    parts = [
        part.relative_to(path) for part in path.rglob("*") if part.suffix.lower() in arrow.ENDINGS and part.is_file()
    ]
    parts = [part for part in parts if not any(name.startswith((".", "_")) for name in part.parts)]
    if not parts:
        raise InputError(f"{path} is a folder without Parquet or Arrow files")
    parts.sort(key=lambda part: re.sub("[0-9]+", lambda number: number[0].zfill(20), str(part)))
    first = 0
    for part in parts:
        pairs = [unquote(name).split("=", 1) for name in part.parent.parts if "=" in name]
        common = {name: spreadsheet.type_column([text])[0] for name, text in pairs}
        for chunk in arrow.read(path / part, wanted):
            rows = chunk.metadata or [{}] * chunk.size
            yield chunk._replace(first=first, metadata=[common | row for row in rows] if common else chunk.metadata)
            first += chunk.size
            wanted = wanted._replace(columns=wanted.columns or chunk.columns)


def read(path: Path, wanted: Expected) -> Iterator[Chunk]:
    if textfile.ending_of(path) in textfile.SPECTRAL_ENDINGS:
        raise InputError(f"{path} holds spectra, and this is a database of vectors")
    if path.is_dir():
        return _read_folder(path, wanted)
    if wanted.packed and path.suffix.lower() == ".bin":
        return hexcodes.read_raw(path, wanted.length)
    if _is_arrow(path):
        return arrow.read(path, wanted)
    if is_numpy(path):
        return npz.read(path, wanted.array, wanted.length if wanted.packed else 0)
    return _read_text(path, wanted)


def _is_integer(id: object) -> bool:
    return isinstance(id, str) and bool(_INTEGER.fullmatch(id)) and -(1 << 63) <= int(id) < 1 << 63


def coerce_ids(ids: Iterable[Id], id_type: str | None) -> list[Id]:
    """Convert ids from a file or a command line to the database's type of id."""
    if id_type == "int":
        return [int(id) if _is_integer(id) else id for id in ids]
    return [str(id) if id_type == "str" and isinstance(id, int) else id for id in ids]


class FilePart(NamedTuple):
    """A chunk of a file, with the ids that its rows get: a range if they are numbered on."""

    path: Path
    chunk: Chunk
    ids: Sequence[Id]


@contextlib.contextmanager
def naming(part: FilePart) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        first = part.chunk.first
        counting = f" (counting from its row {first})" if first and "row " in str(error) else ""
        raise InputError(f"{part.path}{counting}: {error}") from None


class VectorFiles:
    def __init__(self, files: PathLike | Iterable[PathLike], wanted: Expected) -> None:
        self._paths = [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
        self._wanted = wanted

    @property
    def columns(self) -> list[str] | None:
        """Return the database's column names, or else those of the first header that was read."""
        return self._wanted.columns

    @contextlib.contextmanager
    def rereadable(self) -> Iterator[None]:
        """Copy any pipes to temporary files, so that `parts` can be called repeatedly within the block."""
        with contextlib.ExitStack() as stack:
            for place, path in enumerate(self._paths):
                if _is_pipe(path):
                    self._paths[place] = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
                    with open(path, "rb") as pipe, open(self._paths[place], "wb") as copy:
                        shutil.copyfileobj(pipe, copy)
            yield

    def _chunks(self, path: Path) -> Iterator[Chunk]:
        for chunk in read(path, self._wanted):
            self._wanted = self._wanted._replace(columns=self.columns or chunk.columns)
            yield chunk

    def _id_type_of(self, path: Path) -> str | None:
        """Return "int" if every id in a text table is an integer, else "str". Return None for other files, and
        pipes."""
        if not path.is_file() or is_numpy(path) or _is_arrow(path) or textfile.ending_of(path) in _JSON_ENDINGS:
            return None
        with_ids = takewhile(lambda chunk: chunk.ids is not None, self._chunks(path))
        return "int" if all(_is_integer(id) for chunk in with_ids for id in chunk.ids or ()) else "str"

    def parts(self, id_type: str | None, first_free: Callable[[], int], *, replace: bool) -> Iterator[FilePart]:
        """Yield chunks with ids. Rows without ids are numbered from `first_free()`, or from above earlier ids."""
        above = None
        for path in self._paths:
            id_type = id_type or self._id_type_of(path)
            for chunk in self._chunks(path):
                ids: Sequence[Id]
                if chunk.ids is not None:
                    ids = coerce_ids(chunk.ids, id_type)
                elif replace:
                    raise InputError(f"{path} has no ids, so it cannot say which rows to replace")
                elif id_type == "str":
                    ids = [f"{path.name}:{row}" for row in range(chunk.first, chunk.first + chunk.size)]
                else:
                    start = first_free() if above is None else max(first_free(), above)
                    ids = range(start, start + chunk.size)
                yield FilePart(path, chunk, ids)
                id_type = id_type or ("str" if isinstance(ids[0], str) else "int")
                if id_type == "int":
                    after = ids.stop if isinstance(ids, range) else int(max(ids)) + 1
                    above = after if above is None else max(above, after)

"""Vectors in JSON Lines: on each line a list of numbers, or an object with such a list, an id and other fields."""

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.theory.symbols import numeric
from dshdb.vectors.files import layout
from dshdb.vectors.files.layout import Chunk, Expected

_CHUNK_CELLS = 1 << 18


def is_start(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict | list)
    except (ValueError, RecursionError):
        return False


def _parse(path: Path, lines: Iterator[str]) -> Iterator[tuple[str, Metadata]]:
    for number, text in enumerate(lines, 1):
        if not text.strip():
            continue
        place = f"{path}, line {number}"
        try:
            row = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{place}: JSON Lines has a whole object on each line ({error})") from None
        if isinstance(row, list) and row and isinstance(row[0], dict | list):
            yield from ((f"{place}, item {at}", _to_row(item)) for at, item in enumerate(row))
        else:
            yield place, _to_row(row)


def _to_row(item: object) -> Metadata:
    return item if isinstance(item, dict) else {"vector": item}


def _is_numbers(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, int | float) for item in value)


def _choose_key(place: str, row: Metadata, wanted: Expected) -> str:
    if wanted.array is not None:
        return wanted.array
    lists = [key for key, value in row.items() if _is_numbers(value)]
    keys = [key for key in lists if len(row[key]) == wanted.length] or lists
    if len(keys) != 1:
        found = f"vectors under {', '.join(keys)}; choose one with --array" if keys else "no list of numbers"
        raise InputError(f"{place}: found {found}")
    return keys[0]


def read(path: Path, lines: Iterator[str], wanted: Expected) -> Iterator[Chunk]:
    rows, first = _parse(path, lines), 0
    key = id_key = None
    while some := list(islice(rows, max(1, _CHUNK_CELLS // wanted.length))):
        if key is None:
            key, id_key = _choose_key(*some[0], wanted), layout.find_id_name(list(some[0][1]))
        vectors: list[Any] = []
        ids = []
        for place, row in some:
            vectors.append(row.pop(key, None))
            if not isinstance(vectors[-1], list) or len(vectors[-1]) != wanted.length:
                raise InputError(
                    f"{place}: {key!r} is no list of {wanted.length} numbers, which is the database's length"
                )
            if id_key is not None:
                ids.append(row.pop(id_key, None))
                if type(ids[-1]) not in (int, str):
                    raise InputError(f"{place}: the id is missing, or is neither text nor an integer")
        table = numeric(vectors, f"{path}: the vectors")
        yield Chunk(first, len(some), ids or None, table, [row for _, row in some])
        first += len(some)

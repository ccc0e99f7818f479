"""Vectors in a Parquet file: a column of lists or of bytes, or a column for each position. Other columns are
metadata."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import Error, InputError, from_os, missing_extra
from dshdb.vectors import codes
from dshdb.vectors.files.chunk import Chunk, Expected

MAGIC = b"PAR1"
_ID_NAMES = ("id", "ids", "query_id", "_id", "__index_level_0__")  # the last is where pandas keeps its index
_CHUNK_CELLS = 1 << 22


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind))


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "num_fields") and kind.num_fields == 1 and hasattr(kind, "value_type")


def _holds_vectors(column: Any, wanted: Expected) -> bool:
    first = next((cell.as_py() for cell in column if cell.is_valid), None)
    if _is_list(column.type):
        return _is_numeric(column.type.value_type) and len(first or ()) == wanted.length
    if isinstance(first, int):
        return wanted.packed and str(column.type) == f"uint{8 * wanted.length}"
    if isinstance(first, str):
        return wanted.packed and codes.from_hex(first, wanted.length) is not None
    return wanted.packed and isinstance(first, bytes) and len(first) == wanted.length


def _choose_columns(path: Path, batch: Any, others: list[str], wanted: Expected) -> list[str]:
    """Return the column of vectors, or the columns of their positions."""
    if wanted.array is not None:
        if wanted.array not in others:
            raise InputError(f"{path} has no column {wanted.array!r}; its columns are {', '.join(others[:30])}")
        return [wanted.array]
    fitting = [name for name in others if _holds_vectors(batch.column(name), wanted)]
    lists = [name for name in others if _is_list(kind := batch.column(name).type) and _is_numeric(kind.value_type)]
    if len(candidates := fitting or lists) > 1:
        raise InputError(f"{path} has vectors in the columns {', '.join(candidates)}; choose one with --array")
    numbers = [name for name in others if _is_numeric(batch.column(name).type)]
    if not candidates and len(numbers) != wanted.length:
        raise InputError(
            f"{path} has no column of vectors, and its {len(numbers)} columns of numbers are not the database's length "
            f"{wanted.length}; choose a column with --array"
        )
    if candidates:
        return candidates
    return wanted.columns if wanted.columns and sorted(wanted.columns) == sorted(numbers) else numbers


def _read_vectors(path: Path, columns: list[Any], first: int, wanted: Expected) -> Array:
    def refuse(wrong: Array, cause: str) -> None:
        if wrong.any():
            raise InputError(f"{path}, row {first + wrong.argmax()}: {cause}")

    for column in columns:
        refuse(column.is_null().to_numpy(zero_copy_only=False), "the vector is missing, or a value of it")
    column = columns[0]
    if _is_list(column.type):
        sizes = column.value_lengths().to_numpy()
        wrong = sizes != wanted.length
        refuse(wrong, f"found the length {sizes[wrong.argmax()]}, and the database has the length {wanted.length}")
        values = column.flatten()
        refuse(values.is_null().to_numpy(zero_copy_only=False).reshape(len(column), -1).any(1), "a value is missing")
        return np.asarray(values.to_numpy(zero_copy_only=False).reshape(len(column), -1))
    if len(columns) == 1 and wanted.packed:
        return codes.array_of(column.to_pylist(), wanted.length, f"{path} (counting from its row {first})")
    return np.stack([column.to_numpy(zero_copy_only=False) for column in columns], 1)


def _read_batches(path: Path, wanted: Expected) -> Iterator[Chunk]:
    from pyarrow import parquet

    first, chosen = 0, None
    with open(path, "rb") as stream:  # Arrow would take some names for addresses
        file = parquet.ParquetFile(stream)
        names = file.schema_arrow.names
        id_name = next((name for known in _ID_NAMES for name in names if name.lower() == known), None)
        others = [name for name in names if name not in (id_name, _ID_NAMES[-1])]
        for batch in file.iter_batches(max(1, min(_CHUNK_CELLS // wanted.length, 1 << 16))):
            chosen = chosen or _choose_columns(path, batch, others, wanted)
            vectors = _read_vectors(path, [batch.column(name) for name in chosen], first, wanted)
            ids = None if id_name is None else batch.column(id_name).to_pylist()
            if ids and None in ids:
                raise InputError(f"{path}, row {first + ids.index(None)}: the id is missing")
            rows = batch.select([name for name in others if name not in chosen]).to_pylist()
            metadata = [{name: value for name, value in row.items() if value is not None} for row in rows]
            columns = chosen if len(chosen) > 1 else None
            yield Chunk(first, len(vectors), ids, vectors, metadata if any(metadata) else None, columns)
            first += len(vectors)


def read(path: Path, wanted: Expected) -> Iterator[Chunk]:
    try:
        import pyarrow
    except ImportError:
        raise missing_extra(f"reading {path}", "parquet") from None
    try:
        yield from _read_batches(path, wanted)
    except Error:
        raise
    except (pyarrow.ArrowException, OSError, KeyError, ValueError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno:
            raise from_os(error, f"read {path}") from None
        raise InputError(f"{path} is damaged, or is no Parquet file that dshdb reads: {error}") from None

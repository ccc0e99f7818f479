"""Vectors in Parquet and Arrow files: a column of lists, tensors or bytes, or a column for each position. Other columns
are metadata. An export has the columns `id` and `vector`, and one for each field.
"""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dshdb.base import metadata, output, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import Error, InputError, from_os, missing_extra
from dshdb.storage import ids as id_bytes
from dshdb.storage.rows import Batch
from dshdb.vectors import inputs
from dshdb.vectors.codec import SparseCodec, VectorCodec
from dshdb.vectors.files import layout
from dshdb.vectors.files.layout import Chunk, Expected

_ADVICE = "export to .npz, which keeps every row as it is"


def _to_table(codec: VectorCodec, batch: Batch) -> Any:
    import pyarrow

    vectors: Array = codec.unpack(batch.records)  # type: ignore[assignment]
    columns = {
        "id": pyarrow.array(id_bytes.decode(batch.ids)),
        "vector": pyarrow.FixedSizeListArray.from_arrays(vectors.reshape(-1), vectors.shape[1]),
    }
    rows = list(map(metadata.decode, batch.metadata.tolist()))
    for field in dict.fromkeys(field for row in rows for field in row):
        if field in columns:
            raise InputError(f"the field {field!r} has the name of one of Parquet's own columns; {_ADVICE}")
        try:
            columns[field] = pyarrow.array([row.get(field) for row in rows])
        except (pyarrow.ArrowException, OverflowError):
            raise InputError(f"the field {field!r} has values of several types; {_ADVICE}") from None
    return pyarrow.table(columns)


def write(path: Path, codec: VectorCodec, batches: Iterable[Batch]) -> None:
    """The schema must be known before the first row is written, so the rows wait in a temporary file."""
    try:
        import pyarrow
        from pyarrow import ipc, parquet
    except ImportError:
        raise missing_extra(f"writing {path}", "parquet") from None
    if isinstance(codec, SparseCodec):
        raise InputError(f"Parquet has no form for sparse vectors; {_ADVICE}")
    with output.atomic_write(path) as file, tempfile.TemporaryFile(dir=path.parent) as spool:
        starts, schemas, count = [], [pyarrow.schema({"id": pyarrow.null(), "vector": pyarrow.null()})], 0
        for table in (_to_table(codec, batch) for batch in batches if len(batch.ids)):
            starts.append(spool.tell())
            schemas.append(table.schema)
            with ipc.new_stream(spool, table.schema) as stream:
                stream.write(table)
            progress.report("exporting", count := count + len(table))
        try:
            empty = pyarrow.unify_schemas(schemas, promote_options="permissive").empty_table()
            with parquet.ParquetWriter(file, empty.schema) as writer:
                for start in starts:
                    spool.seek(start)
                    table = ipc.open_stream(spool).read_all()
                    writer.write(pyarrow.concat_tables([empty, table], promote_options="permissive"))
        except pyarrow.ArrowException as error:
            raise InputError(f"the metadata does not fit Parquet's columns ({error}); {_ADVICE}") from None


_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
STARTS = (_PARQUET + b"\x15", _ARROW_FILE)
ENDINGS = (".parquet", ".arrow", ".arrows", ".feather")
_UNNAMED_INDEX = "__index_level_"  # how pandas starts the name of its column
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
        return wanted.packed and inputs.from_hex(first, wanted.length) is not None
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
    if not candidates and wanted.columns and len(numbers) >= wanted.length and not all(map(str.isdigit, numbers)):
        return [numbers[at] for at in layout.match_names(str(path), numbers, wanted.columns)]
    if not candidates and len(numbers) != wanted.length:
        raise InputError(
            f"{path} has no column of vectors, and its {len(numbers)} columns of numbers are not the database's length "
            f"{wanted.length}; choose a column with --array"
        )
    return candidates or numbers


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
        return inputs.array_of(column.to_pylist(), wanted.length, f"{path} (counting from its row {first})")
    return np.stack([column.to_numpy(zero_copy_only=False) for column in columns], 1)


def _open(stream: BinaryIO, rows: int) -> tuple[Any, int | None, Iterator[Any]]:
    """Return the schema, the number of rows if the file says it, and the batches."""
    from pyarrow import ipc, parquet

    start = stream.read(len(_ARROW_FILE))
    stream.seek(0)
    if start == _ARROW_FILE:
        file = ipc.open_file(stream)
        schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
    elif start.startswith(_ARROW_STREAM):
        batches = ipc.open_stream(stream)
        schema = batches.schema
    else:
        file = parquet.ParquetFile(stream)
        return file.schema_arrow, file.metadata.num_rows, file.iter_batches(rows)
    return schema, None, (batch.slice(at, rows) for batch in batches for at in range(0, batch.num_rows, rows))


def _find_range(schema: Any, rows: int | None) -> tuple[str, range] | None:
    """Return the name and the values of an index that pandas keeps in the schema alone. The default one is none."""
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["kind"] == "range":
            values = range(index["start"], index["stop"], index["step"])
            is_default = index["name"] is None and (values.start, values.step) == (0, 1)
            if not is_default and rows in (None, len(values)):  # Arrow keeps the note when it filters a table
                name = index["name"]
                return f"{_UNNAMED_INDEX}0__" if name is None or name in schema.names else str(name), values
    return None


def _find_id_name(batch: Any, indexes: list[str]) -> str | None:
    from pyarrow import types

    if named := layout.find_id_name(batch.schema.names):
        return named
    if len(indexes) != 1:
        return None
    kind = batch.column(indexes[0]).type
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return indexes[0] if types.is_integer(kind) or "string" in str(kind) else None


def _to_plain(batch: Any, name: str) -> Any:
    """Return a column, with a tensor as the list of its values."""
    column = batch.column(name)
    return column.storage if hasattr(column.type, "shape") else column


def _read_batches(path: Path, wanted: Expected) -> Iterator[Chunk]:
    import pyarrow

    first, chosen = 0, None
    with open(path, "rb") as stream:  # Arrow would take some names for addresses
        schema, count, batches = _open(stream, max(1, min(_CHUNK_CELLS // wanted.length, 1 << 16)))
        stored = (schema.pandas_metadata or {}).get("index_columns", ())
        indexes = [name for name in stored if name in schema.names] or [
            name for name in schema.names if name.startswith(_UNNAMED_INDEX)
        ]
        numbered = _find_range(schema, count)
        for given in batches:
            columns = {name: _to_plain(given, name) for name in schema.names}
            if numbered:
                indexes = [numbered[0]]
                columns[numbered[0]] = pyarrow.array(numbered[1][first : first + given.num_rows], "int64")
            batch = pyarrow.record_batch(columns)
            id_name = _find_id_name(batch, indexes)
            others = [name for name in columns if name != id_name and not name.startswith(_UNNAMED_INDEX)]
            chosen = chosen or _choose_columns(path, batch, [name for name in others if name not in indexes], wanted)
            vectors = _read_vectors(path, [batch.column(name) for name in chosen], first, wanted)
            ids = None if id_name is None else batch.column(id_name).to_pylist()
            if ids and None in ids:
                raise InputError(f"{path}, row {first + ids.index(None)}: the id is missing")
            rows = batch.select([name for name in others if name not in chosen]).to_pylist()
            metadata = [{name: value for name, value in row.items() if value is not None} for row in rows]
            names = chosen if len(chosen) > 1 and not all(map(str.isdigit, chosen)) else None
            yield Chunk(first, len(vectors), ids, vectors, metadata if any(metadata) else None, names)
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
        raise InputError(f"{path} is damaged, or is no Parquet file or Arrow file that dshdb reads: {error}") from None

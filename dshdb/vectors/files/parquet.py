"""Exporting dense vectors to Parquet: the columns `id` and `vector`, and one for each field."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dshdb.base import metadata, output, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, missing_extra
from dshdb.storage import ids as id_bytes
from dshdb.storage.rows import Batch
from dshdb.vectors.codec import SparseCodec, VectorCodec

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

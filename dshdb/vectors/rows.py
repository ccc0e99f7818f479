"""Rows as callers give and get them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.output import PathLike
from dshdb.storage.ids import Id
from dshdb.vectors.tables import SparseVector, VectorSchema, to_batch

Described = Sequence[Mapping[str, object] | None]
MetadataRows = Iterable[Mapping[str, object] | None] | Mapping[str, object] | None

_CHUNK_ROWS = 4096
_CHUNK_SYMBOLS = 1 << 25


@dataclass(frozen=True, eq=False)
class Row:
    id: Any  # an int or a str
    vector: Any  # an array, or in a sparse database a SparseVector
    metadata: Metadata


class FileImport(NamedTuple):
    file: PathLike | Iterable[PathLike]
    array: str | None
    encoding: str | None
    origin: str | None
    replace: bool


def _from_frame(frame: object) -> list[Metadata]:
    """A cell that pandas counts as missing leaves its field out."""
    names = list(frame.columns)  # type: ignore[attr-defined]
    if len(set(names)) < len(names):
        raise InputError("two columns of the metadata have the same name")
    cells = frame.itertuples(index=False, name=None) if names else [()] * len(frame)  # type: ignore[attr-defined, arg-type]
    present = frame.notna().to_numpy().tolist()  # type: ignore[attr-defined]
    return [
        {name: cell for name, cell, kept in zip(names, row, known, strict=True) if kept}
        for row, known in zip(cells, present, strict=True)
    ]


def metadata_rows(metadata: MetadataRows, count: int, origin: str | None = None) -> Described | None:
    if origin is not None:
        if not isinstance(origin, str) or not origin.strip():
            raise InputError(f"origin must be a name, not {origin!r}")
        rows = metadata_rows(metadata, count) or [None] * count
        return [{**(row or {}), "origin": origin} if isinstance(row, Mapping | None) else row for row in rows]
    if metadata is None:
        return None
    if hasattr(metadata, "itertuples"):
        metadata = _from_frame(metadata)
    elif to_rows := getattr(metadata, "to_pylist", None) or getattr(metadata, "to_dicts", None):  # Arrow, or polars
        metadata = [
            {name: cell for name, cell in row.items() if cell is not None} if isinstance(row, dict) else row
            for row in to_rows()
        ]
    if isinstance(metadata, Mapping) and count == 1:
        return [metadata]
    if isinstance(metadata, Mapping | str | bytes) or not isinstance(metadata, Iterable):
        raise InputError(f"metadata must be a list with a dict for each row, not a {type(metadata).__name__}")
    rows = metadata if isinstance(metadata, Sequence) else list(metadata)
    if len(rows) != count:
        raise InputError(f"there are {count:,} ids and metadata for {len(rows):,} rows")
    return rows


@runtime_checkable
class RowSource(Protocol):
    """Another database, or shards."""

    @property
    def length(self) -> int: ...

    def rows(self) -> Iterator[Row]: ...


def as_source(first: object, vectors: object, metadata: MetadataRows, form: VectorSchema) -> RowSource | None:
    """Return the database that the arguments of `add` copy from, if there is one."""
    if vectors is not None:
        return None
    if not isinstance(first, RowSource) or metadata is not None:
        raise InputError("ids and their vectors are needed, or else another database of vectors alone")
    if first.length != form.length:
        raise InputError(f"the source has vectors of length {first.length}, and this database of length {form.length}")
    return first


class CopiedRows(NamedTuple):
    ids: list[Id]
    vectors: object
    metadata: Described


def chunk_rows(rows: Iterator[Row], length: int) -> Iterator[CopiedRows]:
    while some := list(islice(rows, max(1, min(_CHUNK_ROWS, _CHUNK_SYMBOLS // min(length, 1 << 20))))):
        vectors = [row.vector for row in some]
        table = vectors if isinstance(vectors[0], SparseVector) else np.array(vectors)
        yield CopiedRows([row.id for row in some], table, [row.metadata for row in some])


def chunks(source: RowSource, form: VectorSchema) -> Iterator[CopiedRows]:
    """Bits are packed or unpacked, as a database of this form takes them."""
    for chunk in chunk_rows(source.rows(), source.length):
        if isinstance(chunk.vectors, np.ndarray) and chunk.vectors.shape[1] < form.width:
            chunk = chunk._replace(vectors=np.unpackbits(chunk.vectors, axis=1))
        elif form.packed and not (isinstance(chunk.vectors, np.ndarray) and chunk.vectors.shape[1] == form.width):
            bits = to_batch(chunk.vectors, form.length, "the source").dense(0, len(chunk.ids), 2)
            chunk = chunk._replace(vectors=np.packbits(bits, axis=1))
        yield chunk

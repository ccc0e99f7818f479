"""Rows as callers give and get them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dshdb.base import metadata as metadata_bytes
from dshdb.base import progress
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.output import PathLike
from dshdb.storage import ids as id_bytes
from dshdb.storage.rows import Batch, no_metadata
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.inputs import CHUNK_BYTES, to_batch

Described = Sequence[Mapping[str, object] | None]
MetadataRows = Iterable[Mapping[str, object] | None] | Mapping[str, object] | None

_METADATA_ROWS = 4096  # encoded at a time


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


class NewRows:
    """A caller's rows, in a form that runs none of the caller's code while it is encoded."""

    def __init__(
        self, codec: VectorCodec, ids: object, vectors: object, metadata: MetadataRows, origin: str | None
    ) -> None:
        self.ids = id_bytes.in_order(ids)
        self._metadata = metadata_rows(metadata, len(self.ids), origin)
        self._table = codec.take_rows(vectors)
        if len(self._table) != len(self.ids):
            raise InputError(f"there are {len(self.ids):,} ids and {len(self._table):,} vectors")

    def encode(self, codec: VectorCodec) -> Iterator[Batch]:
        count = len(self.ids)
        step = self._table.chunk if self._metadata is None else min(self._table.chunk, _METADATA_ROWS)
        for first in range(0, count, step):
            end = min(first + step, count)
            packed = (
                no_metadata(end - first) if self._metadata is None else metadata_bytes.encode(self._metadata[first:end])
            )
            yield Batch(self.ids.slice(first, end), codec.records(self._table, first, end), packed)
            if count > step:
                progress.report("packing vectors", end, count)


def convert(batch: Batch, source: VectorCodec, target: VectorCodec, origin: str | None) -> Iterator[Batch]:
    """Yield another database's rows as this one stores them. Bits are packed or unpacked as needed."""
    if origin is not None:
        described = metadata_rows(map(metadata_bytes.decode, batch.metadata.tolist()), len(batch.ids), origin)
        batch = batch._replace(metadata=metadata_bytes.encode(described or ()))
    if source.settings == target.settings:
        yield batch
        return
    step = max(1, CHUNK_BYTES // min(source.length, 1 << 20))
    for first in range(0, len(batch.ids), step):
        ids, records, packed = (part.slice(first, first + step) for part in batch)
        vectors = source.unpack(records)
        if source.packed and not target.packed:
            vectors = np.unpackbits(np.asarray(vectors), axis=1)
        elif target.packed and not source.packed:
            vectors = np.packbits(to_batch(vectors, target.length, "the source").dense(0, len(ids), 2), axis=1)
        yield Batch(ids, target.records(target.take_rows(vectors), 0, len(ids)), packed)

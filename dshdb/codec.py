"""Between a caller's vectors and an index's records. Whether a database is dense or sparse is decided here, once."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from dshdb import limits
from dshdb.arrays import Array, Ragged
from dshdb.errors import InputError
from dshdb.index.dense import engine as dense
from dshdb.index.engine import Engine
from dshdb.index.sparse import layout, plain
from dshdb.index.structs import frozen
from dshdb.theory.model import Model, require
from dshdb.vectors import SparseVector, Table

Settings = dict[str, Any]

_CHUNK_BYTES = 1 << 25


class Codec(Protocol):
    """What a stored `settings` value means. Spectral libraries have their own."""

    settings: Settings

    @property
    def engine(self) -> Engine: ...

    def describe(self) -> dict[str, Any]: ...


class VectorCodec(Codec, Protocol):
    model: Model
    length: int

    def chunk_rows(self, table: Table) -> int:
        """How many rows to take at a time."""

    def records(self, table: Table, first: int, end: int) -> Ragged: ...

    def queries(self, table: Table, first: int, end: int) -> Sequence[Array]: ...

    def vector(self, record: Ragged) -> Array | SparseVector: ...

    def arrays(self, records: Ragged) -> dict[str, Array]:
        """The rows as the arrays of an export."""


def new_settings(model: Model, length: int, sparse: bool, index_bytes: int | None) -> Settings:
    length = limits.whole("length", length, 1, limits.SPARSE_LENGTH if sparse else limits.DENSE_LENGTH)
    settings = {"kind": "sparse" if sparse else "dense", "length": length, "model": require(model)._document()}
    if index_bytes is not None:
        index_bytes = limits.whole("index_bytes", index_bytes, 0, limits.INDEX_BYTES)
    if not sparse:
        return settings | dense.new_settings(model, length, index_bytes)
    if model.joint[0, 0] == 0 or abs(model._weights.base) * length > 1 << 28:
        raise InputError("in a sparse database symbol 0 is the background, but this model has it rarely on both sides")
    return settings | {"index_bytes": index_bytes}


def with_model(settings: Settings, model: Model) -> Settings:
    """The settings after a change of model, which keep the packing of the stored rows."""
    before = np.shape(settings["model"]["joint"])
    if len(require(model).joint) != before[0]:
        raise InputError(f"the new model has {len(model.joint)} stored symbols, and the database has {before[0]}")
    changed = new_settings(model, settings["length"], settings["kind"] == "sparse", settings["index_bytes"])
    return changed | {name: settings[name] for name in ("shuffle",) if name in settings}


class _Vectors:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.length, self.model = settings, settings["length"], Model._from(settings["model"])
        self._stored, self._asked = self.model.joint.shape

    def describe(self) -> dict[str, Any]:
        return {"length": self.length, "stored_symbols": self._stored, "query_symbols": self._asked}


class DenseCodec(_Vectors):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.engine = dense.DenseEngine(self.model, settings)

    def chunk_rows(self, table: Table) -> int:
        return max(1, _CHUNK_BYTES // self.length)

    def records(self, table: Table, first: int, end: int) -> Ragged:
        return self.engine.pack(table.dense(first, end, self._stored))

    def queries(self, table: Table, first: int, end: int) -> Sequence[Array]:
        return (frozen(table.dense(first, end, self._asked)),)

    def vector(self, record: Ragged) -> Array:
        return np.asarray(self.engine.packing.unpack(record.data)[0])

    def arrays(self, records: Ragged) -> dict[str, Array]:
        return {"vectors": self.engine.packing.unpack(records.data)}


class SparseCodec(_Vectors):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.engine = plain.engine_for(self.model, self.length, settings["index_bytes"])

    def chunk_rows(self, table: Table) -> int:
        return max(1, _CHUNK_BYTES // (64 * table.row_size))

    def _vectors(self, table: Table, first: int, end: int, alphabet: int) -> layout.Vectors:
        entries = table.entries(first, end, alphabet)
        if (counts := np.diff(entries[0])).max() > limits.SPARSE_ENTRIES:
            raise InputError(
                f"row {first + counts.argmax()} has {counts.max():,} symbols that are not 0; "
                f"a sparse database takes {limits.SPARSE_ENTRIES:,}"
            )
        return plain.vectors_of(*entries)

    def records(self, table: Table, first: int, end: int) -> Ragged:
        return self.engine.pack(self._vectors(table, first, end, self._stored))

    def queries(self, table: Table, first: int, end: int) -> Sequence[Array]:
        return self._vectors(table, first, end, self._asked)

    def vector(self, record: Ragged) -> SparseVector:
        return SparseVector(*layout.entries_of(record[0]))

    def arrays(self, records: Ragged) -> dict[str, Array]:
        positions, symbols = zip(*map(layout.entries_of, records.tolist()), strict=True)
        counts = np.array(list(map(len, positions)), np.int64)
        return {"counts": counts, "indices": np.concatenate(positions), "data": np.concatenate(symbols)}


CODECS: dict[str, type[DenseCodec | SparseCodec]] = {"dense": DenseCodec, "sparse": SparseCodec}

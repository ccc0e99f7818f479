"""Between a caller's vectors and an index's records. Whether a database is dense or sparse is decided here, once."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import InputError
from dshdb.core.codec import Codec, Settings
from dshdb.index.dense.engine import DenseEngine, DenseSettings
from dshdb.index.sparse import layout, plain
from dshdb.theory.model import Model, document_of, from_document, require, tilts_of
from dshdb.theory.weights import Weights
from dshdb.vectors.tables import SparseVector, Table

_CHUNK_BYTES = 1 << 25
_UNPACKED_BYTES = 1 << 20


class VectorCodec(Codec, Protocol):
    model: Model
    length: int

    def chunk_rows(self, table: Table) -> int:
        """How many rows to take at a time."""

    def records(self, table: Table, first: int, end: int) -> Ragged: ...

    def queries(self, table: Table, first: int, end: int) -> Sequence[Array]: ...

    def vectors(self, records: Ragged) -> Iterable[Array | SparseVector]: ...

    def arrays(self, records: Ragged) -> dict[str, Array]:
        """The rows as the arrays of an export."""


def new_settings(model: Model, length: int, sparse: bool, index_bytes: int | None) -> Settings:
    length = limits.whole("length", length, 1, limits.SPARSE_LENGTH if sparse else limits.DENSE_LENGTH)
    settings = {"kind": "sparse" if sparse else "dense", "length": length, "model": document_of(require(model))}
    if index_bytes is not None:
        index_bytes = limits.whole("index_bytes", index_bytes, 0, limits.INDEX_BYTES)
    if not sparse:
        return settings | DenseSettings.new(model.joint, length, index_bytes)._asdict()
    if model.joint[0, 0] == 0 or abs(Weights.of(model.joint).base) * length > 1 << 28:
        raise InputError("in a sparse database symbol 0 is the background, but this model has it rarely on both sides")
    return settings | {"index_bytes": index_bytes}


def with_model(settings: Settings, model: Model) -> Settings:
    """The settings after a change of model, which keep the packing of the stored rows."""
    before = len(settings["model"]["joint"])
    if len(require(model).joint) != before:
        raise InputError(f"the new model has {len(model.joint)} stored symbols, and the database has {before}")
    changed = new_settings(model, settings["length"], settings["kind"] == "sparse", settings["index_bytes"])
    return changed | {name: settings[name] for name in ("shuffle",) if name in settings}


def form_of(settings: Settings) -> str:
    """What no change of model alters."""
    return f"{settings['kind']} vectors of length {settings['length']} with {len(settings['model']['joint'])} symbols"


class _Vectors:
    is_of_format_2 = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.length: int = settings["length"]
        self.model = from_document(settings["model"], Model)
        self._stored, self._asked = self.model.joint.shape

    def describe(self) -> dict[str, object]:
        return {"length": self.length, "stored_symbols": self._stored, "query_symbols": self._asked}


class DenseCodec(_Vectors):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.engine = DenseEngine(
            self.model.joint, tilts_of(self.model), DenseSettings(*map(settings.__getitem__, DenseSettings._fields))
        )

    def chunk_rows(self, table: Table) -> int:
        return max(1, _CHUNK_BYTES // self.length)

    def records(self, table: Table, first: int, end: int) -> Ragged:
        return self.engine.pack(table.dense(first, end, self._stored))

    def queries(self, table: Table, first: int, end: int) -> Sequence[Array]:
        return (table.dense(first, end, self._asked),)

    def vectors(self, records: Ragged) -> Iterable[Array]:
        step = max(1, _UNPACKED_BYTES // self.length)
        for first in range(0, len(records), step):
            yield from map(np.copy, self.engine.packing.unpack(records.slice(first, first + step).data))

    def arrays(self, records: Ragged) -> dict[str, Array]:
        return {"vectors": self.engine.packing.unpack(records.data)}


class SparseCodec(_Vectors):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.engine = plain.engine_for(self.model.joint, tilts_of(self.model), self.length, settings["index_bytes"])

    def chunk_rows(self, table: Table) -> int:
        return max(1, _CHUNK_BYTES // (64 * table.row_size))

    def _vectors(self, table: Table, first: int, end: int, alphabet: int) -> layout.Vectors:
        entries = table.entries(first, end, alphabet)
        if (counts := np.diff(entries.offsets)).max() > limits.SPARSE_ENTRIES:
            raise InputError(
                f"row {first + counts.argmax()} has {counts.max():,} symbols that are not 0; "
                f"a sparse database takes {limits.SPARSE_ENTRIES:,}"
            )
        return plain.vectors_of(*entries)

    def records(self, table: Table, first: int, end: int) -> Ragged:
        return self.engine.pack(self._vectors(table, first, end, self._stored))

    def queries(self, table: Table, first: int, end: int) -> Sequence[Array]:
        return self._vectors(table, first, end, self._asked)

    def vectors(self, records: Ragged) -> Iterable[SparseVector]:
        return (SparseVector(*layout.entries_of(record)) for record in records.tolist())

    def arrays(self, records: Ragged) -> dict[str, Array]:
        positions, symbols = zip(*map(layout.entries_of, records.tolist()), strict=True)
        counts = np.array(list(map(len, positions)), np.int64)
        return {"counts": counts, "indices": np.concatenate(positions), "data": np.concatenate(symbols)}


CODECS: dict[str, Callable[[Settings], Codec]] = {"dense": DenseCodec, "sparse": SparseCodec}

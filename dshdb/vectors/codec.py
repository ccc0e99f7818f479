"""Between a caller's vectors and an index's records. A database's kind is decided here, once."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import InputError
from dshdb.core.codec import Codec, Settings
from dshdb.index.dense.engine import DenseEngine, DenseSettings
from dshdb.index.engine import FIXED_POINT, Options, ScoreFormat
from dshdb.index.joins import bands, by_search
from dshdb.index.joins.work import Work
from dshdb.index.sparse import layout, plain
from dshdb.storage import features
from dshdb.theory.metric import Metric
from dshdb.theory.model import Model, document_of, from_document, require, tilts_of
from dshdb.theory.weights import Weights
from dshdb.vectors import metric_codecs
from dshdb.vectors.metric_codecs import METRICS, FloatCodec, TanimotoCodec
from dshdb.vectors.tables import SparseVector, VectorBatch, VectorSchema

_CHUNK_BYTES = 1 << 25
_UNPACKED_BYTES = 1 << 20


class VectorCodec(Codec, Protocol):
    length: int
    form: VectorSchema
    scores: ScoreFormat

    @property
    def model(self) -> Model | None: ...

    def chunk_rows(self, table: VectorBatch) -> int:
        """Return how many rows to take at a time."""

    def records(self, table: VectorBatch, first: int, end: int) -> Ragged: ...

    def queries(self, table: VectorBatch, first: int, end: int) -> Sequence[Array]: ...

    def vectors(self, records: Ragged) -> Iterable[Array | SparseVector]: ...

    def arrays(self, records: Ragged) -> dict[str, Array]:
        """The rows as the arrays of an export."""

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        """Plan a join, whose links have a score in the format of `scores`."""


def _require_whole_bytes(length: int, packed: bool) -> None:
    if packed and length % 8:
        raise InputError(f"the length of packed codes counts bits, and must be a multiple of 8, not {length}")


def _new_dense(model: Model | None, length: int, index_bytes: int | None, packed: bool) -> Settings:
    joint = Metric.hamming().joint if model is None else model.joint
    if packed and joint.shape != (2, 2):
        raise InputError("packed vectors are bits, and the model has {} by {} symbols".format(*joint.shape))
    _require_whole_bytes(length, packed)
    return DenseSettings.new(joint, length, index_bytes, bool(packed))._asdict()


def new_settings(
    model: Model | None,
    length: int | None,
    sparse: bool,
    index_bytes: int | None,
    packed: bool = False,
    metric: str | None = None,
    precision: str | None = None,
) -> Settings:
    if metric is not None and metric not in METRICS:
        advice = {"l2": "euclidean", "ip": "dot", "inner_product": "dot", "jaccard": "tanimoto"}.get(
            str(metric).lower()
        )
        raise InputError(
            f"metric must be one of {', '.join(METRICS)}, not {metric!r}" + (f"; that is {advice!r}" if advice else "")
        )
    if metric is not None and (model is not None or sparse):
        raise InputError("a database with a metric has no model, and is not sparse")
    if precision is not None and metric in (None, "hamming", "tanimoto"):
        raise InputError('precision is for floats, which need a metric such as "cosine"')
    if index_bytes is not None:
        index_bytes = limits.check_int("index_bytes", index_bytes, 0, limits.INDEX_BYTES)
    if metric is not None and metric != "hamming":
        settings = metric_codecs.new_settings(metric, length, precision, index_bytes, packed)
        _require_whole_bytes(settings["length"], packed)
        return settings
    length = limits.check_int("length", length, 1, limits.SPARSE_LENGTH if sparse else limits.DENSE_LENGTH)
    document = None if model is None else document_of(require(model))
    settings = {"kind": "sparse" if sparse else "dense", "length": length, "model": document}
    if not sparse:
        return settings | _new_dense(model, length, index_bytes, packed)
    if model is None or packed:
        raise InputError("a sparse database needs a model, and cannot be packed")
    if model.joint[0, 0] == 0 or abs(Weights.of(model.joint).base) * length > 1 << 28:
        raise InputError("in a sparse database symbol 0 is the background, but this model has it rarely on both sides")
    return settings | {"index_bytes": index_bytes}


def _stored_symbols(settings: Settings) -> int:
    return 2 if settings["model"] is None else len(settings["model"]["joint"])


def with_model(settings: Settings, model: Model) -> Settings:
    """The settings after a change of model, which keep the packing of the stored rows."""
    if "metric" in settings:
        raise InputError(f"this database ranks by the metric {settings['metric']!r}, and cannot have a model")
    if len(require(model).joint) != (before := _stored_symbols(settings)):
        raise InputError(f"the new model has {len(model.joint)} stored symbols, and the database has {before}")
    sparse = settings["kind"] == "sparse"
    changed = new_settings(model, settings["length"], sparse, settings["index_bytes"], settings.get("packed", False))
    return changed | {name: settings[name] for name in ("shuffle",) if name in settings}


def for_rebuild(codec: VectorCodec) -> Settings:
    """Return the settings with which a rebuilt database gains the routes that it was made without."""
    if codec.settings["kind"] == "dense" and codec.model and codec.model.joint.shape == (2, 2):
        return codec.settings | {"cells": True}
    return codec.settings


def describe_settings(settings: Settings) -> str:
    """Describe what no change of model alters."""
    kind = "packed" if settings.get("packed") else settings["kind"]
    if "metric" in settings:
        form = settings.get("precision") or ("packed" if settings["packed"] else "binary")
        return f"{form} vectors of length {settings['length']} with the metric {settings['metric']}"
    return f"{kind} vectors of length {settings['length']} with {_stored_symbols(settings)} symbols"


def get_metric(settings: Settings) -> str | None:
    return None if settings["model"] else str(settings.get("metric", "hamming"))


class _Vectors:
    scores = FIXED_POINT

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.length: int = settings["length"]
        self.model = None if settings["model"] is None else from_document(settings["model"], Model)
        self._symbols = (2, 2) if self.model is None else self.model.joint.shape
        packed = settings.get("packed", False)
        self.form = VectorSchema(self.length, packed, *((256, 256) if packed else self._symbols))
        self.required_features = (features.CELLS,) if settings.get("cells") else ()

    def describe(self) -> dict[str, object]:
        stored, asked = self._symbols
        ranking = "Hamming distance" if self.model is None else "likelihood"
        sizes = {"length": self.length, "stored_symbols": stored, "query_symbols": asked}
        return {**sizes, "packed": self.form.packed, "ranking": ranking}


class DenseCodec(_Vectors):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        model = self.model
        self._metric = Metric.hamming() if model is None else Metric.of_model(model.joint, tilts_of(model))
        own = {name: settings[name] for name in DenseSettings._fields if name in settings}
        self.engine = DenseEngine(self._metric, DenseSettings(**own))

    def chunk_rows(self, table: VectorBatch) -> int:
        return max(1, _CHUNK_BYTES // self.form.width)

    def records(self, table: VectorBatch, first: int, end: int) -> Ragged:
        return self.engine.pack(table.dense(first, end, self.form.stored_symbols))

    def queries(self, table: VectorBatch, first: int, end: int) -> Sequence[Array]:
        return (table.dense(first, end, self.form.query_symbols),)

    def vectors(self, records: Ragged) -> Iterable[Array]:
        step = max(1, _UNPACKED_BYTES // self.length)
        for first in range(0, len(records), step):
            yield from map(np.copy, self.engine.packing.unpack(records.slice(first, first + step).data))

    def arrays(self, records: Ragged) -> dict[str, Array]:
        return {"vectors": self.engine.packing.unpack(records.data)}

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            return (self.engine.packing.unpack(records.take(rows).data),)

        by_bands = bands.work(self._metric, records, self.length, options, threshold)
        return by_bands or by_search.work(self.engine, records, ask, options, threshold, indexed=options.recall < 1)


class SparseCodec(_Vectors):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        model = require(self.model)
        self.engine = plain.build_engine(model.joint, tilts_of(model), self.length, settings["index_bytes"])

    def chunk_rows(self, table: VectorBatch) -> int:
        return max(1, _CHUNK_BYTES // (64 * table.row_size))

    def _vectors(self, table: VectorBatch, first: int, end: int, alphabet: int) -> layout.Vectors:
        entries = table.entries(first, end, alphabet)
        if (counts := np.diff(entries.offsets)).max() > limits.SPARSE_ENTRIES:
            raise InputError(
                f"row {first + counts.argmax()} has {counts.max():,} symbols that are not 0; "
                f"a sparse database takes {limits.SPARSE_ENTRIES:,}"
            )
        return plain.to_vectors(*entries)

    def records(self, table: VectorBatch, first: int, end: int) -> Ragged:
        return self.engine.pack(self._vectors(table, first, end, self.form.stored_symbols))

    def queries(self, table: VectorBatch, first: int, end: int) -> Sequence[Array]:
        return self._vectors(table, first, end, self.form.query_symbols)

    def vectors(self, records: Ragged) -> Iterable[SparseVector]:
        return (SparseVector(*layout.entries_of(record)) for record in records.tolist())

    def arrays(self, records: Ragged) -> dict[str, Array]:
        positions, symbols = zip(*map(layout.entries_of, records.tolist()), strict=True)
        counts = np.array(list(map(len, positions)), np.int64)
        return {"counts": counts, "indices": np.concatenate(positions), "data": np.concatenate(symbols)}

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            arrays = self.arrays(records.take(rows))
            queries = plain.to_vectors(offsets_of(arrays["counts"]), arrays["indices"], arrays["data"])
            queries.heads["after"] = after
            return queries

        return by_search.work(self.engine, records, ask, options, threshold)


_KINDS: dict[str, Callable[[Settings], VectorCodec]] = {
    "dense": DenseCodec,
    "sparse": SparseCodec,
    "float": FloatCodec,
    "tanimoto": TanimotoCodec,
}


def build_codec(settings: Settings) -> VectorCodec:
    return _KINDS[settings["kind"]](settings)


CODECS: dict[str, Callable[[Settings], Codec]] = dict.fromkeys(_KINDS, build_codec)

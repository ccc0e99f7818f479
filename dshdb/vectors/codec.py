"""The kinds of database of vectors. Each converts its callers' vectors to its index's records, and back."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import InputError
from dshdb.core.codec import Codec, Settings
from dshdb.core.results import EuclideanHit, HammingHit, Hit, MetricHit
from dshdb.index.dense.engine import DenseEngine, DenseSettings
from dshdb.index.engine import FIXED_POINT, FLOATING_POINT, Options
from dshdb.index.floats.engine import FloatEngine, draw_signs
from dshdb.index.joins import bands, work
from dshdb.index.joins.work import Work
from dshdb.index.sparse import layout
from dshdb.index.sparse.engine import SparseEngine, build_engine, to_vectors
from dshdb.index.tanimoto import TanimotoEngine
from dshdb.theory.model import Model, document_of, from_document, require, tilts_of
from dshdb.theory.noise import Metric
from dshdb.theory.weights import Weights
from dshdb.vectors import inputs
from dshdb.vectors.inputs import ANY_BYTE, CHUNK_BYTES, RANGES, FloatTable, SparseTable, SparseVector, VectorBatch

_UNPACKED_BYTES = 1 << 20


class Ranking(NamedTuple):
    """What a metric's scores mean."""

    hit_type: type[Hit]
    best_score: float
    score_at_zero: float  # a hit's distance is this less its score
    title: str


METRICS = {
    "cosine": Ranking(MetricHit, 1, 1, "cosine"),
    "dot": Ranking(MetricHit, math.inf, 1, "dot"),
    "euclidean": Ranking(EuclideanHit, 0, 0, "Euclidean"),
    "tanimoto": Ranking(MetricHit, 1, 1, "tanimoto"),
    "hamming": Ranking(HammingHit, 0, 0, "Hamming"),
}
_OTHER_NAMES = {"l2": "euclidean", "ip": "dot", "inner_product": "dot", "jaccard": "tanimoto"}


class VectorCodec(Codec):
    scores = FIXED_POINT
    model: Model | None = None
    precision: str | None = None  # of floats
    symbols = (2, 2)  # that rows and queries may have, as callers hold them

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.length: int = settings["length"]
        self.packed: bool = settings.get("packed", False)
        self.width = self.length // 8 if self.packed else self.length  # of a vector as callers hold it
        self.metric: str | None = None if settings["model"] else settings.get("metric", "hamming")
        self.hit_type = Hit if self.metric is None else METRICS[self.metric].hit_type

    @abstractmethod
    def describe_form(self) -> str:
        """Describe what no change of model alters."""

    @abstractmethod
    def take_rows(self, vectors: object) -> "FloatTable | SymbolTable":
        """Return a caller's vectors as a table. Their values are checked by `records`."""

    @abstractmethod
    def take_queries(self, vectors: object) -> "FloatTable | SymbolTable": ...

    @abstractmethod
    def records(self, table: Any, first: int, end: int) -> Ragged: ...

    @abstractmethod
    def unpack(self, records: Ragged) -> Array | SparseTable:
        """Return the vectors as callers hold them."""

    def vectors(self, records: Ragged) -> Iterable[Array | SparseVector]:
        step = max(1, _UNPACKED_BYTES // self.length)
        for first in range(0, len(records), step):
            table = np.asarray(self.unpack(records.slice(first, first + step)))
            yield from (vector.astype(np.float32 if self.precision else np.uint8) for vector in table)

    def vector(self, record: Array) -> Array | SparseVector:
        return next(iter(self.vectors(Ragged(record, None, len(record)))))

    @abstractmethod
    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        """Plan a join, whose links have a score in the format of `scores`."""

    def with_model(self, model: Model) -> "VectorCodec":
        raise InputError(f"this database ranks by the metric {self.metric!r}, and cannot have a model")


class FloatCodec(VectorCodec):
    engine: FloatEngine
    precision: str
    scores = FLOATING_POINT

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.precision = settings["precision"]
        twice = "second_cells" in settings
        self.engine = FloatEngine(settings["metric"], self.length, self.precision, settings["signs"], twice=twice)

    def for_rebuild(self) -> Self:
        return type(self)(self.settings | {"second_cells": True})

    def describe(self) -> dict[str, object]:
        return {"length": self.length, "precision": self.precision, "ranking": self.metric}

    def describe_form(self) -> str:
        return f"{self.precision} vectors of length {self.length} with the metric {self.metric}"

    def take_rows(self, vectors: object) -> FloatTable:
        return FloatTable(vectors, self.length, "the vectors", self.precision, self.metric == "cosine")

    def take_queries(self, vectors: object) -> FloatTable:
        return FloatTable(vectors, self.length, "the queries", "float32", self.metric == "cosine")

    def records(self, table: FloatTable, first: int, end: int) -> Ragged:
        table.require_length(self.length)
        return self.engine.pack(table.take(first, end))

    def unpack(self, records: Ragged) -> Array:
        return self.engine.unpack(records)

    def vector(self, record: Array) -> Array:
        return np.frombuffer(record, self.engine.dtype, self.length).astype(np.float32)

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            return (self.unpack(records.take(rows)).astype(np.float32),)

        return work.by_search(self.engine, records, ask, options, threshold, indexed=options.recall < 1)


class SymbolTable:
    """Rows or queries of symbols. A new model can change their alphabet, so the codec in force converts them."""

    __slots__ = ("batch", "chunk")

    def __init__(self, batch: VectorBatch, row_bytes: int) -> None:
        self.batch = batch
        self.chunk = CHUNK_BYTES // row_bytes or 1

    def __len__(self) -> int:
        return len(self.batch)

    def encode(self, codec: "SymbolCodec", first: int, end: int) -> Sequence[Array]:
        return codec.queries(self.batch, first, end)

    def list_vectors(self) -> Iterator[Array | SparseVector]:
        for row in range(len(self)):
            if isinstance(self.batch, SparseTable):
                yield SparseVector(*self.batch.entries(row, row + 1, ANY_BYTE)[1:])
            else:
                yield self.batch.dense(row, row + 1, ANY_BYTE)[0]

    def check(self, codec: "SymbolCodec", first: int, end: int) -> None:
        self.batch.entries(first, end, codec.symbols[1])


class SymbolCodec(VectorCodec):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.model = None if settings["model"] is None else from_document(settings["model"], Model)
        self.index_bytes: int | None = settings["index_bytes"]
        self.stored_symbols, self.query_symbols = (2, 2) if self.model is None else self.model.joint.shape
        self.symbols = (ANY_BYTE, ANY_BYTE) if self.packed else (self.stored_symbols, self.query_symbols)

    def describe(self) -> dict[str, object]:
        sizes = {"length": self.length, "stored_symbols": self.stored_symbols, "query_symbols": self.query_symbols}
        return {**sizes, "packed": self.packed, "ranking": "likelihood" if self.model else "Hamming distance"}

    def describe_form(self) -> str:
        kind = "packed" if self.packed else self.settings["kind"]
        return f"{kind} vectors of length {self.length} with {self.stored_symbols} symbols"

    def _take(self, vectors: object, what: str) -> SymbolTable:
        to_batch = inputs.to_packed_batch if self.packed else inputs.to_batch
        return SymbolTable(to_batch(vectors, self.width, what), self.width)

    def take_rows(self, vectors: object) -> SymbolTable:
        return self._take(vectors, "the vectors")

    def take_queries(self, vectors: object) -> SymbolTable:
        return self._take(vectors, "the queries")

    @abstractmethod
    def queries(self, batch: VectorBatch, first: int, end: int) -> Sequence[Array]: ...

    def _require_same_symbols(self, model: Model) -> None:
        if len(require(model).joint) != self.stored_symbols:
            raise InputError(
                f"the new model has {len(model.joint)} stored symbols, and the database has {self.stored_symbols}"
            )


class DenseCodec(SymbolCodec):
    engine: DenseEngine

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        model = self.model
        self._metric = Metric.hamming() if model is None else Metric.of_model(model.joint, tilts_of(model))
        self._own = DenseSettings(**{name: settings[name] for name in DenseSettings._fields if name in settings})
        self.engine = DenseEngine(self._metric, self._own)

    @staticmethod
    def new(model: Model | None, length: int, index_bytes: int | None, packed: bool) -> "DenseCodec":
        joint = Metric.hamming().joint if model is None else require(model).joint
        if packed and joint.shape != (2, 2):
            raise InputError("packed vectors are bits, and the model has {} by {} symbols".format(*joint.shape))
        settings = {"kind": "dense", "length": length, "model": model and document_of(model)}
        return DenseCodec(settings | DenseSettings.new(joint, length, index_bytes, packed)._asdict())

    def with_model(self, model: Model) -> "DenseCodec":
        self._require_same_symbols(model)
        changed = self.new(model, self.length, self.index_bytes, self.packed)
        return DenseCodec(changed.settings | {"shuffle": self._own.shuffle})

    def for_rebuild(self) -> Self:
        return (
            type(self)(self.settings | {"cells": True, "second_cells": True})
            if self._metric.joint.shape == (2, 2)
            else self
        )

    def records(self, table: SymbolTable, first: int, end: int) -> Ragged:
        return self.engine.pack(table.batch.dense(first, end, self.symbols[0]))

    def queries(self, batch: VectorBatch, first: int, end: int) -> Sequence[Array]:
        try:
            return (batch.dense(first, end, ANY_BYTE),)  # the kernel checks the alphabet
        except InputError:
            return (batch.dense(first, end, self.symbols[1]),)  # which raises too, and names the right one

    def unpack(self, records: Ragged) -> Array:
        return self.engine.packing.unpack(records.data)

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            return (self.unpack(records.take(rows)),)

        by_bands = bands.work(self._metric, records, self.length, options, threshold)
        return by_bands or work.by_search(self.engine, records, ask, options, threshold, indexed=options.recall < 1)


class SparseCodec(SymbolCodec):
    engine: SparseEngine

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        model = require(self.model)
        self.engine = build_engine(model.joint, tilts_of(model), self.length, self.index_bytes)

    @staticmethod
    def new(model: Model, length: int, index_bytes: int | None) -> "SparseCodec":
        if require(model).joint[0, 0] == 0 or abs(Weights.of(model.joint).base) * length > 1 << 28:
            raise InputError(
                "in a sparse database symbol 0 is the background, but this model has it rarely on both sides"
            )
        return SparseCodec(
            {"kind": "sparse", "length": length, "model": document_of(model), "index_bytes": index_bytes}
        )

    def with_model(self, model: Model) -> "SparseCodec":
        self._require_same_symbols(model)
        return self.new(model, self.length, self.index_bytes)

    def _take(self, vectors: object, what: str) -> SymbolTable:
        batch = inputs.to_batch(vectors, self.length, what)
        return SymbolTable(batch, 64 * batch.row_size)

    def _convert(self, batch: VectorBatch, first: int, end: int, alphabet: int) -> layout.Vectors:
        entries = batch.entries(first, end, alphabet)
        if (counts := np.diff(entries.offsets)).max() > limits.SPARSE_ENTRIES:
            raise InputError(
                f"row {first + counts.argmax()} has {counts.max():,} symbols that are not 0; "
                f"a sparse database takes {limits.SPARSE_ENTRIES:,}"
            )
        return to_vectors(*entries)

    def records(self, table: SymbolTable, first: int, end: int) -> Ragged:
        return self.engine.pack(self._convert(table.batch, first, end, self.stored_symbols))

    def queries(self, batch: VectorBatch, first: int, end: int) -> layout.Vectors:
        return self._convert(batch, first, end, self.query_symbols)

    def unpack(self, records: Ragged) -> SparseTable:
        positions, symbols = zip(*map(layout.entries_of, records.tolist()), strict=True)
        offsets = offsets_of(list(map(len, positions)))
        return SparseTable((offsets, np.concatenate(positions), np.concatenate(symbols)), self.length, "the vectors")

    def vectors(self, records: Ragged) -> Iterator[SparseVector]:
        return (SparseVector(*layout.entries_of(record)) for record in records.tolist())

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            table = self.unpack(records.take(rows))
            queries = to_vectors(table.offsets, table.positions, table.symbols)
            queries.heads["after"] = after
            return queries

        return work.by_search(self.engine, records, ask, options, threshold)


class TanimotoCodec(SymbolCodec):
    engine: TanimotoEngine
    scores = FLOATING_POINT

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.engine = TanimotoEngine(
            self.length, indexed=self.index_bytes is None or 8 * self.index_bytes >= self.length
        )

    def describe(self) -> dict[str, object]:
        return {"length": self.length, "packed": self.packed, "ranking": "tanimoto"}

    def describe_form(self) -> str:
        return f"{'packed' if self.packed else 'binary'} vectors of length {self.length} with the metric tanimoto"

    def records(self, table: SymbolTable, first: int, end: int) -> Ragged:
        return Ragged.of_table(self.queries(table.batch, first, end)[0])

    def queries(self, batch: VectorBatch, first: int, end: int) -> Sequence[Array]:
        given = batch.dense(first, end, self.symbols[0])
        return (self.engine.pack(given if self.packed else np.packbits(given, axis=1)),)

    def unpack(self, records: Ragged) -> Array:
        table = records.data.reshape(-1, records.width)
        return (table if self.packed else np.unpackbits(table, axis=1))[:, : self.width]

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            return (records.take(rows).data.view(np.int64).reshape(len(rows), -1),)

        return work.by_search(self.engine, records, ask, options, threshold)


CODECS: dict[str, Callable[[Settings], VectorCodec]] = {
    "dense": DenseCodec,
    "sparse": SparseCodec,
    "float": FloatCodec,
    "tanimoto": TanimotoCodec,
}


def new_codec(
    model: Model | None,
    length: int | None,
    sparse: bool,
    index_bytes: int | None,
    packed: bool = False,
    metric: str | None = None,
    precision: str | None = None,
) -> VectorCodec:
    """Check the arguments of `create`."""
    if metric not in (None, *METRICS):
        advice = f"; that is {known!r}" if (known := _OTHER_NAMES.get(str(metric).lower())) else ""
        raise InputError(f"metric must be one of {', '.join(METRICS)}, not {metric!r}{advice}")
    if metric is not None and (model is not None or sparse):
        raise InputError("a database with a metric has no model, and is not sparse")
    if index_bytes is not None:
        index_bytes = limits.check_int("index_bytes", index_bytes, 0, limits.INDEX_BYTES)
    longest = limits.DENSE_LENGTH if metric in (None, "hamming") else limits.METRIC_LENGTH
    length = limits.check_int("length", length, 1, limits.SPARSE_LENGTH if sparse else longest)
    settings = {"length": length, "model": None, "metric": metric}
    if metric in ("cosine", "dot", "euclidean"):
        if packed or index_bytes is not None:
            raise InputError(
                f"the metric {metric!r} is for floats, and packed and index_bytes are for bits and symbols"
            )
        if (precision := getattr(precision, "__name__", str(precision or "float32"))) not in RANGES:
            raise InputError(f'precision must be "float16" or "float32", not {precision!r}')
        own = {"kind": "float", "precision": precision, "signs": draw_signs(length), "second_cells": True}
        return FloatCodec(settings | own)
    if precision is not None:
        raise InputError('precision is for floats, which need a metric such as "cosine"')
    if sparse:
        if model is None or packed:
            raise InputError("a sparse database needs a model, and cannot be packed")
        return SparseCodec.new(model, length, index_bytes)
    if packed and length % 8:
        raise InputError(f"the length of packed codes counts bits, and must be a multiple of 8, not {length}")
    if metric == "tanimoto":
        return TanimotoCodec(settings | {"kind": "tanimoto", "packed": bool(packed), "index_bytes": index_bytes})
    return DenseCodec.new(model, length, index_bytes, bool(packed))

"""The codecs of databases that rank by a metric other than Hamming distance: floats, and fingerprints."""

from collections.abc import Iterable, Sequence

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import InputError
from dshdb.core.codec import Settings
from dshdb.index.engine import FLOATING_POINT, Options
from dshdb.index.floats import engine as float_engine
from dshdb.index.floats.engine import FloatEngine
from dshdb.index.joins import by_search
from dshdb.index.joins.work import Work
from dshdb.index.tanimoto.engine import TanimotoEngine
from dshdb.storage import features
from dshdb.vectors import floats
from dshdb.vectors.tables import VectorBatch, VectorSchema

METRICS = (*float_engine.METRICS, "tanimoto", "hamming")
_CHUNK_BYTES = 1 << 25


def new_settings(
    metric: str, length: int | None, precision: str | None, index_bytes: int | None, packed: bool
) -> Settings:
    length = limits.check_int("length", length, 1, limits.METRIC_LENGTH)
    settings = {"length": length, "model": None, "metric": metric}
    if metric == "tanimoto":
        return settings | {"kind": "tanimoto", "packed": bool(packed), "index_bytes": index_bytes}
    if packed or index_bytes is not None:
        raise InputError(f"the metric {metric!r} is for floats, and packed and index_bytes are for bits and symbols")
    if (precision := getattr(precision, "__name__", str(precision or "float32"))) not in floats.RANGES:
        raise InputError(f'precision must be "float16" or "float32", not {precision!r}')
    return settings | {"kind": "float", "precision": precision, "signs": float_engine.draw_signs(length)}


class FloatCodec:
    model = None
    scores = FLOATING_POINT
    required_features = (features.FLOATS,)

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.length: int = settings["length"]
        self.form = VectorSchema(self.length, False, 0, 0, settings["precision"], settings["metric"] == "cosine")
        self.engine = FloatEngine(settings["metric"], self.length, settings["precision"], settings["signs"])

    def describe(self) -> dict[str, object]:
        return {"length": self.length, "precision": self.form.precision, "ranking": self.settings["metric"]}

    def chunk_rows(self, table: VectorBatch) -> int:
        return max(1, _CHUNK_BYTES // table.row_size)

    def records(self, table: VectorBatch, first: int, end: int) -> Ragged:
        return self.engine.pack(table.dense(first, end, 0))

    def queries(self, table: VectorBatch, first: int, end: int) -> Sequence[Array]:
        return (table.dense(first, end, 0),)

    def vectors(self, records: Ragged) -> Iterable[Array]:
        return (vector.astype(np.float32) for vector in self.engine.unpack(records))

    def arrays(self, records: Ragged) -> dict[str, Array]:
        return {"vectors": self.engine.unpack(records)}

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            return (self.engine.unpack(records.take(rows)).astype(np.float32),)

        return by_search.work(self.engine, records, ask, options, threshold, indexed=options.recall < 1)


class TanimotoCodec:
    model = None
    scores = FLOATING_POINT
    required_features = (features.TANIMOTO,)

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.length: int = settings["length"]
        symbols = 256 if settings["packed"] else 2
        self.form = VectorSchema(self.length, settings["packed"], symbols, symbols)
        budget = settings["index_bytes"]
        self.engine = TanimotoEngine(self.length, indexed=budget is None or 8 * budget >= self.length)

    def describe(self) -> dict[str, object]:
        return {"length": self.length, "packed": self.form.packed, "ranking": "tanimoto"}

    def chunk_rows(self, table: VectorBatch) -> int:
        return max(1, _CHUNK_BYTES // self.form.width)

    def records(self, table: VectorBatch, first: int, end: int) -> Ragged:
        return Ragged.of_table(self.queries(table, first, end)[0])

    def queries(self, table: VectorBatch, first: int, end: int) -> Sequence[Array]:
        given = table.dense(first, end, self.form.stored_symbols)
        return (self.engine.pack(given if self.form.packed else np.packbits(given, axis=1)),)

    def vectors(self, records: Ragged) -> Iterable[Array]:
        return map(np.copy, self.arrays(records)["vectors"])

    def arrays(self, records: Ragged) -> dict[str, Array]:
        table = records.data.reshape(-1, records.width)
        return {"vectors": (table if self.form.packed else np.unpackbits(table, axis=1))[:, : self.form.width]}

    def join(self, records: Ragged, options: Options, threshold: int) -> Work:
        def ask(rows: Array, after: Array) -> Sequence[Array]:
            return (records.take(rows).data.view(np.int64).reshape(len(rows), -1),)

        return by_search.work(self.engine, records, ask, options, threshold)

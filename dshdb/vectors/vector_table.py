"""One folder of vectors."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from dshdb.base import forks
from dshdb.base import metadata as metadata_bytes
from dshdb.base.arrays import Ragged
from dshdb.core import maintenance
from dshdb.core.join import JoinInput
from dshdb.core.options import SearchOptions
from dshdb.core.results import Hit
from dshdb.core.search import Queries, SearchRequest
from dshdb.core.table import Kinds, Table
from dshdb.index.engine import Options
from dshdb.index.joins.work import Links, Work
from dshdb.jit import kernels
from dshdb.storage import ids as id_bytes
from dshdb.storage.rows import Batch
from dshdb.theory.model import Model
from dshdb.vectors.codec import CODECS, METRICS, SymbolTable, VectorCodec
from dshdb.vectors.floats import FloatTable
from dshdb.vectors.options import VectorOptions
from dshdb.vectors.rows import FileImport, MetadataRows, NewRows, Row

_COLUMNS = "columns"  # the name of a note


class VectorJoin(NamedTuple):
    codec: VectorCodec
    options: Options
    min_score: float

    def _add_distances(self, links: Links) -> Links:
        scores = self.codec.scores.decode(links.values[0])
        if self.codec.metric is None:
            return links._replace(values=(scores,))
        distances = METRICS[self.codec.metric].score_at_zero - scores
        return links._replace(
            values=(scores, distances.astype(np.int64) if self.codec.metric == "hamming" else distances)
        )

    def work(self, chosen_rows: JoinInput) -> Work:
        threshold = self.codec.scores.encode(self.min_score)
        return self.codec.join(chosen_rows.rows.records, self.options, threshold).then(self._add_distances)


class VectorTable(Table[VectorCodec, Hit, Row]):
    KINDS: ClassVar[Kinds] = CODECS
    OTHER_KIND = "is a spectral library; open it with dshdb.spectra.Library.open"

    @forks.cached_property
    def _first_codec(self) -> VectorCodec:
        """The codec at opening. No change of model alters its length, or whether it is sparse or packed."""
        return self.codec()

    def take_queries(self, given: Any, options: VectorOptions) -> Queries:
        """Shards get queries that their caller has taken."""
        return given if isinstance(given, (FloatTable, SymbolTable)) else self._first_codec.take_queries(given)

    def decode_rows(self, codec: VectorCodec, batch: Batch) -> Iterable[Row]:
        described = map(metadata_bytes.decode, batch.metadata.tolist())
        return map(Row, id_bytes.decode(batch.ids), codec.vectors(batch.records), described)

    def to_request(self, options: SearchOptions) -> SearchRequest:
        asked = cast(VectorOptions, options)
        request = asked.unfiltered if asked.where is None and asked.ids is None else asked.to_request(False)
        if request.min_score == -math.inf:
            return request
        return request._replace(min_score=asked.convert_threshold(self.codec().metric))

    def warm_up(self) -> None:
        kernels.load_all(type(self.codec().engine).__module__.removesuffix(".engine"))
        kernels.load_all("dshdb.index.engine")
        reader, snapshot = self.read()
        with reader:
            while self.prepare(reader, snapshot, VectorOptions().unfiltered).unchecked:
                pass

    def put(self, ids: Ragged, encode: Callable[[VectorCodec], Iterable[Batch]], *, replace: bool) -> None:
        with self.change() as transaction:
            transaction.reserve_ids(ids, replace=replace)
            for batch in encode(self.codec()):
                transaction.append(batch)

    def put_rows(
        self, ids: object, vectors: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None:
        rows = NewRows(self._first_codec, ids, vectors, metadata, origin)
        self.put(rows.ids, rows.encode, replace=replace)

    def add_files(self, job: FileImport) -> int:
        from dshdb.vectors.files import readers

        file, array, encoding, origin, replace = job
        first_free = functools.cache(lambda: int(max(self.ids(), default=-1)) + 1)
        count = 0
        with self.savepoint():
            files = readers.VectorFiles(
                file, readers.read_options(self._first_codec, array, encoding, self.read_column_names())
            )
            for part in files.parts(self.read_id_type(), first_free, replace=replace):
                with readers.naming(part):
                    self.put_rows(part.ids, part.chunk.vectors, part.chunk.metadata, origin, replace=replace)
                count += part.chunk.size
            self.name_columns(files.columns)
        return count

    def read_column_names(self) -> list[str] | None:
        """Return the header of the first table with one that was added."""
        return cast("list[str] | None", self.read_note(_COLUMNS))

    def name_columns(self, names: list[str] | None) -> None:
        if names and not self.read_column_names():
            self.write_note(_COLUMNS, names, lasting=False)

    def set_model(self, model: Model) -> None:
        with self.maintain("set_model") as (writer, codec):
            maintenance.compact(writer, codec.with_model(model), rebuild=True)

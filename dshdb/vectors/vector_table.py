"""One folder of vectors."""

import functools
import math
from collections.abc import Iterable
from itertools import chain
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from dshdb.base import forks, progress
from dshdb.base import metadata as metadata_bytes
from dshdb.base.errors import InputError
from dshdb.core import maintenance
from dshdb.core.codec import Settings
from dshdb.core.join import JoinInput
from dshdb.core.options import SearchOptions
from dshdb.core.results import EuclideanHit, HammingHit, Hit, Hits, MetricHit
from dshdb.core.search import SearchRequest
from dshdb.core.table import Kinds, Queries, Table
from dshdb.index.engine import COUNT, Options
from dshdb.index.joins.work import Links, Work
from dshdb.jit import kernels
from dshdb.storage import ids as id_bytes
from dshdb.storage.rows import Batch, no_metadata
from dshdb.theory.model import Model
from dshdb.vectors import codec as codecs
from dshdb.vectors import rows as given_rows
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.options import VectorOptions
from dshdb.vectors.rows import FileImport, MetadataRows, Row

_COLUMNS = "columns"  # the name of a note
_METADATA_ROWS = 4096  # encoded at a time
_PLAIN_TYPES: dict[str, np.dtype[Any]] = {
    "dense": np.dtype(np.uint8),
    "float": np.dtype(np.float32),
}  # of queries that a kernel takes as they are


_HIT_TYPES: dict[str | None, type[Hit]] = {None: Hit, "hamming": HammingHit, "euclidean": EuclideanHit}


class VectorJoin(NamedTuple):
    settings: Settings
    options: Options
    min_score: float

    def work(self, chosen_rows: JoinInput) -> Work:
        codec, metric = codecs.build_codec(self.settings), codecs.get_metric(self.settings)

        def report(links: Links) -> Links:
            scores = codec.scores.decode_all(links.values[0])
            if metric == "hamming":
                return links._replace(values=(scores, -scores.astype(np.int64)))
            return links._replace(values=(scores, (metric != "euclidean") - scores) if metric else (scores,))

        return codec.join(chosen_rows.rows.records, self.options, codec.scores.encode(self.min_score)).then(report)


class VectorTable(Table[VectorCodec, Hit, Row]):
    KINDS: ClassVar[Kinds] = codecs.CODECS
    OTHER_KIND = "is a spectral library; open it with dshdb.spectra.Library.open"

    @forks.cached_property
    def _first_codec(self) -> VectorCodec:
        """The codec at opening. No change of model alters its length, or whether it is sparse or packed."""
        return self.codec()

    def choose_hit_type(self, codec: VectorCodec) -> type[Hit]:
        return _HIT_TYPES.get(codecs.get_metric(codec.settings), MetricHit)

    def choose_rebuild_codec(self, codec: VectorCodec) -> VectorCodec:
        return self.new_codec(codecs.for_rebuild(codec))

    def take_queries(self, given: Any, options: VectorOptions) -> Queries[VectorCodec]:
        table = self._first_codec.form.queries(given)
        chunk = self._first_codec.chunk_rows(table)
        return Queries(len(table), chunk, lambda codec, first, end: codec.queries(table, first, end))

    @forks.cached_property
    def _plain_shape(self) -> tuple[int]:
        return (self._first_codec.form.width,)

    @forks.cached_property
    def _plain_type(self) -> np.dtype[Any] | None:
        return _PLAIN_TYPES.get(self._first_codec.settings["kind"])

    def decode_rows(self, codec: VectorCodec, batch: Batch) -> Iterable[Row]:
        described = map(metadata_bytes.decode, batch.metadata.tolist())
        return map(Row, id_bytes.decode(batch.ids), codec.vectors(batch.records), described)

    def to_request(self, options: SearchOptions) -> SearchRequest:
        asked = cast(VectorOptions, options)
        request = asked.unfiltered if asked.where is None and asked.ids is None else asked.to_request(False)
        if request.min_score == -math.inf:
            return request
        metric = codecs.get_metric(self.codec().settings)
        return request._replace(min_score=asked.convert_threshold(metric))

    def search(self, query: Any, options: SearchOptions) -> Hits[Hit]:
        # The kernel checks the values itself, so a plain array can skip checks that cost as much as the search.
        if type(query) is np.ndarray and query.dtype is self._plain_type and query.shape == self._plain_shape:
            asked = self.to_request(options)
            reader, snapshot = self.read()
            with reader:
                search = self.prepare(reader, snapshot, asked)
                found, needed = search.one((np.ascontiguousarray(query)[None],), search.k)
                if found[COUNT] >= 0:
                    return search.hits(reader, found, needed)
        return super().search(query, options)

    def warm_up(self) -> None:
        kernels.load_all(type(self.codec().engine).__module__.removesuffix(".engine"))
        reader, snapshot = self.read()
        with reader:
            while self.prepare(reader, snapshot, VectorOptions().unfiltered).unchecked:
                pass

    def put(self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool) -> None:
        if (source := given_rows.as_source(ids, given, metadata, self._first_codec.form)) is None:
            return self._put_rows(ids, given, metadata, origin, replace=replace)
        with self.savepoint():
            for some in given_rows.chunks(source, self._first_codec.form):
                self._put_rows(*some, origin, replace=replace)

    def _put_rows(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None:
        names = id_bytes.in_order(ids)
        described = given_rows.metadata_rows(metadata, len(names), origin)
        table = self._first_codec.form.table(given, "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        with self.change() as transaction:
            codec = self.codec()
            transaction.reserve_ids(names, replace=replace)
            step = codec.chunk_rows(table) if described is None else min(codec.chunk_rows(table), _METADATA_ROWS)
            for first in range(0, len(names), step):
                end = min(first + step, len(names))
                rows = () if described is None else described[first:end]
                packed = metadata_bytes.encode(rows) if rows else no_metadata(end - first)
                batch = Batch(names.slice(first, end), codec.records(table, first, end), packed)
                transaction.append(batch, set(chain.from_iterable(filter(None, rows))))
                if len(names) > step:
                    progress.report("packing vectors", end, len(names))

    def add_files(self, job: FileImport) -> int:
        from dshdb.vectors.files import readers

        file, array, encoding, origin, replace = job
        first_free = functools.cache(lambda: int(max(self.ids(), default=-1)) + 1)
        count = 0
        with self.savepoint():
            files = readers.VectorFiles(
                file, readers.read_options(self._first_codec.form, array, encoding, self.read_column_names())
            )
            for part in files.parts(self.read_id_type(), first_free, replace=replace):
                with readers.naming(part):
                    self._put_rows(part.ids, part.chunk.vectors, part.chunk.metadata, origin, replace=replace)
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
            maintenance.compact(writer, self.new_codec(codecs.with_model(codec.settings, model)), rebuild=True)

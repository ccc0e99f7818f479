"""One folder of vectors, and the options of its searches."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Self, TypedDict, cast

import numpy as np

from dshdb.base import forks, limits
from dshdb.base import metadata as metadata_bytes
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.errors import InputError
from dshdb.core import filters, scan, text
from dshdb.core.backend import Ids
from dshdb.core.filters import Among, Where
from dshdb.core.join import JoinInput
from dshdb.core.options import RecallKeywords, SearchOptions
from dshdb.core.results import Grouper, Hit, HitTable, merge_hits
from dshdb.core.scan import Selection
from dshdb.core.search import Queries, SearchRequest
from dshdb.core.table import Kinds, Table
from dshdb.index.engine import Options
from dshdb.index.joins.work import Links, Work
from dshdb.index.text.engine import WordQuery
from dshdb.jit import kernels
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Snapshot
from dshdb.theory.model import Model
from dshdb.vectors import refining
from dshdb.vectors.codec import CODECS, METRICS, SymbolTable, VectorCodec
from dshdb.vectors.inputs import FloatTable
from dshdb.vectors.rows import FileImport, MetadataRows, NewRows, Row

_NOT_FOR_DISTANCES = "max_distance is for a database without a model, and takes the place of min_score"


class VectorPairing(RecallKeywords, total=False):
    max_distance: float | None


class VectorSearch(TypedDict, total=False):
    min_score: float | None
    max_distance: float | None
    where: Where | list[Where | None] | None
    ids: Ids | None
    offset: int
    one_per: str | None
    vectors: bool
    recall: float
    epsilon: float
    threads: int | None


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorOptions(SearchOptions):
    max_distance: float | None = None  # the threshold of a database without a model
    ids: Ids | None = None  # search only among these; those that do not exist are passed over
    offset: int = 0  # hits that earlier pages had
    one_per: str | None = None  # a field; only the best hit with each of its values is given
    vectors: bool = False  # whether hits bring theirs

    SELECTING: ClassVar[frozenset[str]] = frozenset({"where", "ids"})

    def to_sendable(self) -> Self:
        return self if self.ids is None else replace(self, ids=id_bytes.decode(id_bytes.encode(self.ids)))

    @property
    def is_plain(self) -> bool:
        """Whether the kernel's hits are all that is asked for, with one filter for all queries."""
        return not (self.offset or self.vectors) and self.one_per is None and not isinstance(self.where, list)

    def get_required_fields(self) -> list[str]:
        return [] if self.one_per is None else [self.one_per]

    def get_grouper(self) -> Grouper | None:
        return None if self.one_per is None else functools.partial(refining.label_hits, self.one_per)

    def build_request(self) -> SearchRequest:
        request = super().build_request()
        if limits.check_int("offset", self.offset, 0, limits.K - (request.k or 0)) and request.k is None:
            raise InputError("offset needs k, the size of a page, beside a threshold")
        if not isinstance(self.one_per, str | None):
            raise InputError(f"one_per must name a field, not {self.one_per!r}")
        return request._replace(needed=filters.parse(dict.fromkeys(self.get_required_fields())))

    def get_least_score(self) -> float | None:
        if self.max_distance is None:
            return self.min_score
        if self.min_score is not None:
            raise InputError(_NOT_FOR_DISTANCES)
        return -limits.check_float("max_distance", self.max_distance)

    def convert_threshold(self, metric: str | None) -> float:
        """Return the least score that these options ask for under a metric, or with a model if that is None."""
        least = self.unfiltered.min_score
        if metric is None:
            if self.max_distance is not None:
                raise InputError(_NOT_FOR_DISTANCES)
            return least
        _, best_score, score_at_zero, title = METRICS[metric]
        if self.max_distance is None:
            if least > best_score == 0:
                raise InputError(
                    f"no row can score {least:g}, since a score here is minus the {title} distance; give "
                    "max_distance (--max-distance)"
                )
            if least > best_score:
                raise InputError(f"no row can score {least:g}, since a {title} score is at most {best_score}")
            return least
        if metric == "hamming":
            limits.check_int("max_distance", int(-least) if least.is_integer() else -least, 0, limits.DENSE_LENGTH)
        elif score_at_zero + least > best_score:
            raise InputError(f"max_distance must be at least 0, not {self.max_distance!r}")
        # A hit's own distance must pass as a threshold, though 1 - (1 - score) may round to more than the score.
        margin = math.ulp(least) / 2 if score_at_zero and math.isfinite(least) else 0
        return score_at_zero + least - margin

    def to_request(self, numbers_in_text: bool) -> SearchRequest:
        request = super().to_request(numbers_in_text)
        if self.ids is None:
            return request
        return request._replace(variants=((*request.variants[0], Among.of(id_bytes.encode(self.ids))),))


_COLUMNS = "columns"  # the name of a note


@dataclass(frozen=True)
class KeywordQueries:
    words: list[WordQuery]
    statistics: Sequence[Array]  # for each, of all shards

    @property
    def chunk(self) -> int:
        return 1

    def __len__(self) -> int:
        return len(self.words)

    def encode(self, codec: object, first: int, end: int) -> Sequence[Array]:
        return self.words[first].encode(self.statistics[first])

    def check(self, codec: object, first: int, end: int) -> None:
        """Any text is a query."""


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
    def _query_codec(self) -> VectorCodec:
        """The codec that queries were last taken for. Only `restore` can alter its form, and then only the length."""
        return self.codec()

    def take_queries(self, given: Any, options: VectorOptions) -> Queries:
        """Shards get queries that their caller has taken."""
        if isinstance(given, (FloatTable, SymbolTable)):
            return given
        try:
            return self._query_codec.take_queries(given)
        except InputError as error:
            if isinstance(given, str) and self.read_note(text.NOTE):
                raise InputError(f"{error}; to search for words, pass them as text=") from None
            if (codec := self.codec()).length == self._query_codec.length:
                raise
        vars(self)["_query_codec"] = codec
        return codec.take_queries(given)

    def decode_rows(self, codec: VectorCodec, batch: Batch) -> Iterable[Row]:
        described = map(metadata_bytes.decode, batch.metadata.tolist())
        return map(Row, id_bytes.decode(batch.ids), codec.vectors(batch.records), described)

    def decode_row(self, codec: VectorCodec, id: Id, record: Array, packed: bytes) -> Row:
        return Row(id, codec.vector(record), metadata_bytes.decode(packed))

    def to_request(self, options: SearchOptions) -> SearchRequest:
        asked = cast(VectorOptions, options)
        request = asked.unfiltered if asked.where is None and asked.ids is None else asked.to_request(False)
        if request.min_score == -math.inf:
            return request
        return request._replace(min_score=asked.convert_threshold(self.codec().metric))

    def _search_one(
        self, reader: Reader, snapshot: Snapshot, queries: Queries, number: int, options: VectorOptions
    ) -> HitTable[Hit]:
        if isinstance(queries, KeywordQueries):
            request = options.to_request(False)._replace(text_field=self._read_text_field(reader, snapshot))
        else:
            request = self.to_request(options)

        def search(k: int | None) -> HitTable[Hit]:
            return self.prepare(reader, snapshot, request if k == request.k else request._replace(k=k)).one(
                reader, queries, number
            )

        if grouper := options.get_grouper():
            if request.k:
                return refining.find_groups(search, request.k, grouper)
            return merge_hits([search(None)], None, grouper)
        return search(request.k)

    def find_hits(self, reader: Reader, snapshot: Snapshot, queries: Queries, options: SearchOptions) -> HitTable[Hit]:
        asked = cast(VectorOptions, options)
        wheres = asked.where if isinstance(asked.where, list) else None
        if wheres is not None and len(wheres) != len(queries):
            raise InputError(f"where has {len(wheres):,} filters for {len(queries):,} queries")
        if not len(queries):
            found = super().find_hits(reader, snapshot, queries, asked if wheres is None else asked.select(where=None))
        elif len(queries) > 1 and wheres is None and asked.one_per is None and not isinstance(queries, KeywordQueries):
            found = super().find_hits(reader, snapshot, queries, asked)
        else:
            asked = asked.to_sendable() if len(queries) > 1 else asked
            each = [asked] * len(queries) if wheres is None else [asked.select(where=one) for one in wheres]
            parts = [self._search_one(reader, snapshot, queries, number, own) for number, own in enumerate(each)]
            found = (
                parts[0]
                if len(parts) == 1
                else HitTable.join(parts, offsets_of([len(part.ids) for part in parts]).tolist())
            )
        if not asked.vectors:
            return found
        codec, wanted = self.read_codec(reader), Selection(id_bytes.encode(found.ids), ())
        rows = (codec.vectors(batch.records) for batch in scan.batches(reader, snapshot, wanted))
        return refining.attach_vectors(found, list(chain.from_iterable(rows)))

    def _read_text_field(self, reader: Reader, snapshot: Snapshot) -> str:
        if (field := snapshot.notes(reader).get(text.NOTE)) is None:
            raise InputError("no field is indexed for a search by text; index_text (dshdb index-text) names one")
        return str(field)

    def _count_words(self, reader: Reader, snapshot: Snapshot, words: list[WordQuery]) -> list[Array]:
        whole = SearchRequest(1, Options(), ((),), text_field=self._read_text_field(reader, snapshot))
        return [query.collect_statistics(self.prepare(reader, snapshot, whole).searcher) for query in words]

    def count_words(self, words: list[WordQuery]) -> list[Array]:
        reader, snapshot = self.read()
        with reader:
            return self._count_words(reader, snapshot, words)

    def search_sides(
        self, vectors: object, words: list[WordQuery], statistics: Sequence[Array] | None, options: VectorOptions
    ) -> list[HitTable[Hit]]:
        """Search one snapshot by the vectors, if there are any, and then by the words."""
        sides = [] if vectors is None else [self.take_queries(vectors, options)]
        if sides and len(sides[0]) != len(words):
            raise InputError(f"there are {len(sides[0]):,} vectors and {len(words):,} texts")
        reader, snapshot = self.read()
        with reader:
            sides.append(KeywordQueries(words, statistics or self._count_words(reader, snapshot, words)))
            return [self.find_hits(reader, snapshot, side, options) for side in sides]

    def index_text(self, field: str) -> None:
        self.require_no_transaction("index_text")
        with self.store.writing() as writer:
            text.index_field(writer, field)

    def warm_up(self) -> None:
        kernels.load_all(type(self.codec().engine).__module__.removesuffix(".engine"))
        for module in ("index.engine", "index.bitsets", "storage", *["index.text"] * bool(self.read_note(text.NOTE))):
            kernels.load_all(f"dshdb.{module}")
        reader, snapshot = self.read()
        with reader:
            while self.prepare(reader, snapshot, VectorOptions().unfiltered).unchecked:
                pass
            if text.NOTE in snapshot.notes(reader):
                self._count_words(reader, snapshot, [WordQuery([], [])])

    def put(self, ids: Ragged, encode: Callable[[VectorCodec], Iterable[Batch]], *, replace: bool) -> None:
        with self.change("upsert" if replace else "add") as transaction:
            transaction.reserve_ids(ids, replace=replace)
            for batch in encode(cast(VectorCodec, transaction.codec)):
                transaction.append(batch)

    def put_rows(
        self, ids: object, vectors: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None:
        rows = NewRows(self.codec(), ids, vectors, metadata, origin)
        self.put(rows.ids, rows.encode, replace=replace)

    def add_files(self, job: FileImport) -> int:
        from dshdb.vectors.files import readers

        file, array, encoding, origin, replace = job
        first_free = functools.cache(lambda: int(max(self.ids(), default=-1)) + 1)
        count = 0
        with self.savepoint():
            files = readers.VectorFiles(
                file, readers.read_options(self.codec(), array, encoding, self.read_column_names())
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
            self.write_note(_COLUMNS, names)

    def set_model(self, model: Model) -> None:
        self.rewrite("set_model", lambda codec: codec.with_model(model))

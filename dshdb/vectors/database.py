"""The public methods of a database of vectors."""

import dataclasses
import hashlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.core import join
from dshdb.core import table as tables
from dshdb.core.backend import Ids
from dshdb.core.collection import Collection, get_backend
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import Where
from dshdb.core.history import At
from dshdb.core.join import BaseClusters, JoinInput, Links, Pairs, Projection, name_links
from dshdb.core.results import Hit, Hits, HitTable, Results, merge_hits, require_one_query
from dshdb.core.table import TIMEOUT
from dshdb.core.text import NOTE as TEXT_NOTE
from dshdb.core.text import check_field
from dshdb.index.text.engine import WordQuery
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.theory.model import Model
from dshdb.vectors import codec as codecs
from dshdb.vectors import refining
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.inputs import VectorLike
from dshdb.vectors.rows import FileImport, MetadataRows, Row, convert
from dshdb.vectors.table import VectorJoin, VectorOptions, VectorPairing, VectorSearch, VectorTable

RunJoin = Callable[[JoinInput], Iterable[Links]]


def _find_leaders(chosen_rows: JoinInput, run_join: RunJoin) -> Array:
    """Only the first and the last copy of a vector are joined, since the pairs among all would grow as their square.
    The copies between them go where both go."""
    seen: dict[bytes, int] = {}
    rows = np.arange(chosen_rows.size)
    digests = (hashlib.blake2b(chosen_rows.rows.records[row], digest_size=16).digest() for row in rows.tolist())
    firsts = np.fromiter(map(seen.setdefault, digests, rows.tolist()), np.int64, len(rows))
    lasts = np.zeros(len(rows), np.int64)
    lasts[firsts] = rows
    joined = np.flatnonzero((firsts == rows) | (lasts[firsts] == rows))
    if len(joined) == len(rows):
        return join.connect(len(rows), run_join(chosen_rows))
    leaders = rows.copy()
    some = JoinInput(chosen_rows.rows.take(joined), chosen_rows.tags[:, joined])
    representatives, _, numbers, _ = join.group_by_leader(join.connect(len(joined), run_join(some)))
    leaders[joined] = joined[representatives[numbers]]
    return np.where(leaders[firsts] == leaders[lasts[firsts]], leaders[firsts], leaders)


def _to_words(text: object) -> WordQuery:
    if not isinstance(text, str):
        raise InputError(f"text must be a string, not {type(text).__name__}")
    return WordQuery.of(text)


class VectorClusters(BaseClusters[Id]):
    """The number of each row's cluster, by its id. Clusters count from 0, in the order of their first ids."""

    def __init__(self, codec: VectorCodec, chosen_rows: JoinInput, run_join: RunJoin) -> None:
        super().__init__(chosen_rows, _find_leaders(chosen_rows, run_join))
        self._codec = codec

    def representatives(self) -> list[Row]:
        """Return for each cluster the member with the smallest id. It gains the fields `cluster` and `cluster_size`."""
        vectors = self._codec.vectors(self._rows.records.take(self._chosen)) if len(self) else ()
        found = []
        for number, (row, vector) in enumerate(zip(self._chosen.tolist(), vectors, strict=True)):
            described = metadata.decode(self._rows.metadata[row])
            found.append(
                Row(self._ids[row], vector, described | {"cluster": number, "cluster_size": self._sizes[number]})
            )
        return found


class BaseDatabase(Collection[VectorTable, Row]):
    """What one folder of vectors and shards have in common. They differ in how rows reach them."""

    @abstractmethod
    def _put_rows(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None: ...

    @abstractmethod
    def _copy(self, source: VectorCodec, batches: Iterable[Batch], origin: str | None, *, replace: bool) -> None: ...

    @abstractmethod
    def _add_files(self, job: FileImport) -> int: ...

    def _read_codec(self) -> VectorCodec:
        return self._backend.map_alike(VectorTable.codec)[0]

    def _stream_batches(self, where: Where | None) -> Iterator[Batch]:
        where = self._backend.check_filter(where)
        return self._backend.iterate(lambda table: table.stream(table.select(None, where))[1])

    def _put(self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool) -> None:
        if given is not None:
            return self._put_rows(ids, given, metadata, origin, replace=replace)
        if not isinstance(ids, BaseDatabase) or metadata is not None:
            raise InputError("ids and their vectors are needed, or else another database of vectors alone")
        if ids.length != self.length:
            raise InputError(
                f"the source has vectors of length {ids.length}, and this database of length {self.length}"
            )
        self._copy(ids._read_codec(), ids._stream_batches(None), origin, replace=replace)

    @property
    def model(self) -> Model | None:
        """The model that scores the rows, or None if they rank by a `metric`."""
        return self._read_codec().model

    @property
    def metric(self) -> str | None:
        """One of "cosine", "dot", "euclidean", "tanimoto" and "hamming", or None if a `model` scores the rows."""
        return self._read_codec().metric

    @property
    def length(self) -> int:
        """The length of the vectors. For packed codes, it counts bits."""
        return self._backend.on_first(lambda table: table.codec().length)

    def add(
        self,
        ids: "Ids | BaseDatabase",
        vectors: VectorLike | None = None,
        metadata: MetadataRows = None,
        *,
        origin: str | None = None,
    ) -> None:
        """Add rows, all or none. `ids` may also be another database, whose rows are then copied.

        An id that exists is an error, unless shards repeat an `add` that failed. `origin` becomes a field of each row.
        """
        self._put(ids, vectors, metadata, origin, replace=False)

    def upsert(
        self,
        ids: "Ids | BaseDatabase",
        vectors: VectorLike | None = None,
        metadata: MetadataRows = None,
        *,
        origin: str | None = None,
    ) -> None:
        """Add rows as `add` does, but replace a row whose id exists, with its metadata."""
        self._put(ids, vectors, metadata, origin, replace=True)

    def add_file(
        self,
        file: PathLike | Iterable[PathLike],
        *,
        replace: bool = False,
        array: str | None = None,
        encoding: str | None = None,
        origin: str | None = None,
    ) -> int:
        """Add the rows of exports, or of other files of vectors, all or none. Returns how many.

        `array` picks one of several arrays or columns of vectors, and `encoding` is that of text. Rows without ids are
        numbered on from the largest integer id.
        """
        return self._add_files(FileImport(file, array, encoding, origin, replace))

    def search(
        self,
        query: VectorLike | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        **options: Unpack[VectorSearch],
    ) -> Hits[Hit]:
        """Return the `k` best rows for the query, best first and then by id.

        Without `k`: every row that reaches `min_score` or lies within `max_distance`, or 10 rows if neither is given.
        Scores are exact. The share `recall` of the true best rows is found, and 1 is an exact search. `where` filters
        on metadata, and `ids` on ids, before the best are chosen.

        `text` searches the indexed field for its words, by BM25. With a query too, both rankings are fused.

        `offset` skips the hits of earlier pages; pages of one `k` never repeat a hit while the rows stay the same.
        `one_per` keeps the best hit for each value of a field. With `vectors`, each hit has its `vector`.

        A score is the cosine, the dot product or the Tanimoto coefficient, or minus the Euclidean or Hamming distance.
        With a model it is a log-likelihood ratio, and `recall` counts only rows that reach the match floor. `epsilon`
        allows for data whose probabilities differ from the model's by up to a factor 1 + epsilon.
        """
        if (asked := VectorOptions.parse(k, options)).is_plain and text is None and query is not None:
            return self._backend.search(query, asked)
        found = self._find(query, None if text is None else [text], asked)
        require_one_query(len(found.bounds) - 1)
        return Hits(found.to_hits())

    def search_many(
        self,
        queries: VectorLike | None = None,
        k: int | None = None,
        *,
        text: Iterable[str] | None = None,
        **options: Unpack[VectorSearch],
    ) -> Results[Hit]:
        """Search for each query as `search` does, on one snapshot. `threads` defaults to the number of cores.

        `where` is one filter, or a list with one for each query. `text` has one for each.
        """
        if isinstance(text, str):
            raise InputError("search_many takes a list of texts, with one for each query")
        return Results(self._find(queries, text, VectorOptions.parse(k, options)))

    def _find(self, queries: VectorLike | None, texts: Iterable[str] | None, asked: VectorOptions) -> HitTable[Hit]:
        if texts is None and queries is None:
            raise InputError("a search needs a query, or text")
        search: Callable[[VectorOptions], HitTable[Hit]] = partial(self._backend.search_many, queries)
        if texts is not None:
            search = partial(self._search_words, queries, list(map(_to_words, texts)))
        if not asked.offset:
            return search(asked)
        first = dataclasses.replace(asked.to_sendable(), offset=0)
        k, grouper = asked.unfiltered.k or 1, asked.get_grouper()
        return refining.find_page(lambda room: search(dataclasses.replace(first, k=room)), k, asked.offset, grouper)

    def _share_statistics(self, words: list[WordQuery]) -> list[Array] | None:
        """Return those of all shards. One folder counts its own, on the snapshot that it searches."""
        return None

    def _search_words(self, queries: VectorLike | None, words: list[WordQuery], asked: VectorOptions) -> HitTable[Hit]:
        if asked.max_distance is not None or (queries is not None and asked.min_score is not None):
            raise InputError("a search by text takes no max_distance, and a hybrid search no min_score either")
        k, grouper = asked.unfiltered.k, asked.get_grouper()
        own = asked if queries is None else asked.to_sendable().with_k(refining.choose_depth(k or 1))
        own, statistics = self._backend.check_options(own), self._share_statistics(words)
        found = self._backend.map_alike(lambda table: table.search_sides(queries, words, statistics, own))
        sides = (
            found[0]
            if len(found) == 1
            else [merge_hits(one, own.unfiltered.k, grouper) for one in zip(*found, strict=True)]
        )
        return sides[0] if queries is None else refining.fuse(sides[0], sides[1], k or 1, grouper)

    def index_text(self, field: str) -> None:
        """Index the words of a field, for `search(text=...)`, in place of any other.

        The rows stay as they are, so this makes no version. If none has the field yet, `declare_fields` must name it.
        """
        self._require_fields([field := check_field(field)])
        self._backend.map(lambda table: table.index_text(field), writing=True)

    def pairs(self, min_score: float | None = None, **options: Unpack[VectorPairing]) -> Pairs:
        """Return each pair of rows that scores at least `min_score`, once, as `(a, b, score)`.

        Without a model, the distance follows the score. The options are those of `search`, and both rows must match
        `where`. `a` is the smaller id. The score is that of row `b` for the query `a`, which matters only if the model
        is not symmetric. The chosen rows are held in memory, and the pairs are not.
        """
        codec, rows, links = self._join("pairs", VectorOptions.parse_for_pairs(min_score, options))
        return Pairs(
            ("score",) if codec.model else ("score", "distance"), rows.size, lambda: name_links(rows, links(rows))
        )

    def cluster(self, min_score: float | None = None, **options: Unpack[VectorPairing]) -> VectorClusters:
        """Group the rows that `pairs` links, directly or through others. A row without a partner is a cluster of
        one."""
        codec, rows, links = self._join("cluster", VectorOptions.parse_for_pairs(min_score, options))
        return VectorClusters(codec, rows, links)

    def _join(
        self, doing: str, chosen: VectorOptions
    ) -> tuple[VectorCodec, JoinInput, Callable[[JoinInput], Iterator[Links]]]:
        codec = self._read_codec()
        least = chosen.convert_threshold(codec.metric)
        if chosen.get_least_score() is None:
            raise InputError(
                f"{doing} needs {'max_distance' if codec.metric in ('hamming', 'euclidean') else 'min_score'}"
            )
        if codec.symbols[0] > codec.symbols[1]:
            raise InputError("the model has fewer query symbols than stored ones, so a row cannot stand for a query")
        join = VectorJoin(codec, chosen.unfiltered.options, least)
        rows = self._load_join_input(chosen.where, Projection(with_metadata=doing == "cluster"))
        return codec, rows, partial(self._run_join, join, threads=chosen.threads)

    def warm_up(self) -> None:
        """Compile the kernels that this database can need, and open its index, so that no later call waits for that."""
        self._backend.map(VectorTable.warm_up)

    def set_model(self, model: Model) -> None:
        """Replace the model by one with as many stored symbols. This compacts, and builds the index for it.

        Shards refuse searches until all have the new model.
        """
        self._backend.map(lambda table: table.set_model(model), writing=True)

    def export(self, file: PathLike, where: Where | None = None) -> None:
        """Write all rows, or those that match, to a .npz or .parquet file that `add_file` and `dshdb add` read."""
        from dshdb.vectors.files import arrow, npz

        write = {".npz": npz.write, ".parquet": arrow.write}.get((path := Path(file)).suffix.lower())
        if write is None:
            raise InputError(f"{path} must end in .npz or .parquet, which are the formats of an export of vectors")
        write(path, self._read_codec(), self._stream_batches(where))


def _parse_plain(doing: str, k: int | None, options: VectorSearch) -> VectorOptions:
    if not (asked := VectorOptions.parse(k, options)).is_plain:
        raise InputError(f"{doing} takes one filter, and neither offset, one_per nor vectors")
    return asked


class Database(BaseDatabase):
    """Vectors with ids and metadata, in a folder. `dshdb.create` and `dshdb.open` return one."""

    def __init__(self, path: PathLike, *, readonly: bool, immutable: bool, timeout: float, at: At | None) -> None:
        self._table = VectorTable(path, readonly=readonly, immutable=immutable, timeout=timeout, at=at)
        super().__init__(self._table)

    @property
    def path(self) -> Path:
        """The database's folder."""
        return self._table.path

    def _put_rows(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None:
        self._table.put_rows(ids, given, metadata, origin, replace=replace)

    def _copy(self, source: VectorCodec, batches: Iterable[Batch], origin: str | None, *, replace: bool) -> None:
        with self._table.savepoint():
            for batch in batches:
                self._table.put(batch.ids, partial(convert, batch, source, origin=origin), replace=replace)

    def _add_files(self, job: FileImport) -> int:
        return self._table.add_files(job)

    def explain(self, query: VectorLike, k: int | None = None, **options: Unpack[VectorSearch]) -> Explanation:
        """Search, and report the route taken, the work done and the match floor."""
        return self._table.explain(query, _parse_plain("explain", k, options))

    def evaluate(self, queries: VectorLike, k: int | None = None, **options: Unpack[VectorSearch]) -> Evaluation:
        """Measure recall and speed against an exact search, on one thread. No labels are needed."""
        return self._table.evaluate(queries, _parse_plain("evaluate", k, options))


def create(
    path: PathLike,
    model: Model | None = None,
    length: int | None = None,
    *,
    metric: str | None = None,
    precision: str | None = None,
    sparse: bool = False,
    packed: bool = False,
    index_bytes: int | None = None,
    text: str | None = None,
    exist_ok: bool = False,
    timeout: float = TIMEOUT,
) -> Database:
    """Make a database in a new or empty folder, for vectors of this length.

    With the `metric` "cosine", "dot" or "euclidean", vectors are floats. They are stored with the `precision`
    "float32", unless it is "float16". With "tanimoto", or with neither a metric nor a model, they are bits; the latter
    ranks by Hamming distance. With `packed`, bits come and go eight to a byte, as from `np.packbits`; `length` still
    counts bits.

    `text` names a field of the metadata whose words can be searched.

    With `sparse`, symbol 0 is the background and takes no space. `index_bytes` is the disk that the index may use
    for each row: more is faster. With `exist_ok`, a database that is there, or that another process is making, is
    opened; it must hold vectors of the same form.
    """
    new = partial(codecs.new_codec, model, length, sparse, index_bytes, packed, metric)
    notes = {} if text is None else {TEXT_NOTE: check_field(text)}
    tables.initialise(path, wanted := new(precision), (), notes, exist_ok=exist_ok, timeout=timeout)
    database = open(path, timeout=timeout)
    stored = database._read_codec()
    if precision is None and stored.precision and wanted.precision:
        wanted = new(stored.precision)
    if stored.describe_form() != wanted.describe_form():
        database.close()
        raise InputError(f"{path} exists and holds {stored.describe_form()}, not {wanted.describe_form()}")
    if text is None:
        return database
    indexed = get_backend(database).on_first(lambda table: table.read_note(TEXT_NOTE))
    if indexed != text:
        if indexed is not None:
            database.close()
            raise InputError(f"{path} exists and has the text field {indexed!r}; index_text changes that")
        database.declare_fields(text)
        database.index_text(text)
    return database


def open(
    path: PathLike, *, readonly: bool = False, immutable: bool = False, timeout: float = TIMEOUT, at: At | None = None
) -> Database:
    """Open a database. A writer waits `timeout` seconds for another.

    `immutable` reads without locks, so it needs no write permission. Nothing may change the folder meanwhile.
    `at` is a tag or a version, which is then read instead of the present. Such a handle cannot write.
    """
    return Database(path, readonly=readonly, immutable=immutable, timeout=timeout, at=at)

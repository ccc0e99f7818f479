"""A database of vectors."""

import functools
from collections.abc import Iterable
from itertools import chain
from typing import ClassVar, cast

import numpy as np

from dshdb.base import forks, progress
from dshdb.base import metadata as metadata_bytes
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.core import connection, maintenance
from dshdb.core.collection import Collection, Queries
from dshdb.core.connection import TIMEOUT, Kinds
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import Where
from dshdb.core.results import HammingHit, Hit, Hits, Results
from dshdb.core.search import make_request
from dshdb.index.engine import COUNT
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch, no_metadata
from dshdb.theory.model import Model
from dshdb.vectors import codec as codecs
from dshdb.vectors import rows as given_rows
from dshdb.vectors.codec import DenseCodec, VectorCodec
from dshdb.vectors.joining import JoiningVectors, least_score
from dshdb.vectors.rows import MetadataRows, RowSource
from dshdb.vectors.rows import Row as Row  # release 1 had it here
from dshdb.vectors.tables import VectorSchema

_COLUMNS = "columns"  # the name of a note
_METADATA_ROWS = 4096  # encoded at a time
_BYTES = np.dtype(np.uint8)


class Database(Collection[VectorCodec, Hit, Row], JoiningVectors):
    """Vectors with ids and metadata, in a folder. `dshdb.create` and `dshdb.open` return one."""

    _KINDS: ClassVar[Kinds] = codecs.CODECS
    _OTHER_KIND = "is a spectral library; open it with dshdb.spectra.Library.open"

    @forks.cached_property
    def _first_codec(self) -> VectorCodec:
        """For what no change of model alters: the length, and whether vectors are sparse or packed."""
        return self._current_codec()

    def _hit_type(self, codec: VectorCodec) -> type[Hit]:
        return HammingHit if codec.model is None else Hit

    def _for_rebuild(self, codec: VectorCodec) -> VectorCodec:
        return self._new_codec(codecs.for_rebuild(codec))

    def _queries(self, given: object, *, single: bool = False) -> Queries[VectorCodec]:
        table = self._first_codec.form.table(given, "the query" if single else "the queries")
        if single and len(table) != 1:
            raise InputError(f"one query is needed, and there are {len(table)}; search_many takes several")
        chunk = self._first_codec.chunk_rows(table)
        return Queries(len(table), chunk, lambda codec, first, end: codec.queries(table, first, end))

    @forks.cached_property
    def _plain_shape(self) -> tuple[int] | None:
        return (self._first_codec.form.width,) if isinstance(self._first_codec, DenseCodec) else None

    def _least_score(self, min_score: float | None, max_distance: int | None) -> float | None:
        if max_distance is None and min_score is None:
            return None
        return least_score(min_score, max_distance, has_model=self.model is not None)

    @property
    def model(self) -> Model | None:
        """None if rows rank by Hamming distance."""
        return self._current_codec().model

    @property
    def length(self) -> int:
        return self._current_codec().length

    def add(
        self,
        ids: Id | Iterable[Id] | RowSource,
        vectors: object = None,
        metadata: MetadataRows = None,
        *,
        origin: str | None = None,
    ) -> None:
        """Add rows, all or none, or those of another database. An id that exists is an error. `origin` becomes
        their field of that name."""
        self._take(ids, vectors, metadata, origin, replace=False)

    def upsert(
        self,
        ids: Id | Iterable[Id] | RowSource,
        vectors: object = None,
        metadata: MetadataRows = None,
        *,
        origin: str | None = None,
    ) -> None:
        """As `add`, but a row whose id exists is replaced, metadata included."""
        self._take(ids, vectors, metadata, origin, replace=True)

    def _take(self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool) -> None:
        if (source := given_rows.as_source(ids, given, metadata, self._first_codec.form)) is None:
            return self._put(ids, given, metadata, origin, replace=replace)
        with self._grouping():
            for some in given_rows.chunks(source, self._first_codec.form):
                self._put(*some, origin, replace=replace)

    def _put(self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool) -> None:
        names = id_bytes.in_order(ids)
        described = given_rows.metadata_rows(metadata, len(names), origin)
        table = self._first_codec.form.table(given, "the vectors")
        if len(table) != len(names):
            raise InputError(f"there are {len(names):,} ids and {len(table):,} vectors")
        with self._changing() as transaction:
            codec = self._current_codec()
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

    def add_file(
        self,
        file: PathLike | Iterable[PathLike],
        *,
        replace: bool = False,
        array: str | None = None,
        encoding: str | None = None,
        origin: str | None = None,
    ) -> int:
        """Add the rows of exports, or of .npy, .npz, CSV, TSV or .bin files, all or none. Returns how many.

        `array` picks one of several in a .npz file, and `encoding` is that of text. Rows without ids are numbered on
        from the largest integer id.
        """
        from dshdb.vectors.files import readers

        first_free = functools.cache(lambda: int(max(self.ids(), default=-1)) + 1)
        count = 0
        with self._grouping():
            files = readers.VectorFiles(
                file, readers.read_options(self._first_codec.form, array, encoding, column_names(self))
            )
            for part in files.parts(self.id_type, first_free, replace=replace):
                with readers.naming(part):
                    self._put(part.ids, part.chunk.vectors, part.chunk.metadata, origin, replace=replace)
                count += part.chunk.size
            name_columns(self, files.columns)
        return count

    def get(self, id: Id) -> Row:
        """The row with this id. Raises KeyError if there is none."""
        return self._row(id)

    def _decoded(self, codec: VectorCodec, batch: Batch) -> Iterable[Row]:
        described = map(metadata_bytes.decode, batch.metadata.tolist())
        return map(Row, id_bytes.decode(batch.ids), codec.vectors(batch.records), described)

    def search(
        self,
        query: object,
        k: int | None = None,
        *,
        min_score: float | None = None,
        max_distance: int | None = None,
        recall: float = 0.99,
        where: Where | None = None,
        epsilon: float = 0.0,
    ) -> Hits[Hit]:
        """The `k` rows most likely to have produced the query, best first and then by id.

        Without `k`: every row that scores at least `min_score`, or 10 rows if that is not given either. Scores
        are exact. Of the best rows that reach the match floor, the share `recall` is found; 1 is an exact search.
        `where` filters on metadata before the best are chosen. `epsilon` allows for data whose probabilities
        differ from the model's by up to a factor 1 + epsilon.

        Without a model, the best rows are the nearest by Hamming distance, and a score is minus the hit's `distance`.
        `max_distance` is then the threshold, and `recall` is the share found of the true top k, for any query.
        """
        asked = make_request(k, self._least_score(min_score, max_distance), recall, where, epsilon)
        # The kernel checks symbols itself, so a plain array can skip checks that cost as much as the search.
        if type(query) is np.ndarray and query.dtype is _BYTES and query.shape == self._plain_shape:
            reader, snapshot = self._read()
            with reader:
                search = self._prepared(reader, snapshot, asked)
                found, needed = search.one((np.ascontiguousarray(query)[None],), search.k)
                if found[COUNT] >= 0:
                    return search.hits(reader, found, needed)
        return self._search_one(self._queries(query, single=True), asked)

    def search_many(
        self,
        queries: object,
        k: int | None = None,
        *,
        min_score: float | None = None,
        max_distance: int | None = None,
        recall: float = 0.99,
        where: Where | None = None,
        epsilon: float = 0.0,
        threads: int | None = None,
    ) -> Results[Hit]:
        """`search` for each query, on one snapshot. `threads` defaults to the number of cores."""
        return Results(
            self._search_many(
                self._queries(queries),
                make_request(k, self._least_score(min_score, max_distance), recall, where, epsilon),
                threads,
            )
        )

    def explain(
        self,
        query: object,
        k: int | None = None,
        *,
        min_score: float | None = None,
        max_distance: int | None = None,
        recall: float = 0.99,
        where: Where | None = None,
        epsilon: float = 0.0,
    ) -> Explanation:
        """Search, and report the route taken, the work done and the match floor."""
        return self._explain(
            self._queries(query, single=True),
            make_request(k, self._least_score(min_score, max_distance), recall, where, epsilon),
        )

    def evaluate(
        self,
        queries: object,
        k: int | None = None,
        *,
        min_score: float | None = None,
        max_distance: int | None = None,
        recall: float = 0.99,
        where: Where | None = None,
        epsilon: float = 0.0,
    ) -> Evaluation:
        """Measure recall and speed against an exact search, on one thread. No labels are needed."""
        return self._evaluate(
            self._queries(queries),
            make_request(k, self._least_score(min_score, max_distance), recall, where, epsilon),
        )

    def set_model(self, model: Model) -> None:
        """Replace the model by one with as many stored symbols. This compacts, and builds the index for it."""
        with self._maintaining("set_model") as (writer, codec):
            maintenance.compact(writer, self._new_codec(codecs.with_model(codec.settings, model)), rebuild=True)

    def export(self, file: PathLike, where: Where | None = None) -> None:
        """Write all rows, or those that match, to a .npz file that `add_file` and `dshdb add` read."""
        from dshdb.vectors.files import npz

        npz.write(file, *self._stream(self._choice(None, where)))


def form_of(database: Database) -> VectorSchema:
    return database._current_codec().form


def column_names(database: Database) -> list[str] | None:
    """Those of the first table with a header that was added."""
    return cast("list[str] | None", connection.note_of(database, _COLUMNS))


def name_columns(database: Database, names: list[str] | None) -> None:
    if names and not column_names(database):
        connection.put_note(database, _COLUMNS, names, upgrade=False)


def create(
    path: PathLike,
    model: Model | None = None,
    length: int | None = None,
    *,
    sparse: bool = False,
    packed: bool = False,
    index_bytes: int | None = None,
    exist_ok: bool = False,
    timeout: float = TIMEOUT,
) -> Database:
    """Make a database in a new or empty folder, for vectors of this length.

    Without a model, vectors are bits, and rows rank by Hamming distance. With `packed`, bits come and go eight to a
    byte, as from `np.packbits`; `length` still counts bits.

    With `sparse`, symbol 0 is the background and takes no space. `index_bytes` is the disk that the index may use
    for each row: more is faster. With `exist_ok`, a database that is there, or that another process is making, is
    opened; it must hold vectors of the same form.
    """
    settings = codecs.new_settings(model, length, sparse, index_bytes, packed)
    connection.initialise(path, settings, (), exist_ok=exist_ok, timeout=timeout)
    database = open(path, timeout=timeout)
    if (found := codecs.describe_settings(connection.settings_of(database))) != codecs.describe_settings(settings):
        database.close()
        raise InputError(f"{path} exists and holds {found}, not {codecs.describe_settings(settings)}")
    return database


def open(path: PathLike, *, readonly: bool = False, immutable: bool = False, timeout: float = TIMEOUT) -> Database:
    """Open a database. A writer waits `timeout` seconds for another.

    `immutable` reads without locks, so it needs no write permission. Nothing may change the folder meanwhile.
    """
    return Database(path, readonly=readonly, immutable=immutable, timeout=timeout)

"""The public methods of a database of vectors."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.core import table as tables
from dshdb.core.codec import Settings
from dshdb.core.collection import Collection
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import Where
from dshdb.core.join import JoinInput, Links, Pairs, Projection, name_links
from dshdb.core.options import NOT_FOR_PAIRS, takes_options
from dshdb.core.results import Hit, Hits, Results
from dshdb.core.table import TIMEOUT
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.theory.model import Model
from dshdb.vectors import codec as codecs
from dshdb.vectors.clusters import VectorClusters
from dshdb.vectors.codec import VectorCodec
from dshdb.vectors.options import VectorOptions
from dshdb.vectors.rows import FileImport, MetadataRows, Row, RowSource
from dshdb.vectors.vector_table import VectorJoin, VectorTable


class BaseDatabase(Collection[VectorTable, Row]):
    """What one folder of vectors and shards have in common. They differ in how rows reach them."""

    @abstractmethod
    def _put(
        self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool
    ) -> None: ...

    @abstractmethod
    def _add_files(self, job: FileImport) -> int: ...

    @abstractmethod
    def _stream_batches(self, where: Where | None) -> tuple[VectorCodec, Iterable[Batch]]: ...

    @property
    def model(self) -> Model | None:
        """The model that scores the rows, or None if they rank by a `metric`."""
        return self._backend.map_alike(lambda table: table.codec().model)[0]

    @property
    def metric(self) -> str | None:
        """One of "cosine", "dot", "euclidean", "tanimoto" and "hamming", or None if a `model` scores the rows."""
        return codecs.get_metric(self._read_settings())

    @property
    def length(self) -> int:
        """The length of the vectors. For packed codes, it counts bits."""
        return self._backend.on_first(lambda table: table.codec().length)

    def add(
        self,
        ids: Id | Iterable[Id] | RowSource,
        vectors: object = None,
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
        ids: Id | Iterable[Id] | RowSource,
        vectors: object = None,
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

    @takes_options(VectorOptions)
    def search(self, query: object, k: int | None = None, **options: Any) -> Hits[Hit]:
        """Return the `k` best rows for the query, best first and then by id.

        Without `k`: every row that reaches `min_score` or lies within `max_distance`, or 10 rows if neither is given.
        Scores are exact. The share `recall` of the true best rows is found, and 1 is an exact search. `where` filters
        on metadata, and `ids` on ids, before the best are chosen.

        A score is the cosine, the dot product or the Tanimoto coefficient, or minus the Euclidean or Hamming distance.
        With a model it is a log-likelihood ratio, and `recall` counts only rows that reach the match floor. `epsilon`
        allows for data whose probabilities differ from the model's by up to a factor 1 + epsilon.
        """
        return self._backend.search(query, VectorOptions.parse(k, options))

    @takes_options(VectorOptions)
    def search_many(self, queries: object, k: int | None = None, **options: Any) -> Results[Hit]:
        """Search for each query as `search` does, on one snapshot. `threads` defaults to the number of cores."""
        return Results(self._backend.search_many(queries, VectorOptions.parse(k, options)))

    @takes_options(VectorOptions, NOT_FOR_PAIRS)
    def pairs(self, min_score: float | None = None, **options: Any) -> Pairs:
        """Return each pair of rows that scores at least `min_score`, once, as `(a, b, score)`.

        Without a model, the distance follows the score. The options are those of `search`, and both rows must match
        `where`. `a` is the smaller id. The score is that of row `b` for the query `a`, which matters only if the model
        is not symmetric. The chosen rows are held in memory, and the pairs are not.
        """
        settings, rows, links = self._join("pairs", VectorOptions.parse_for_pairs(min_score, options))
        return Pairs(
            ("score",) if settings["model"] else ("score", "distance"), rows.size, lambda: name_links(rows, links(rows))
        )

    @takes_options(VectorOptions, NOT_FOR_PAIRS)
    def cluster(self, min_score: float | None = None, **options: Any) -> VectorClusters:
        """Group the rows that `pairs` links, directly or through others. A row without a partner is a cluster of
        one."""
        settings, rows, links = self._join("cluster", VectorOptions.parse_for_pairs(min_score, options))
        return VectorClusters(settings, rows, links)

    def _join(
        self, doing: str, chosen: VectorOptions
    ) -> tuple[Settings, JoinInput, Callable[[JoinInput], Iterator[Links]]]:
        settings = self._read_settings()
        metric = codecs.get_metric(settings)
        least = chosen.convert_threshold(metric)
        if chosen.get_least_score() is None:
            raise InputError(f"{doing} needs {'max_distance' if metric in ('hamming', 'euclidean') else 'min_score'}")
        if settings["model"] and len(joint := settings["model"]["joint"]) > len(joint[0]):
            raise InputError("the model has fewer query symbols than stored ones, so a row cannot stand for a query")
        join = VectorJoin(settings, chosen.unfiltered.options, least)
        rows = self._load_join_input(chosen.where, Projection(with_metadata=doing == "cluster"))
        return settings, rows, partial(self._run_join, join, threads=chosen.threads)

    def warm_up(self) -> None:
        """Compile the kernels that this database can need, and open its index, so that no later call waits for that."""
        self._backend.map(VectorTable.warm_up)

    def set_model(self, model: Model) -> None:
        """Replace the model by one with as many stored symbols. This compacts, and builds the index for it.

        Shards refuse searches until all have the new model.
        """
        self._backend.map(lambda table: table.set_model(model), writing=True)

    def export(self, file: PathLike, where: Where | None = None) -> None:
        """Write all rows, or those that match, to a .npz file that `add_file` and `dshdb add` read."""
        from dshdb.vectors.files import npz

        npz.write(file, *self._stream_batches(where))


class Database(BaseDatabase):
    """Vectors with ids and metadata, in a folder. `dshdb.create` and `dshdb.open` return one."""

    def __init__(self, path: PathLike, *, readonly: bool, immutable: bool, timeout: float) -> None:
        self._table = VectorTable(path, readonly=readonly, immutable=immutable, timeout=timeout)
        super().__init__(self._table)

    @property
    def path(self) -> Path:
        """The database's folder."""
        return self._table.path

    def _put(self, ids: object, given: object, metadata: MetadataRows, origin: str | None, *, replace: bool) -> None:
        self._table.put(ids, given, metadata, origin, replace=replace)

    def _add_files(self, job: FileImport) -> int:
        return self._table.add_files(job)

    def _stream_batches(self, where: Where | None) -> tuple[VectorCodec, Iterable[Batch]]:
        return self._table.stream(self._table.select(None, where))

    @takes_options(VectorOptions, ("threads",))
    def explain(self, query: object, k: int | None = None, **options: Any) -> Explanation:
        """Search, and report the route taken, the work done and the match floor."""
        return self._table.explain(query, VectorOptions.parse(k, options))

    @takes_options(VectorOptions, ("threads",))
    def evaluate(self, queries: object, k: int | None = None, **options: Any) -> Evaluation:
        """Measure recall and speed against an exact search, on one thread. No labels are needed."""
        return self._table.evaluate(queries, VectorOptions.parse(k, options))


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
    exist_ok: bool = False,
    timeout: float = TIMEOUT,
) -> Database:
    """Make a database in a new or empty folder, for vectors of this length.

    With the `metric` "cosine", "dot" or "euclidean", vectors are floats. They are stored with the `precision`
    "float32", unless it is "float16". With "tanimoto", or with neither a metric nor a model, they are bits; the latter
    ranks by Hamming distance. With `packed`, bits come and go eight to a byte, as from `np.packbits`; `length` still
    counts bits.

    With `sparse`, symbol 0 is the background and takes no space. `index_bytes` is the disk that the index may use
    for each row: more is faster. With `exist_ok`, a database that is there, or that another process is making, is
    opened; it must hold vectors of the same form.
    """
    settings = codecs.new_settings(model, length, sparse, index_bytes, packed, metric, precision)
    features = codecs.build_codec(settings).required_features
    tables.initialise(path, settings, (), exist_ok=exist_ok, timeout=timeout, features=features)
    database = open(path, timeout=timeout)
    stored = database._read_settings()
    if precision is None and "precision" in stored.keys() & settings.keys():
        settings["precision"] = stored["precision"]
    if (found := codecs.describe_settings(stored)) != codecs.describe_settings(settings):
        database.close()
        raise InputError(f"{path} exists and holds {found}, not {codecs.describe_settings(settings)}")
    return database


def open(path: PathLike, *, readonly: bool = False, immutable: bool = False, timeout: float = TIMEOUT) -> Database:
    """Open a database. A writer waits `timeout` seconds for another.

    `immutable` reads without locks, so it needs no write permission. Nothing may change the folder meanwhile.
    """
    return Database(path, readonly=readonly, immutable=immutable, timeout=timeout)

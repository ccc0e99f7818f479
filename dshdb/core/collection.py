"""The public methods that vectors and spectra share. Each is written once, for one folder and for shards."""

import contextlib
import functools
import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar, cast

from dshdb.base import limits, output, spreadsheet
from dshdb.base.errors import InputError, StateError, warn
from dshdb.base.metadata import Metadata, MetadataPatch
from dshdb.base.output import PathLike
from dshdb.core import corrections, filters, history, updating
from dshdb.core.backend import Backend, Ids
from dshdb.core.corrections import Correction
from dshdb.core.filters import Where
from dshdb.core.history import At, Changes
from dshdb.core.join import Join, JoinInput, Links, Projection, collect_links
from dshdb.core.maintenance import Info, Verification
from dshdb.core.scan import Field, FieldStats
from dshdb.core.table import AnyTable, R
from dshdb.storage.ids import Id
from dshdb.storage.log import Commit

T = TypeVar("T", bound=AnyTable)


class Collection(ABC, Generic[T, R]):
    """A handle can be shared between threads, and used after a fork. Every call sees the last commit of any
    process, except inside a transaction."""

    _NUMBERS: ClassVar[frozenset[str]] = frozenset()  # fields that always hold numbers
    _LOWER_CASE: ClassVar[bool] = False  # whether the names of all fields are

    def __init__(self, backend: Backend[T]) -> None:
        self._backend = backend

    def close(self) -> None:
        """Searches that are running finish; later calls raise. An open transaction is not committed, and a long merge
        is given up."""
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._backend.describe()}>"

    def __reduce__(self) -> NoReturn:
        raise StateError("a handle cannot be pickled; send its path, and open it in the other process")

    # Reading

    @property
    def id_type(self) -> str | None:
        """The type of the ids: "int" or "str", or None until the first row is added."""
        return next(filter(None, self._backend.map(lambda table: table.read_id_type())), None)

    def __len__(self) -> int:
        return sum(self._backend.map(len))

    def __contains__(self, id: object) -> bool:
        return self._backend.on_owner(id, lambda table: id in table)

    def count(self, where: Where | None = None) -> int:
        """Return how many rows match the filter."""
        where = self._backend.check_filter(where)
        return sum(self._backend.map(lambda table: table.count(where)))

    def ids(self, where: Where | None = None) -> list[Id]:
        """Return the ids of all rows, or of those that match the filter, sorted."""
        where = self._backend.check_filter(where)
        return sorted(chain(*self._backend.map(lambda table: table.ids(where))))

    def get(self, id: Id) -> R:
        """Return the row with this id, as it was added. Raise KeyError if there is none."""
        row: R = self._backend.get(id)
        return row

    def rows(self, ids: Ids | None = None, where: Where | None = None, *, limit: int | None = None) -> Iterator[R]:
        """Stream the rows as they are at this call, whatever changes meanwhile.

        With `ids`, those that exist come in that order. With `where`, only rows that match it come, and with
        `limit` at most so many. Shards fetch rows in batches if `ids` are given, and later batches then show later
        changes.
        """
        if limit is None:
            return self._backend.rows(ids, where)
        most = limits.check_int("limit", limit, 0, sys.maxsize)
        return islice(self._backend.rows(ids, where), most)

    def fields(self) -> dict[str, Field]:
        """Describe each field of the metadata: how many `rows` have it, its `types`, and its ten `commonest` values."""
        return FieldStats().merge(self._backend.map(lambda table: table.collect_field_stats())).fields()

    @abstractmethod
    def export(self, file: PathLike, where: Where | None = None) -> None: ...

    def _stream_join_input(self, where: Where | None, wanted: Projection) -> Iterator[JoinInput]:
        where = self._backend.check_filter(where)
        return self._backend.iterate(lambda table: table.stream_join_input(where, wanted))

    def _load_join_input(self, where: Where | None, wanted: Projection) -> JoinInput:
        return JoinInput.of_pieces(list(self._stream_join_input(where, wanted)), len(wanted.tags))

    def _run_join(self, join: Join, rows: JoinInput, threads: int | None) -> Iterator[Links]:
        return collect_links(self._backend.run_join(join, rows, threads))

    # Writing

    def transaction(self, message: str | None = None) -> contextlib.AbstractContextManager[Self]:
        """Group changes: all of them are committed when the block ends, or none if it raises.

        The transaction belongs to this thread or asyncio task, sees its own writes, and does not nest. Other threads
        and processes wait for it. Other tasks of this thread read the last commit, and their writes are refused.
        `message` goes into the log. Shards have no common transaction.
        """
        return self._backend.transaction(self, message)

    def declare_fields(self, *names: str) -> None:
        """Allow filters on these fields before any row has them. Otherwise such a filter is taken for a typing
        error."""
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"declare_fields takes the names of fields, each as an argument of its own, not {names!r}")
        self._backend.map(lambda table: table.declare_fields(frozenset(names)), writing=True)

    def delete(self, ids: Ids | None = None, *, where: Where | None = None) -> int:
        """Delete the rows with these ids, or those that match `where`, and return how many there were."""
        if ids is not None and where is None:
            return self._backend.map_ids(ids, lambda table, own: table.delete(own))
        where = self._backend.check_filter(where)
        return sum(self._backend.map(lambda table: table.delete(ids, where), writing=True))

    def update(
        self,
        ids: Ids | None = None,
        where: Where | None = None,
        *,
        set: Mapping[str, object] | None = None,
        unset: Iterable[str] | None = None,
        reset: Iterable[str] | None = None,
    ) -> int:
        """Set and remove fields of the metadata in the rows that have one of the ids and match the filter.

        All of them change or none, which for shards holds within each. Returns how many such rows there are.
        In a library, `reset` ends the corrections of some fields, by default in all rows, and counts the rows changed.
        """
        change, where = MetadataPatch.of(set, unset, reset), self._backend.check_filter(where)
        self._require_fields(map(str.lower, change.reset) if self._LOWER_CASE else ())
        if ids is not None:
            return self._backend.map_ids(ids, lambda table, own: updating.update(table, own, where, change))
        return sum(self._backend.map(lambda table: updating.update(table, None, where, change), writing=True))

    def _require_fields(self, names: Iterable[str]) -> None:
        """Take a field that no row ever had for a typing error, as a filter does."""
        if (conditions := filters.parse(dict.fromkeys(names))) and len(self):
            known = self._backend.map(lambda table: table.read_field_names())
            filters.require_known(conditions, frozenset[str]().union(*known))

    def _describe_row(self, row: Any) -> Metadata:
        fields: Metadata = row.metadata
        return fields

    def update_from(self, table: PathLike, *, dry_run: bool = False, encoding: str | None = None) -> list[Correction]:
        """Apply a table as `update` would, and return the `id`, `field`, `old` and `new` value of each change.

        It has a column `id`, and either one for each field, or the columns of an audit or a diff. An empty
        cell changes nothing, but in a diff. All rows change or none, which for shards holds within each.
        `dry_run` only reads. A change to text that is not UTF-8 needs the table's `encoding`.
        """
        cells = corrections.read_cells(path := output.check_path("table", table), self.id_type, encoding)
        with contextlib.nullcontext() if dry_run else self._backend.savepoint():
            return self._correct(path, cells, dry_run)

    def _list_values(self, field: str, where: Where | None = None) -> list[Any]:
        """Return a field's distinct values, perhaps more than once. A list comes as a tuple, and a dict as `...`."""
        return list(chain(*self._backend.map(lambda table: table.list_values(field, where))))

    def _find_type(self, columns: dict[str, list[str]], field: str) -> type:
        """Return the type that the other rows have in a field. For a new field of vectors, its column decides."""
        if field in self._NUMBERS:
            return float
        values = [value for value in self._list_values(field) if value is not None]
        if not values and not self._LOWER_CASE:
            values = spreadsheet.type_column(columns.get(field, []))
        kinds = {{int: float, tuple: list, type(...): dict}.get(type(value), type(value)) for value in values}
        return kinds.pop() if len(kinds) == 1 else str

    def _correct(self, path: Path, cells: dict[Id, dict[str, corrections.Cell]], dry_run: bool) -> list[Correction]:
        found: list[Correction] = []
        find_type = functools.cache(functools.partial(self._find_type, corrections.list_columns(cells)))
        for row in cast("Iterator[Any]", self.rows(list(cells))):
            own, stored = cells.pop(row.id), self._describe_row(row)
            if self._LOWER_CASE:
                own = corrections.respell(own, [*self._NUMBERS, *stored])
            found += corrections.compare(path, row.id, own, stored, find_type)
        if cells:
            raise InputError(
                f"{path} has {len(cells):,} ids that do not exist, such as {next(iter(cells))!r}; nothing was changed"
            )
        new: dict[Id, Metadata] = {}
        for id, field, _, value in found:
            new.setdefault(id, {})[field] = value
        patches = self._backend.on_first(lambda table: updating.check_patches(table, new))
        if patches and not dry_run:
            self._backend.map_ids(list(patches), lambda table, own: updating.update_each(table, own, patches))
        return found

    # History

    def log(self, limit: int | None = None) -> list[Commit]:
        """Return the commits, newest first, or only the last `limit`. Each shard's folder has a log of its own."""
        return self._backend.log(None if limit is None else limits.check_int("limit", limit, 0, sys.maxsize))

    def tag(self, name: str, at: At | None = None) -> None:
        """Keep the present version, or the one `at`, under a name, until `untag`. Shards are tagged in turn."""
        name = history.check_tag(name)
        self._backend.check_version(at)
        self._backend.map(lambda table: table.tag(name, at), writing=True)

    def tags(self) -> dict[str, int | None]:
        """Return each tag's version, oldest tag first. For shards, which number their own versions, it is None."""
        first, *others = self._backend.map(lambda table: table.tags())
        return {name: None if others else first[name] for name in first if all(name in one for one in others)}

    def untag(self, name: str) -> None:
        """Remove a tag. `compact` then erases the rows that only it has kept."""
        if not isinstance(name, str) or not any(self._backend.map(lambda table: table.untag(name), writing=True)):
            raise InputError(f"there is no tag {name!r}")

    def diff(self, since: At, to: At | None = None) -> Changes:
        """Return what has changed from one tag or version to another, or to the one that this handle reads."""
        self._backend.check_version(since)
        self._backend.check_version(to)
        return history.join_changes(self._backend.map(lambda table: table.diff(since, to)))

    def revert(self, at: At) -> None:
        """Make the rows, the model and the calibration what they were at a tag, or at one of the last 20 versions.

        This is a new commit, which can be undone too. `compact` ends the versions that have no tag. So does a change
        of model, and the present version then gets the tag "before-revert".
        """
        self._backend.check_version(at)
        if any(self._backend.map(lambda table: table.find_other_codec(at) is not None)):
            self._backend.map(lambda table: table.require_no_transaction("a revert to another model"))
            tags = {name for own in self._backend.map(lambda table: table.tags()) for name in own}
            names = chain(["before-revert"], (f"before-revert-{number}" for number in count(2)))
            self.tag(name := next(name for name in names if name not in tags))
            self._backend.map(lambda table: table.revert_model(at), writing=True)
            warn(f"{at} had another model, which is back too; the tag {name!r} keeps the version before this")
        self._backend.map(lambda table: table.revert(at), writing=True)

    # Maintenance

    def info(self) -> Info:
        """Describe rows, segments, indexes, disk use and what `compact` would free, in plain values.

        `info().digest` identifies the content, whatever its order, segments or shards.
        For shards these are the totals, and each shard's own description is under "shards".
        """
        return self._backend.info()

    def compact(self, rebuild: bool = False) -> None:
        """Merge all segments, erase deleted rows and give the space back. Readers go on; writers wait.

        Versions without a tag end here. Tags keep their rows and segments, and a warning names those that hold deleted
        rows. `rebuild` makes all posting lists anew from the vectors, which repairs damage to them.
        """
        held = sum(map(Counter, self._backend.map(lambda table: table.compact(rebuild), writing=True)), Counter[str]())
        if held:
            listed = ", ".join(f"{count:,} in {name!r}" for name, count in held.items())
            warn(f"tags keep rows that were deleted or replaced: {listed}; to erase them, remove the tags and compact")

    def backup(self, folder: PathLike) -> None:
        """Copy the last commit and the tags into a new or empty folder, while readers and writers go on.

        Shards go into subfolders of it, each beside its own worker, or into a list with a folder for each.
        """
        self._backend.backup(folder)

    def restore(self, backup: PathLike) -> None:
        """Replace everything in the database by what a backup holds, in one step that open handles follow.

        The backup is verified first, and is left as it is. After a failure the database is whole: as it was, or as
        the backup if only the last sync of the folder failed. Shards are all verified, then switch in turn.
        """
        self._backend.restore(backup)

    def verify(self) -> Verification:
        """Read the last commit again from disk. The result has `ok`, and `problems` that name what is damaged."""
        return self._backend.verify()


AnyCollection = Collection[Any, Any]


def get_backend(collection: AnyCollection) -> Backend[Any]:
    """Return what lies behind a handle, for the package's own upper layers."""
    return collection._backend

"""Looking after rows: counting, listing, correcting and deleting them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.errors import InputError, MissingIdError
from dshdb.base.metadata import Metadata
from dshdb.core import filters, scan
from dshdb.core.connection import C, Connection
from dshdb.core.filters import Where
from dshdb.core.scan import Field, FieldStats, Selection
from dshdb.core.transaction import Transaction
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.storage.stream import Stream

R = TypeVar("R")


class MetadataPatch(NamedTuple):
    set: Metadata
    unset: tuple[str, ...]

    @staticmethod
    def of(new: Mapping[str, object] | None, unset: Iterable[str] | None) -> "MetadataPatch":
        if not isinstance(new, Mapping | None):
            raise InputError(f'set must be a dict such as {{"field": value}}, not {new!r}')
        names = tuple(unset) if isinstance(unset, Iterable) and not isinstance(unset, str) else (unset,)
        if unset is not None and not all(isinstance(name, str) for name in names):
            raise InputError(f"unset must be a list of the names of fields, not {unset!r}")
        change = MetadataPatch(
            metadata.decode(metadata.encode([new])[0]), () if unset is None else tuple(map(str, names))
        )
        if not change.set and not change.unset:
            raise InputError("update needs fields to set or to unset")
        if both := change.set.keys() & change.unset:
            raise InputError(f"the field {both.pop()!r} is both set and unset")
        return change

    def applied(self, old: Metadata) -> Metadata:
        return {name: value for name, value in old.items() if name not in self.unset} | self.set


class Keeper(Connection[C], Generic[C, R]):
    """`R` is a row as users see it."""

    _NUMBERS_IN_TEXT: ClassVar[bool] = False  # whether filters compare numbers with text that gives one

    def _decoded(self, codec: C, batch: Batch) -> Iterable[R]:
        raise NotImplementedError

    def _checked_change(self, change: MetadataPatch) -> MetadataPatch:
        return change

    def _revised(self, transaction: Transaction, codec: C, batch: Batch, change: MetadataPatch) -> Batch:
        rows = [change.applied(metadata.decode(packed)) for packed in batch.metadata.tolist()]
        return batch._replace(metadata=metadata.encode(rows))

    @property
    def id_type(self) -> str | None:
        """Either "int" or "str"; None until the first row is added."""
        reader, snapshot = self._read()
        with reader:
            return snapshot.manifest.id_type

    def __len__(self) -> int:
        reader, snapshot = self._read()
        with reader:
            return len(snapshot)

    def __contains__(self, id: object) -> bool:
        try:
            wanted = id_bytes.encode([id])
        except InputError:
            return False
        reader, snapshot = self._read()
        with reader:
            return any(snapshot.locate(reader, wanted))

    def _choice(self, ids: Id | Iterable[Id] | None, where: Where | None) -> Selection:
        return Selection(None if ids is None else id_bytes.encode(ids), filters.parse(where, self._NUMBERS_IN_TEXT))

    def count(self, where: Where | None = None) -> int:
        """How many rows match the filter."""
        conditions = filters.parse(where, self._NUMBERS_IN_TEXT)
        reader, snapshot = self._read()
        with reader:
            filters.require_fields(reader, snapshot, conditions)
            return scan.count(reader, snapshot, conditions) if conditions else len(snapshot)

    def ids(self, where: Where | None = None) -> list[Id]:
        """The ids of all rows, or of those that match the filter, sorted."""
        conditions = filters.parse(where, self._NUMBERS_IN_TEXT)
        reader, snapshot = self._read()
        with reader:
            filters.require_fields(reader, snapshot, conditions)
            return sorted(id for some in scan.ids(reader, snapshot, conditions) for id in id_bytes.decode(some))

    def _stream(self, choice: Selection) -> tuple[C, Stream]:
        reader, snapshot = self._read()
        try:
            with reader.resumed():
                filters.require_fields(reader, snapshot, choice.conditions)
                return self._codec(reader), Stream(reader, scan.batches(reader, snapshot, choice))
        except BaseException as error:
            reader.close(error)
            raise

    def rows(self, ids: Id | Iterable[Id] | None = None, where: Where | None = None) -> Iterator[R]:
        """Stream the rows as they are at this call, whatever changes meanwhile.

        With `ids`, those that exist come in that order. With `where`, only rows that match it come.
        """
        codec, batches = self._stream(self._choice(ids, where))
        return (row for batch in batches for row in self._decoded(codec, batch))

    def fields(self) -> dict[str, Field]:
        """For each field of the metadata: how many `rows` have it, their `types`, and its ten `commonest` values."""
        return census_of(self).fields()

    def _row(self, id: Id) -> R:
        if not id_bytes.is_single(id) or isinstance(id, bool):
            raise InputError(f"an id is a string or an integer, not {id!r}")
        try:
            wanted = id_bytes.encode(id)
        except InputError:
            raise MissingIdError(id) from None
        reader, snapshot = self._read()
        with reader:
            for number, _, (row,) in snapshot.locate(reader, wanted):
                batch = snapshot.members[number].rows.batch(reader, int(row), int(row) + 1)
                return next(iter(self._decoded(self._codec(reader), batch)))
        raise MissingIdError(id)

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: Where | None = None) -> int:
        """Delete the rows with these ids, or those that match `where`. Returns how many existed."""
        wanted, conditions = self._choice(ids, where)
        if (ids is None) == (where is None) or (ids is None and not conditions):
            raise InputError("delete needs either ids or a filter that is not empty")
        with self._changing() as transaction:
            return transaction.delete_where(conditions) if wanted is None else transaction.delete(wanted)

    def update(
        self,
        ids: Id | Iterable[Id] | None = None,
        where: Where | None = None,
        *,
        set: Mapping[str, object] | None = None,
        unset: Iterable[str] | None = None,
    ) -> int:
        """Set and remove fields of the metadata, in all rows that have one of the ids and match the filter, or in
        none. Returns how many such rows there are."""
        change = self._checked_change(MetadataPatch.of(set, unset))
        choice = self._choice(
            ids if ids is None else dict.fromkeys(id_bytes.decode(id_bytes.encode(ids))).keys(), where
        )
        if choice.ids is None and not choice.conditions:
            raise InputError("update needs ids, or a filter that is not empty")
        count = 0
        with self._changing() as transaction:
            reader, snapshot = transaction.read()
            with reader:
                filters.require_fields(reader, snapshot, choice.conditions)
                if choice.ids is not None:
                    id_bytes.require_type(choice.ids, snapshot.manifest.id_type)
                for batch in scan.batches(reader, snapshot, choice):
                    revised = self._revised(transaction, self._codec(reader), batch, change)
                    pairs = zip(batch.metadata.tolist(), revised.metadata.tolist(), strict=True)
                    if len((changed := revised.keep(np.array([old != new for old, new in pairs]))).ids):
                        transaction.reserve_ids(changed.ids, replace=True)
                        transaction.append(changed, change.set)
                    count += len(batch.ids)
                    progress.report("updating", count)
        return count


def census_of(keeper: Keeper[C, R]) -> FieldStats:
    census = FieldStats()
    _, batches = keeper._stream(Selection(None, ()))
    for batch in batches:
        census.take_in(batch)
    return census


def known_fields(keeper: Keeper[C, R]) -> frozenset[str]:
    """Every field that a row ever had."""
    reader, snapshot = keeper._read()
    with reader:
        return snapshot.fields(reader)

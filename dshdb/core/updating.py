"""Changing the fields of stored rows. Each function is a task for one folder's table."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import starmap

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata, MetadataPatch
from dshdb.core import filters, history, scan
from dshdb.core.backend import Ids
from dshdb.core.corrections import Correction
from dshdb.core.filters import Where
from dshdb.core.scan import Selection
from dshdb.core.table import AnyTable
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Snapshot


def _revise(
    table: AnyTable, reader: Reader, snapshot: Snapshot, choice: Selection, change: MetadataPatch
) -> Iterator[tuple[Batch, Batch]]:
    """Yield the chosen rows, before and after."""
    if choice.ids is None and not (choice.conditions or change.reset):
        raise InputError("update needs ids, or a filter that is not empty")
    filters.require_fields(reader, snapshot, choice.conditions)
    if choice.ids is not None:
        id_bytes.require_type(choice.ids, snapshot.manifest.id_type)
    for batch in scan.batches(reader, snapshot, choice):
        if change.reset:
            batch = batch.keep(np.array(metadata.list_corrected(batch.metadata)))
        if len(batch.ids):
            yield batch, table.apply_patch(table.read_codec(reader), batch, change)


def preview_update(table: AnyTable, ids: Ids | None, where: Where | None, change: MetadataPatch) -> list[Correction]:
    choice, change, found = table.select(ids, where), table.check_patch(change), list[Correction]()
    reader, snapshot = table.read()
    with reader:
        for old, new in _revise(table, reader, snapshot, choice, change):
            for id, *rows in zip(id_bytes.decode(old.ids), old.metadata.tolist(), new.metadata.tolist(), strict=True):
                found += starmap(Correction, history.compare_fields(id, *map(metadata.decode, rows)))
    return found


def update(table: AnyTable, ids: Ids | None, where: Where | None, change: MetadataPatch) -> int:
    change = table.check_patch(change)
    choice = table.select(ids if ids is None else dict.fromkeys(id_bytes.decode(id_bytes.encode(ids))).keys(), where)
    count = 0
    with table.change("update") as transaction:
        reader, snapshot = transaction.read()
        with reader:
            for batch, revised in _revise(table, reader, snapshot, choice, change):
                pairs = zip(batch.metadata.tolist(), revised.metadata.tolist(), strict=True)
                if len((changed := revised.keep(np.array([old != new for old, new in pairs]))).ids):
                    transaction.reserve_ids(changed.ids, replace=True)
                    transaction.append(changed, [*change.set, *change.reset])
                count += len(changed.ids if change.reset else batch.ids)
                progress.report("updating", count)
    return count


def check_patches(table: AnyTable, new: Mapping[Id, Metadata]) -> dict[Id, MetadataPatch]:
    patches = {}
    for id, fields in new.items():
        unset = [name for name, value in fields.items() if value is None]
        values = {name: value for name, value in fields.items() if value is not None}
        try:
            patches[id] = table.check_patch(MetadataPatch.of(values, unset))
        except InputError as error:
            raise InputError(f"the row {id!r}: {error}") from None
    return patches


def update_each(table: AnyTable, ids: Ids, patches: Mapping[Id, MetadataPatch]) -> int:
    """Give each of these rows its own patch."""
    count = 0
    with table.change("update") as transaction:
        reader, snapshot = transaction.read()
        with reader:
            codec = table.read_codec(reader)
            for batch in scan.batches(reader, snapshot, table.select(ids, None)):
                own = [patches[id] for id in id_bytes.decode(batch.ids)]
                rows = (batch.take(np.array([row])) for row in range(len(own)))
                revised = Batch.join(list(map(partial(table.apply_patch, codec), rows, own)))
                transaction.reserve_ids(revised.ids, replace=True)
                transaction.append(revised, {name for patch in own for name in patch.set})
                progress.report("updating", count := count + len(own))
    return count

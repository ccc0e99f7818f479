"""Adding vectors to shards so that an add which failed half way can be repeated.

An add is known by a digest of its rows. It is noted in the first shard before any row is written, with the numbers
that its rows without ids get, and the note goes when all shards have their rows. An add that finds its own note is
a repetition: it takes the same numbers, and each shard passes over the rows that it has.
"""

import hashlib
import json
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError, from_os
from dshdb.core.scan import Selection
from dshdb.storage import files, ids
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.vectors.table import VectorTable

_NOTE = "UNFINISHED-"
_DIGEST_BYTES = 12


class Digest:
    """Of the rows of one add."""

    def __init__(self) -> None:
        self._hash = hashlib.blake2b(digest_size=_DIGEST_BYTES)

    def include(self, batch: Batch, *, numbered: bool = False) -> None:
        parts = (batch.records, batch.metadata) if numbered else batch
        self._hash.update(repr([(len(part), zlib.crc32(part.data.data)) for part in parts]).encode())

    def __str__(self) -> str:
        return self._hash.hexdigest()


# The rest are tasks, which run beside a shard.


def list_intents(folder: Path) -> list[Path]:
    return sorted(folder.glob(_NOTE + "?" * 2 * _DIGEST_BYTES))


def unfinished(shard: VectorTable) -> dict[str, range]:
    """Return the numbers that each unfinished add has reserved, by its digest."""
    found = {}
    for note in list_intents(shard.path):
        try:
            found[note.name.removeprefix(_NOTE)] = range(*json.loads(note.read_bytes()))
        except FileNotFoundError:  # it has just finished
            continue
        except (ValueError, TypeError):
            raise CorruptionError(f"{note} is damaged; delete it") from None
    return found


def begin(shard: VectorTable, digest: str, numbers: range) -> None:
    try:
        files.replace_durably(shard.path / (_NOTE + digest), json.dumps([numbers.start, numbers.stop]).encode())
    except OSError as error:
        raise from_os(error, f"write to {shard.path}") from None


def finish(shard: VectorTable, digest: str) -> None:
    (shard.path / (_NOTE + digest)).unlink(missing_ok=True)
    files.sync_folder(shard.path)


def largest_id(shard: VectorTable) -> int:
    return int(max(shard.ids(), default=-1))


def require_free(shard: VectorTable, wanted: list[Id]) -> None:
    for row in shard.rows(wanted):
        raise ids.taken_error(row.id)


def put(shard: VectorTable, pieces: Callable[[], Iterator[bytes]], replace: bool) -> None:
    """Without `replace`, rows that the shard has already, exactly, are passed over. So Dask may run this twice, too."""
    with shard.transaction(None):
        for batch in map(Batch.unpack, pieces()):
            new = batch if replace else batch.keep(find_new(shard, batch))
            if len(new.ids):
                with shard.change("upsert" if replace else "add") as transaction:
                    transaction.reserve_ids(new.ids, replace=replace)
                    transaction.append(new)


def find_new(shard: VectorTable, batch: Batch) -> Array:
    """Tell which rows the shard lacks. Raise if it has another row under one of their ids."""
    _, stored = shard.stream(Selection(batch.ids, ()))
    taken = {id: content for some in stored for id, *content in zip(*(part.tolist() for part in some), strict=True)}
    is_new = np.ones(len(batch.ids), bool)
    for row, id in enumerate(batch.ids.tolist() if taken else ()):
        is_new[row] = id not in taken
        if id in taken and taken[id] != [batch.records[row], batch.metadata[row]]:
            raise ids.taken_error(ids.decode_one(batch.ids, row))
    return is_new

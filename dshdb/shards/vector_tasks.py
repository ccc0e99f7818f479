"""Adding vectors to shards so that an add which failed half way can be repeated.

An add is known by a digest of its rows. It is noted in the first shard before any row is written, with the numbers
that its rows without ids get, and the note goes when all shards have their rows. An add that finds its own note is
a repetition: it takes the same numbers, and each shard passes over the rows that it has.
"""

import hashlib
import json
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata as metadata_bytes
from dshdb.base.arrays import Array
from dshdb.base.errors import CorruptionError, InputError, from_os
from dshdb.storage import files, values
from dshdb.storage.ids import Id, taken_error
from dshdb.vectors.rows import Row
from dshdb.vectors.tables import SparseTable, SparseVector, to_batch
from dshdb.vectors.vector_table import VectorTable

_NOTE = "UNFINISHED-"
_DIGEST_BYTES = 12
_CHECKED_ROWS = 1 << 14


class VectorRows(NamedTuple):
    """Checked rows."""

    ids: list[Id]
    vectors: Array | SparseTable
    metadata: Sequence[Mapping[str, object] | None] | None

    def take(self, places: list[int]) -> "VectorRows":
        vectors = self.vectors.take(places) if isinstance(self.vectors, SparseTable) else self.vectors[places]
        metadata = None if self.metadata is None else [self.metadata[place] for place in places]
        return VectorRows([self.ids[place] for place in places], vectors, metadata)

    def pack(self) -> bytes:
        table = self.vectors
        arrays = [table.offsets, table.positions, table.symbols] if isinstance(table, SparseTable) else [table]
        described = None if self.metadata is None else metadata_bytes.encode(self.metadata).tolist()
        return values.pack([self.ids, [(array.dtype.str, array.shape, array.tobytes()) for array in arrays], described])

    @staticmethod
    def unpack(content: bytes, length: int) -> "VectorRows":
        ids, packed, described = values.unpack(content)
        first, *others = (np.frombuffer(data, dtype).reshape(shape) for dtype, shape, data in packed)
        table = SparseTable((first, others[0], others[1]), length, "the vectors") if others else first
        return VectorRows(ids, table, described and list(map(metadata_bytes.decode, described)))


class Digest:
    """Of the rows of one add. Taking in rows also checks their metadata."""

    def __init__(self) -> None:
        self._hash = hashlib.blake2b(digest_size=_DIGEST_BYTES)

    def include(self, rows: VectorRows, *, numbered: bool = False) -> None:
        table = rows.vectors
        arrays = [table.offsets, table.positions, table.symbols] if isinstance(table, SparseTable) else [table]
        for first in range(0, len(rows.metadata or ()), _CHECKED_ROWS):
            arrays.append(metadata_bytes.encode((rows.metadata or ())[first : first + _CHECKED_ROWS]).data)
        checksums = [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays]
        self._hash.update(repr((len(rows.ids) if numbered else rows.ids, checksums)).encode())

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


def taken_ids(shard: VectorTable, ids: list[Id]) -> list[Id]:
    return [row.id for row in islice(shard.rows(ids), 1)]


def _add(shard: VectorTable, rows: VectorRows) -> None:
    """Rows that the shard has already, exactly, are passed over. So Dask may run this twice, too."""
    try:
        shard.put(*rows, None, replace=False)
    except InputError:
        taken = require_addable(shard, rows)
        shard.put(*rows.take([place for place, id in enumerate(rows.ids) if id not in taken]), None, replace=False)


def put(shard: VectorTable, pieces: Callable[[], Iterator[bytes]], replace: bool) -> None:
    with shard.transaction(None):
        for piece in pieces():
            rows = VectorRows.unpack(piece, shard.codec().form.width)
            if replace:
                shard.put(*rows, None, replace=True)
            else:
                _add(shard, rows)


def require_addable(shard: VectorTable, rows: VectorRows) -> set[Id]:
    """Return the ids of the rows that the shard has already, and raise if it has another row under one."""
    taken = {row.id: row for row in shard.rows(rows.ids)}
    for place, id in enumerate(rows.ids):
        if id in taken and not _is_row(taken[id], rows, place, shard.codec().form.width):
            raise taken_error(id)
    return set(taken)


def _is_row(stored: Row, rows: VectorRows, place: int, length: int) -> bool:
    packed = metadata_bytes.encode([stored.metadata, rows.metadata[place] if rows.metadata else None])
    given = rows.vectors[place : place + 1]
    if isinstance(given, np.ndarray) and isinstance(stored.vector, np.ndarray):
        return np.array_equal(stored.vector, given[0]) and packed[0] == packed[1]
    return _sparse(stored.vector, length) == _sparse(given, length) and packed[0] == packed[1]


def _sparse(vector: Array | SparseVector | SparseTable, length: int) -> SparseVector:
    _, positions, symbols = to_batch(vector, length, "the vectors").entries(0, 1, 256)
    return SparseVector(positions, symbols)

"""What the readers of vector files yield."""

from typing import NamedTuple

from dshdb.base.arrays import Array
from dshdb.base.metadata import Metadata
from dshdb.storage.ids import Id
from dshdb.vectors.tables import SparseTable

ID_NAMES = ("id", "ids", "query_id", "_id")


def find_id_name(names: list[str]) -> str | None:
    return next((name for known in ID_NAMES for name in names if name.lower() == known), None)


class Chunk(NamedTuple):
    """Some rows of a file, from its row `first` on. `ids` is None if the file has none."""

    first: int
    size: int
    ids: list[Id] | None
    vectors: Array | SparseTable
    metadata: list[Metadata] | None = None
    columns: list[str] | None = None  # their names, if a header gives them


class Expected(NamedTuple):
    """What the database needs of a file, and how to read it."""

    length: int
    alphabet: int
    array: str | None = None
    encoding: str | None = None
    columns: list[str] | None = None
    packed: bool = False  # `length` then counts bytes
    floats: bool = False  # there is then no alphabet

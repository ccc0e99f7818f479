"""What the readers of vector files yield."""

from typing import Any, NamedTuple


class Chunk(NamedTuple):
    """Some rows of a file, from its row `first` on. `ids` is None if the file has none."""

    first: int
    size: int
    ids: list[Any] | None
    vectors: Any
    metadata: list[dict[str, Any]] | None = None

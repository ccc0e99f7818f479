"""A join as units of work, which threads and machines can share."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array

PIECE = 1 << 16  # links after which a unit hands over what it has; one row's may come on top
QUERIES = 256  # rows whose later partners are one unit


class Links(NamedTuple):
    """Pairs of rows, with whatever numbers the join gives for each."""

    first: Array
    second: Array
    values: tuple[Array, ...] = ()

    def take(self, chosen: Array) -> "Links":
        return Links(self.first[chosen], self.second[chosen], tuple(column[chosen] for column in self.values))

    @staticmethod
    def join(pieces: Sequence["Links"]) -> "Links":
        columns = zip(*((piece.first, piece.second, *piece.values) for piece in pieces), strict=True)
        first, second, *values = map(np.concatenate, columns)
        return Links(first, second, tuple(values))


class Work(NamedTuple):
    """The tasks of a join. They can run at the same time, and each yields its links in pieces that take little time."""

    units: int
    run: Callable[[int], Iterator[Links]]

    def then(self, step: Callable[[Links], Links]) -> "Work":
        return Work(self.units, lambda unit: (step(piece) for piece in self.run(unit) if len(piece.first)))


NO_WORK = Work(0, lambda unit: iter(()))


def by_queries(rows: int, run: Callable[[int, int], Iterator[Links]]) -> Work:
    """Split a join into units of queries. `run(first, end)` finds the partners of that range of rows."""
    return Work(-(-rows // QUERIES), lambda unit: run(unit * QUERIES, min((unit + 1) * QUERIES, rows)))

"""A join on Dask workers. Each gets all the rows and a share of the work, and hands its links over bit by bit."""

from collections.abc import Generator

from dshdb.base.errors import StorageError
from dshdb.core.join import Join, JoinInput, JoinStep, run_steps
from dshdb.core.table import AnyTable
from dshdb.index.joins.work import PIECE

_MOST_PIECES = 256  # to an answer, so that progress shows


class _Share:
    def __init__(self, pieces: Generator[JoinStep]) -> None:
        self.pieces = pieces
        self._turn = -1
        self._answer: list[JoinStep] = []

    def answer(self, turn: int) -> list[JoinStep]:
        """Return the next steps, or the same ones again if Dask repeats a task."""
        if turn != self._turn:
            self._turn = turn
            self._answer = []
            links = 0
            for piece in self.pieces:
                self._answer.append(piece)
                links += len(piece.links.first) if piece.links else 0
                if links >= 4 * PIECE or len(self._answer) == _MOST_PIECES:
                    break
        return self._answer


_shares: dict[str, _Share] = {}


def begin(shard: AnyTable, token: str, join: Join, chosen_rows: JoinInput, threads: int, share: slice) -> None:
    _shares[f"{token} {shard.path}"] = _Share(run_steps(join, chosen_rows, threads, share))


def more(shard: AnyTable, token: str, turn: int) -> list[JoinStep]:
    """Return the next steps of the join, or none at its end."""
    if (share := _shares.get(f"{token} {shard.path}")) is None:
        raise StorageError("its worker was lost during the join, which must be repeated")
    return share.answer(turn)


def end(token: str) -> None:
    for key in list(_shares):
        if key.startswith(token):
            _shares.pop(key, None)

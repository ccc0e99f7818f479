"""Progress reports from long operations. The CLI listens; without a listener, a report costs next to nothing."""

from collections.abc import Callable
from contextvars import ContextVar

Listener = Callable[[str, int, int | None], None]

listener: ContextVar[Listener | None] = ContextVar("dshdb_progress", default=None)


def report(task: str, done: int, total: int | None = None) -> None:
    if (listen := listener.get()) is not None:
        listen(task, done, total)

"""What the commands show: progress and warnings on standard error, and tables on standard output."""

import contextlib
import logging
import os
import shutil
import stat
import sys
import textwrap
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from dshdb.base import progress
from dshdb.base.sheets import on_one_line

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_PATIENCE = 0.5  # seconds before a bar appears


class _Bars:
    """A bar for each task of long work, on a terminal."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._display: Progress | None = None
        self._tasks: dict[str, TaskID] = {}

    def __call__(self, task: str, done: int, total: int | None) -> None:
        if total is not None and done >= total:
            if self._display and task in self._tasks:
                self._display.remove_task(self._tasks.pop(task))
            return
        if time.monotonic() - self._started < _PATIENCE:
            return
        if self._display is None:
            from rich import progress as columns
            from rich.console import Console

            self._display = columns.Progress(
                columns.TextColumn("{task.description}", markup=False),
                columns.BarColumn(),
                columns.TaskProgressColumn(),
                columns.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._display.start()
        if task not in self._tasks:
            self._tasks[task] = self._display.add_task(on_one_line(task), total=total)
        self._display.update(self._tasks[task], completed=done, total=total)

    def clear(self) -> None:
        if self._display is not None:
            self._display.stop()
        self._display = None
        self._tasks = {}
        self._started = time.monotonic()


_bars = _Bars()


def _printable(text: object) -> str:
    return "\n".join(map(on_one_line, str(text).split("\n")))


def is_interactive() -> bool:
    return sys.stdout.isatty()


def note(text: object) -> None:
    _bars.clear()
    print(_printable(text), file=sys.stderr)


def say(text: object) -> None:
    _bars.clear()
    print(_printable(text), flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def _piped() -> bool:
    """What reads our output may print to the same terminal, through a bar."""
    return stat.S_ISFIFO(os.fstat(1).st_mode)


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    warnings.showwarning = lambda message, *where: note(f"warning: {message}")
    token = progress.listener.set(_bars if sys.stderr.isatty() and not _piped() else None)
    handler = _Notes()
    logging.getLogger("dshdb").addHandler(handler)
    try:
        yield
    finally:
        _bars.clear()
        logging.getLogger("dshdb").removeHandler(handler)
        progress.listener.reset(token)


def print_labelled(lines: dict[str, str]) -> None:
    width = max(shutil.get_terminal_size((120, 0)).columns, 30)
    for label, text in lines.items():
        say(textwrap.fill(text, width, initial_indent=f"{label:9}", subsequent_indent=" " * 9))


def size(count: float) -> str:
    for unit, factor in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= factor:
            return f"{count / factor:,.1f} {unit}"
    return f"{count:.0f} B"


def table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], *, numeric: Iterable[str] = (), optional: Sequence[str] = ()
) -> None:
    """In a narrow window, the `optional` columns go first to last; then text is folded, and numbers never are."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    _bars.clear()
    console = Console()
    cells = [[on_one_line(cell) for cell in row] for row in rows]
    widths = {column[0]: min(max(map(cell_len, column)), 28) + 2 for column in zip(headers, *cells, strict=True)}
    for name in optional:
        if sum(widths.values()) > console.width + 2:
            widths.pop(name, None)
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for name in widths:
        shown.add_column(
            Text(on_one_line(name)),
            justify="right" if name in numeric else "left",
            no_wrap=name in numeric,
            overflow="fold",
        )
    for row in cells:
        shown.add_row(*(Text(cell) for name, cell in zip(headers, row, strict=True) if name in widths))
    console.print(shown)

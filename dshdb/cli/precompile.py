"""The command that compiles every kernel ahead of its first use."""

import functools
import logging
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from dshdb.base import progress
from dshdb.cli import terminal
from dshdb.cli.arguments import Threads
from dshdb.core.search import thread_count
from dshdb.index.loading import find_loaders

_MOST_PROCESSES = 4  # each takes some hundred megabytes


@functools.cache
def loaders() -> dict[str, Callable[[], object]]:
    return find_loaders("dshdb.index") | find_loaders("dshdb.spectra.engine.kernels")


def _load(name: str) -> None:
    logging.getLogger("dshdb").setLevel(logging.ERROR)
    loaders()[name]()


def compile(threads: Threads = None) -> None:
    """Compile all kernels now, as for a container image. They go to NUMBA_CACHE_DIR, or beside the package.

    Example: dshdb compile
    """
    names = sorted(loaders(), key=lambda name: "search" not in name)  # the longest first
    pool = ProcessPoolExecutor(min(thread_count(threads), _MOST_PROCESSES), multiprocessing.get_context("spawn"))
    with pool:
        for done, _ in enumerate(pool.map(_load, names), 1):
            progress.report("compiling", done, len(names))
    terminal.say(f"{len(names)} kernels are compiled for this processor")

"""The command that compiles every kernel ahead of its first use."""

import functools
import importlib
import logging
import multiprocessing
import pkgutil
from concurrent.futures import ProcessPoolExecutor

from dshdb.base import progress
from dshdb.cli import terminal
from dshdb.cli.arguments import Threads
from dshdb.core.search import thread_count
from dshdb.jit.kernels import KERNELS, Kernel

_MOST_PROCESSES = 4  # each takes some hundred megabytes


@functools.cache
def _list_kernels() -> list[Kernel]:
    for package in map(importlib.import_module, ("dshdb.index", "dshdb.spectra.engine")):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(found.name)
    # The searches take longest, so they go first.
    return sorted(KERNELS, key=lambda one: (one.function.__name__ != "search", one.function.__module__))


def _load(number: int) -> None:
    logging.getLogger("dshdb").setLevel(logging.ERROR)
    _list_kernels()[number].load()


def compile(threads: Threads = None) -> None:
    """Compile all kernels now, as for a container image. They go to NUMBA_CACHE_DIR, or beside the package.

    Example: dshdb compile
    """
    count = len(_list_kernels())
    pool = ProcessPoolExecutor(min(thread_count(threads), _MOST_PROCESSES), multiprocessing.get_context("spawn"))
    with pool:
        for done, _ in enumerate(pool.map(_load, range(count)), 1):
            progress.report("compiling", done, count)
    terminal.say(f"{count} kernels are compiled for this processor")

"""The command that compiles every kernel ahead of its first use."""

import functools
import importlib
import logging
import multiprocessing
import pkgutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from dshdb.base import progress
from dshdb.cli import terminal
from dshdb.cli.arguments import Threads
from dshdb.core.search import thread_count

_MOST_PROCESSES = 4  # each takes some hundred megabytes


@functools.cache
def loaders() -> dict[str, Callable[[], object]]:
    from dshdb.index.dense import search as dense
    from dshdb.index.sparse import search as sparse
    from dshdb.jit import compiler

    dense.declare_all()
    sparse.declare_all()
    for package in map(importlib.import_module, ("dshdb.index", "dshdb.spectra.engine.kernels")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    return {name: load for name, load in compiler.LOADERS.items() if ".selftest." not in name}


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

"""Compiling kernels, or reading them from the cache, ahead of their first use."""

import importlib
import pkgutil
from collections.abc import Callable

from dshdb.base import forks


@forks.guarded
def find_loaders(package: str) -> dict[str, Callable[[], object]]:
    """Return a function for each kernel that the package and its parts can need, by the kernel's name."""
    from dshdb.jit import compiler

    for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        module = importlib.import_module(found.name)
        if hasattr(module, "declare_all"):  # it makes its kernels on demand
            module.declare_all()
    return {name: load for name, load in compiler.LOADERS.items() if name.startswith(f"{package}.")}


def load_kernels(engine: object) -> None:
    """Load all that an engine needs to build and to search."""
    for load in find_loaders(type(engine).__module__.rpartition(".")[0]).values():
        load()

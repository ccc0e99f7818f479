"""An embedded on-disk index that finds the stored vectors most likely to have produced a noisy query.

The names below, and those in the `__all__` of `dshdb.spectra` and `dshdb.shards`, are the public interface.
"""

import importlib
from types import ModuleType

from dshdb import forks
from dshdb.database import Database, Row, create, open
from dshdb.errors import BusyError, CorruptionError, Error, InputError
from dshdb.planning import plan
from dshdb.results import Hit, Hits, Results
from dshdb.theory.model import Model
from dshdb.theory.tree import Tree
from dshdb.vectors import SparseVector

__all__ = [
    "BusyError", "CorruptionError", "Database", "Error", "Hit", "Hits", "InputError", "Model", "Results", "Row",
    "SparseVector", "Tree", "create", "open", "plan",
]  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    """The two subpackages load when they are first used."""
    if name not in ("spectra", "shards"):
        raise AttributeError(f"module 'dshdb' has no attribute {name!r}")
    with forks.held_off():
        return importlib.import_module(f"dshdb.{name}")

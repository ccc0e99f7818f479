"""An embedded on-disk index that finds the stored vectors most likely to have produced a noisy query.

The names below, and those in the `__all__` of `dshdb.spectra` and `dshdb.shards`, are the public interface.
"""

import importlib
from typing import Any

from dshdb.base import early_signals as early_signals
from dshdb.base import forks
from dshdb.base.errors import (
    BusyError,
    CorruptionError,
    Error,
    ExistsError,
    InputError,
    MissingExtraError,
    MissingIdError,
    NotFoundError,
    OtherKindError,
    StateError,
    StorageError,
    UnknownFieldError,
)
from dshdb.core import op
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.join import Pairs
from dshdb.core.op import parse_filter
from dshdb.core.results import Hit, Hits, Results
from dshdb.core.verification import Verification
from dshdb.theory.exponents import Exponents
from dshdb.theory.model import Model
from dshdb.theory.tree import Tree
from dshdb.vectors.clusters import VectorClusters
from dshdb.vectors.database import Database, create, open
from dshdb.vectors.planning import Plan, plan
from dshdb.vectors.rows import Row
from dshdb.vectors.tables import SparseVector

__all__ = [
    "BusyError",
    "CorruptionError",
    "Database",
    "Error",
    "Evaluation",
    "ExistsError",
    "Explanation",
    "Exponents",
    "Hit",
    "Hits",
    "InputError",
    "MissingExtraError",
    "MissingIdError",
    "Model",
    "NotFoundError",
    "OtherKindError",
    "Pairs",
    "Plan",
    "Results",
    "Row",
    "SparseVector",
    "StateError",
    "StorageError",
    "Tree",
    "UnknownFieldError",
    "VectorClusters",
    "Verification",
    "create",
    "op",
    "open",
    "parse_filter",
    "plan",
]


def __getattr__(name: str) -> Any:
    """Load the two subpackages, and look up the version, when they are first used."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("dshdb")
    if name not in ("spectra", "shards"):
        raise AttributeError(f"module 'dshdb' has no attribute {name!r}")
    with forks.guard():
        return importlib.import_module(f"dshdb.{name}")

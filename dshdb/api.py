"""The public names of the package `dshdb`."""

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
from dshdb.core.history import Changes
from dshdb.core.join import Pairs
from dshdb.core.maintenance import Verification
from dshdb.core.op import parse_filter
from dshdb.core.results import Hit, Hits, HybridHit, Results
from dshdb.storage.log import Commit
from dshdb.theory.exponents import Exponents
from dshdb.theory.model import Model
from dshdb.theory.tree import Tree
from dshdb.vectors.database import Database, VectorClusters, create, open
from dshdb.vectors.inputs import SparseVector
from dshdb.vectors.planning import Plan, plan
from dshdb.vectors.rows import Row

__all__ = [
    "BusyError",
    "Changes",
    "Commit",
    "CorruptionError",
    "Database",
    "Error",
    "Evaluation",
    "ExistsError",
    "Explanation",
    "Exponents",
    "Hit",
    "Hits",
    "HybridHit",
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

"""Databases of vectors: their handle, their codec and their files."""

from dshdb.vectors.tables import SparseVector

__all__ = ["SparseVector"]  # release 1 had it at this path

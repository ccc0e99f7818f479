"""Comparing given spectra with each other, outside any library."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, offsets_of
from dshdb.index.engine import Rows, to_rows
from dshdb.index.sparse import engine, tables
from dshdb.index.sparse.layout import VALUES, Vectors
from dshdb.spectra.engine.kernels import pairing
from dshdb.theory.weights import SCALE


class Matches(NamedTuple):
    """A line for each two peaks that match."""

    pair: Array  # the number of the pair of spectra
    query: Array  # the place of the query's peak among all the queries' entries
    stored: Array  # and that of its partner among the stored spectra's


def _rows(vectors: Vectors) -> Rows:
    return to_rows(engine.pack(vectors, VALUES))


def matches(queries: Vectors, stored: Vectors) -> Matches:
    """Match the peaks of each query with those of the stored spectrum at the same place."""
    counts = queries.heads["count"]
    partners = np.empty(counts.sum(), np.int64)
    pairing.partners(tables.new_matcher(), _rows(stored), queries.heads, queries.entries, partners)
    matched = np.flatnonzero(partners >= 0)
    pair = np.repeat(np.arange(len(counts)), counts)[matched]
    query = queries.heads["first"][pair] + matched - offsets_of(counts)[pair]
    return Matches(pair, query, stored.heads["first"][pair] + partners[matched])


def most_similar(vectors: Vectors, groups: Array, sources: Array, reach: int) -> tuple[Array, Array]:
    """Find for spectra sorted by group the most similar of that group and another source, among the `reach` on
    either side; -1 if none shares a peak. Return those, and the entropy similarities."""
    best, similarities = np.empty((2, len(groups)), np.int64)
    pairing.most_similar(
        tables.new_matcher(), _rows(vectors), vectors.heads, vectors.entries, groups, sources, reach, best, similarities
    )
    return best, similarities / SCALE

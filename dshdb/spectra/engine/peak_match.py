"""Comparing given spectra with each other, outside any library."""

from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, offsets_of
from dshdb.index.engine import Rows, to_rows
from dshdb.index.sparse import engine, peak_match, state
from dshdb.index.sparse.layout import VALUES, Entry, Head, RecordView, Vectors, stored_at
from dshdb.index.sparse.state import Matcher
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.structs import I64, Span
from dshdb.theory.weights import SCALE


@inlined
def _similarity(matcher: Matcher, head: Head, entries: Span[Entry], stored: RecordView) -> int:
    total = 0
    for pair in peak_match.match(matcher, head, entries, stored, False):
        total += peak_match.entropy(entries[pair.query], stored, pair.stored)
    return total


@kernel
def _find_most_similar(
    matcher: Matcher,
    rows: Rows,
    heads: Span[Head],
    entries: Span[Entry],
    groups: I64,
    sources: I64,
    reach: int,
    best: I64,
    similarities: I64,
) -> None:
    for query in range(len(heads)):
        own = peak_match.entries_of(heads[query], entries)
        peak_match.prepare(matcher, own)
        best[query] = -1
        top = 0
        for row in range(max(query - reach, 0), min(query + reach + 1, len(heads))):
            if groups[row] == groups[query] and sources[row] != sources[query]:
                similarity = _similarity(matcher, heads[query], own, stored_at(rows, VALUES, row))
                if similarity > top:
                    top = similarity
                    best[query] = row
        similarities[query] = top


@kernel
def _find_partners(matcher: Matcher, rows: Rows, heads: Span[Head], entries: Span[Entry], found: I64) -> None:
    """Match query i with row i. For each query peak in turn, write the index of the row's matching peak, or -1."""
    done = 0
    for number in range(len(heads)):
        own = peak_match.entries_of(heads[number], entries)
        for at in range(len(own)):
            found[done + at] = -1
        peak_match.prepare(matcher, own)
        for pair in peak_match.match(matcher, heads[number], own, stored_at(rows, VALUES, number), False):
            found[done + pair.query] = pair.stored
        done += len(own)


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
    _find_partners(state.new_matcher(), _rows(stored), queries.heads, queries.entries, partners)
    matched = np.flatnonzero(partners >= 0)
    pair = np.repeat(np.arange(len(counts)), counts)[matched]
    query = queries.heads["first"][pair] + matched - offsets_of(counts)[pair]
    return Matches(pair, query, stored.heads["first"][pair] + partners[matched])


def most_similar(vectors: Vectors, groups: Array, sources: Array, reach: int) -> tuple[Array, Array]:
    """Find for spectra sorted by group the most similar of that group and another source, among the `reach` on
    either side; -1 if none shares a peak. Return those, and the entropy similarities."""
    best, similarities = np.empty((2, len(groups)), np.int64)
    _find_most_similar(
        state.new_matcher(), _rows(vectors), vectors.heads, vectors.entries, groups, sources, reach, best, similarities
    )
    return best, similarities / SCALE

"""Kernels that compare given spectra with each other, as a search would."""

from dshdb.index.engine import Rows
from dshdb.index.sparse import peak_match
from dshdb.index.sparse.layout import VALUES, Entry, Head
from dshdb.index.sparse.records import RecordView, stored_at
from dshdb.index.sparse.state import Matcher
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.structs import I64, Span


@inlined
def _similarity(matcher: Matcher, head: Head, entries: Span[Entry], stored: RecordView) -> int:
    total = 0
    for pair in peak_match.match(matcher, head, entries, stored, False):
        total += peak_match.entropy(entries[pair.query], stored, pair.stored)
    return total


@kernel
def most_similar(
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
def partners(matcher: Matcher, rows: Rows, heads: Span[Head], entries: Span[Entry], found: I64) -> None:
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

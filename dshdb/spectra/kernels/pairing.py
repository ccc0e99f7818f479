"""Kernels that compare given spectra with each other, as a search would."""

from dshdb.index.engine import Rows
from dshdb.index.machine.jit import inlined, kernel
from dshdb.index.machine.structs import I64, Span
from dshdb.index.sparse import matching
from dshdb.index.sparse.layout import VALUES, Entry, Head
from dshdb.index.sparse.records import Stored, stored_at
from dshdb.index.sparse.state import Matcher


@inlined
def _similarity(matcher: Matcher, head: Head, entries: Span[Entry], stored: Stored) -> int:
    total = 0
    for pair in matching.match(matcher, head, entries, stored, False):
        total += matching.entropy(entries[pair.query], stored, pair.stored)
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
) -> None:
    for query in range(len(heads)):
        own = matching.entries_of(heads[query], entries)
        matching.prepare(matcher, own)
        best[query] = -1
        top = 0
        for row in range(max(query - reach, 0), min(query + reach + 1, len(heads))):
            if groups[row] == groups[query] and sources[row] != sources[query]:
                similarity = _similarity(matcher, heads[query], own, stored_at(rows, VALUES, row))
                if similarity > top:
                    top = similarity
                    best[query] = row


@kernel
def partners(matcher: Matcher, rows: Rows, heads: Span[Head], entries: Span[Entry], found: I64) -> None:
    """For each entry of each query in turn: the place of its partner in the row beside that query, or -1."""
    done = 0
    for number in range(len(heads)):
        own = matching.entries_of(heads[number], entries)
        for at in range(len(own)):
            found[done + at] = -1
        matching.prepare(matcher, own)
        for pair in matching.match(matcher, heads[number], own, stored_at(rows, VALUES, number), False):
            found[done + pair.query] = pair.stored
        done += len(own)

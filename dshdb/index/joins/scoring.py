"""The kernel that scores given pairs of sparse rows, as a search would."""

from dshdb.index.engine import Rows
from dshdb.index.sparse import peak_match, scoring
from dshdb.index.sparse.layout import Entry, Head
from dshdb.index.sparse.records import stored_at
from dshdb.index.sparse.state import SparseContext, SparseSegment
from dshdb.jit.kernels import kernel
from dshdb.jit.lanes import prefetch
from dshdb.jit.structs import I64, Span

_AHEAD = 4  # pairs whose records are prefetched


@kernel
def score_pairs(
    setup: SparseContext,
    segments: Span[SparseSegment],
    rows: Span[Rows],
    heads: Span[Head],
    entries: Span[Entry],
    bounds: I64,
    partners: I64,
    scores: I64,
    matched: I64,
) -> None:
    """Score query i against `partners[bounds[i] : bounds[i + 1]]`, which are rows of the first segment."""
    for number in range(len(heads)):
        head = heads[number]
        own = peak_match.entries_of(head, entries)
        scoring.prepare(setup, own)
        for at in range(bounds[number], bounds[number + 1]):
            ahead = rows[0].offsets[partners[min(at + _AHEAD, len(partners) - 1)]]
            for line in range(0, 256, 64):
                prefetch(rows[0].records, ahead + line)
            stored = stored_at(rows[0], setup.tables.values, partners[at])
            scores[at], matched[at] = scoring.score(setup, head, own, stored, setup.choices.measure, 0)

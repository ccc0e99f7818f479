"""The kernels that find and describe each query's candidates: the compounds within its precursor window."""

import math

from dshdb.index import topk
from dshdb.index.engine import GROUP, KIND, Rows
from dshdb.index.sparse import accumulate, peak_match, scoring
from dshdb.index.sparse.layout import Entry, Head, RecordView, share_of, stored_at
from dshdb.index.sparse.state import Pair, SparseContext, SparseSegment
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F64, I64, Span, Struct
from dshdb.theory.weights import SCALE


class Shape(Struct):
    """Statistics of a cleaned spectrum."""

    peaks: int
    entropy: float
    centre: float  # its mean m/z over the precursor's, which falls as the collision energy rises


class Best(Struct):
    """The compound's spectrum with the highest score."""

    reference: int
    score: int
    entropy: int
    product: int
    matched: int
    precursor: int  # the query's precursor less its own
    explained: float  # the share of the query's intensity that is matched
    covered: float  # the share of its own intensity that is matched
    error: float  # the matches' m/z errors, in tolerances, weighted by intensity and summed
    shared_centre: float  # the matches' m/z over the precursor's, weighted and summed likewise
    shape: Shape


class Candidate(Struct):
    """A candidate compound of a query. All fields but `best` can be combined from the partial results of shards."""

    query: int
    group: float  # NaN for a spectrum that is a compound of its own
    spectra: int
    entropy_sum: int
    top_entropy: int
    top_product: int
    top_matched: int
    met: int  # a bit for each of the query's peaks, modulo 64, that any spectrum matches
    best: Best


_LOOK_BACK = 64  # candidates; a group that is met again after more comes twice, which keeps the time linear


@inlined
def _add_peak(shape: Shape, share: float, position: int, precursor: int) -> None:
    shape.peaks += 1
    shape.entropy -= share * math.log(share + 1e-300)
    shape.centre += share * position / precursor


@step
def _describe_best(setup: SparseContext, head: Head, own: Span[Entry], stored: RecordView, best: Best) -> None:
    best.explained = best.covered = best.error = best.shared_centre = 0.0
    for pair in peak_match.match(setup.scratch.matcher, head, own, stored, False):
        entry = own[pair.query]
        best.explained += entry.share
        best.covered += share_of(stored, pair.stored)
        best.error += entry.share * abs(entry.position - stored.positions[pair.stored]) / max(entry.reach, 1)
        best.shared_centre += entry.share * entry.position / head.precursor
    best.precursor = head.precursor - stored.precursor
    best.shape.peaks = 0
    best.shape.entropy = best.shape.centre = 0.0
    for at in range(len(stored.positions)):
        _add_peak(best.shape, share_of(stored, at), stored.positions[at], stored.precursor)


@inlined
def _count_in(candidate: Candidate, own: Span[Entry], stored: RecordView, pairs: Span[Pair]) -> tuple[int, int]:
    """Add a spectrum to a candidate's statistics, and return its entropy similarity and cosine."""
    entropy = product = 0
    for pair in pairs:
        entropy += peak_match.entropy(own[pair.query], stored, pair.stored)
        product += peak_match.product(own[pair.query], stored, pair.stored)
        candidate.met |= 1 << (pair.query & 63)
    entropy = min(entropy, int(SCALE))
    product = min(product, int(SCALE))
    candidate.spectra += 1
    candidate.entropy_sum += entropy
    candidate.top_entropy = max(candidate.top_entropy, entropy)
    candidate.top_product = max(candidate.top_product, product)
    candidate.top_matched = max(candidate.top_matched, len(pairs))
    return entropy, product


@step
def _meet(
    setup: SparseContext,
    all_rows: Span[Rows],
    reference: int,
    rows: Rows,
    head: Head,
    own: Span[Entry],
    found: Span[Candidate],
    count: int,
) -> int:
    """Add a row to one of the `count` candidates, or to a new one, which must be zeroed. Return their new number."""
    row = reference & 0xFFFFFFFF
    stored = stored_at(rows, setup.tables.values, row)
    if not (
        len(stored.positions) and peak_match.near(stored, head, head.window) and scoring.admits(setup, rows, head, row)
    ):
        return count
    group = topk.tag_of(rows, GROUP, row)
    at = max(count - _LOOK_BACK, 0)
    while at < count and found[at].group != group:
        at += 1
    if at == len(found):
        return count + 1
    candidate = found[at]
    candidate.group = group
    pairs = peak_match.match(setup.scratch.matcher, head, own, stored, False)
    score = scoring.by_table(setup, head, own, stored, pairs)
    entropy, product = _count_in(candidate, own, stored, pairs)
    best = candidate.best
    if (
        at == count
        or score > best.score
        or (score == best.score and topk.id_follows(all_rows, best.reference, reference))
    ):
        best.reference = reference
        best.score = score
        best.entropy = entropy
        best.product = product
        best.matched = len(pairs)
    return max(count, at + 1)


@step
def _is_akin(setup: SparseContext, rows: Rows, row: int, head: Head, own: Span[Entry]) -> bool:
    if topk.tag_of(rows, KIND, row) == head.kind:
        return True
    stored = stored_at(rows, setup.tables.values, row)
    same = len(stored.positions) == len(own)
    for at in range(len(own) if same else 0):
        same &= stored.positions[at] == own[at].position and share_of(stored, at) == own[at].share
    return same


@kernel
def gather(
    setup: SparseContext,
    segments: Span[SparseSegment],
    rows: Span[Rows],
    heads: Span[Head],
    entries: Span[Entry],
    apart: bool,
    found: Span[Candidate],
    counts: I64,
) -> None:
    """Fill the zeroed `found` with each query's candidates in turn, while all of a query's fit. `counts` gets the
    number of queries done, and that of their candidates.

    With `apart`, rows with the query's KIND tag (its laboratory) and copies of the query are left out.
    """
    done = 0
    for query in range(len(heads)):
        head = heads[query]
        own = peak_match.entries_of(head, entries)
        setup.scratch.query_score = setup.tables.constant
        for entry in own:
            setup.scratch.query_score += setup.tables.weights.query[entry.symbol]
        peak_match.prepare(setup.scratch.matcher, own)
        count = 0
        for segment in segments[head.variant * len(rows) : (head.variant + 1) * len(rows)]:
            listed = len(segment.channels) > 0
            first = accumulate.first_at_least(segment.precursors, (head.precursor - head.window) << 24)
            end = accumulate.first_at_least(segment.precursors, (head.precursor + head.window + 1) << 24)
            for at in range(first, end if listed else segment.rows.count):
                row = segment.precursors[at] & 0xFFFFFF if listed else at
                if head.precursor and len(own) and row < segment.rows.count and topk.allowed(segment.rows, row):
                    if apart and _is_akin(setup, segment.rows, row, head, own):
                        continue
                    reference = segment.rows.number << 32 | row
                    count = _meet(setup, rows, reference, segment.rows, head, own, found[done:], count)
                    if done + count > len(found):
                        return
        for candidate in found[done : done + count]:
            candidate.query = query
            reference = candidate.best.reference
            stored = stored_at(rows[reference >> 32], setup.tables.values, reference & 0xFFFFFFFF)
            _describe_best(setup, head, own, stored, candidate.best)
        done += count
        counts[0] = query + 1
        counts[1] = done


@kernel
def describe_queries(
    heads: Span[Head], entries: Span[Entry], shapes: Span[Shape], queries: I64, met: I64, shares: F64
) -> None:
    """Add each query's statistics to `shapes`, and the query intensity that each candidate matches to `shares`."""
    for query in range(len(heads)):
        head = heads[query]
        for entry in peak_match.entries_of(head, entries):
            _add_peak(shapes[query], entry.share, entry.position, max(head.precursor, 1))
    for candidate in range(len(queries)):
        own = peak_match.entries_of(heads[queries[candidate]], entries)
        for at in range(len(own)):
            shares[candidate] += own[at].share * ((met[candidate] >> (at & 63)) & 1)


@kernel
def find_share(ratios: F64, weights: F64, pseudocount: float, usual: float) -> float:
    """Bisect for the likeliest share of the queries whose compound is among their candidates."""
    low, high = 0.0, 1.0
    for _ in range(30):
        share = (low + high) / 2
        surplus = pseudocount * (usual - share)
        for query in range(len(ratios)):
            surplus += weights[query] * (share * ratios[query] / (share * ratios[query] + 1 - share) - share)
        low, high = (share, high) if surplus > 0 else (low, share)
    return (low + high) / 2

"""The kernels that find and describe each query's candidates: the compounds within its precursor window."""

import math

from dshdb.index import topk
from dshdb.index.engine import GROUP, KIND, Rows
from dshdb.index.sparse import accumulate, peak_match, scoring
from dshdb.index.sparse.layout import Entry, Head, RecordView, share_of, stored_at
from dshdb.index.sparse.state import Pair, SparseContext, SparseSegment
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F64, I64, Span, Struct
from dshdb.spectra.tolerance import UNITS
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
    best.shape.peaks = len(stored.positions)
    best.shape.entropy = best.shape.centre = 0.0
    for at in range(len(stored.positions)):
        best.shape.entropy -= share_of(stored, at) * math.log(share_of(stored, at) + 1e-300)
        best.shape.centre += share_of(stored, at) * stored.positions[at] / stored.precursor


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


class CandidateFeatures(Struct):
    """What a calibration knows of a candidate. None comes from a query's metadata.

    Users' libraries store weights under these names. A feature whose definition changes must therefore get a new name,
    and the old one must stay. Release 2 stored weights without names, for the first 30 in this order.

    The *reference* is the compound's spectrum with the highest score. A share of a spectrum is a part of its
    intensity, as entropy similarity weighs it.
    """

    fragment_score: float  # the likelihood score, without what the precursor adds
    entropy_similarity: float
    cosine: float
    matched_peaks: float
    no_matched_peak: float
    matched_of_query: float
    matched_of_reference: float
    query_explained: float
    reference_explained: float
    fragment_error: float  # the mean over the matches, in tolerances
    matched_mz: float  # their mean m/z over the precursor's
    precursor_error: float
    reference_peaks: float
    reference_entropy: float
    reference_mz: float
    top_entropy_similarity: float  # among all the compound's spectra at this precursor
    top_cosine: float
    top_matched_peaks: float
    mean_entropy_similarity: float
    reference_spectra: float
    query_explained_by_all: float
    precursor_mz: float
    query_peaks: float
    query_entropy: float
    query_mz: float
    candidates: float
    fragment_score_lead: float  # a lead is the margin over the query's best other candidate
    top_entropy_lead: float
    mean_entropy_lead: float
    query_explained_lead: float


FEATURES = CandidateFeatures.dtype.names or ()
_WIDTH, _FIRST_LEAD = len(FEATURES), FEATURES.index("fragment_score_lead")
_LONE_SCORE = -5.0  # the score of a leader's rival, at least


@inlined
def _describe_match(one: CandidateFeatures, found: Candidate, head: Head, precursor_weight: float) -> None:
    best = found.best
    score = best.score / SCALE - precursor_weight * (abs(best.precursor) <= head.near)
    one.fragment_score = math.asinh(score / 2)
    one.fragment_score_lead = score
    one.entropy_similarity = best.entropy / SCALE
    one.cosine = best.product / SCALE
    one.matched_peaks = math.log1p(best.matched)
    one.no_matched_peak = best.matched == 0
    one.matched_of_query = best.matched / head.count
    one.matched_of_reference = best.matched / best.shape.peaks
    one.query_explained = best.explained
    one.reference_explained = best.covered
    one.fragment_error = best.error / max(best.explained, 1e-9)
    one.matched_mz = best.shared_centre / max(best.explained, 1e-9)
    one.precursor_error = math.log1p(abs(best.precursor) / head.precursor * 1e6 / 2)
    one.reference_peaks = math.log(best.shape.peaks)
    one.reference_entropy = best.shape.entropy
    one.reference_mz = min(best.shape.centre, 1.0)


@inlined
def _describe_compound(one: CandidateFeatures, found: Candidate, own: Span[Entry]) -> None:
    explained = 0.0
    for at in range(len(own)):
        explained += own[at].share * (found.met >> (at & 63) & 1)
    one.top_entropy_similarity = one.top_entropy_lead = found.top_entropy / SCALE
    one.top_cosine = found.top_product / SCALE
    one.top_matched_peaks = math.log1p(found.top_matched)
    one.mean_entropy_similarity = one.mean_entropy_lead = found.entropy_sum / SCALE / found.spectra
    one.reference_spectra = math.log(found.spectra)
    one.query_explained_by_all = one.query_explained_lead = explained


@inlined
def _turn_into_leads(table: F64, column: int, alone: float) -> None:
    """`table` has the candidates of one query. The leader's rival is at least `alone`."""
    top, second = -math.inf, -math.inf
    for at in range(column, len(table), _WIDTH):
        top, second = max(top, table[at]), max(second, min(top, table[at]))
    rival = top if second == top else max(second, alone)
    for at in range(column, len(table), _WIDTH):
        table[at] -= rival if table[at] == top else top


@kernel
def describe(
    heads: Span[Head],
    entries: Span[Entry],
    found: Span[Candidate],
    starts: I64,
    precursor_weight: float,
    features: Span[CandidateFeatures],
    table: F64,
) -> None:
    """`table` is the memory of `features`."""
    for number, first in enumerate(starts):
        end = starts[number + 1] if number + 1 < len(starts) else len(found)
        head = heads[found[first].query]
        own = peak_match.entries_of(head, entries)
        entropy = centre = 0.0
        for entry in own:
            entropy -= entry.share * math.log(entry.share + 1e-300)
            centre += entry.share * entry.position / head.precursor
        for at in range(first, end):
            one = features[at]
            _describe_match(one, found[at], head, precursor_weight)
            _describe_compound(one, found[at], own)
            one.precursor_mz = math.log(head.precursor / UNITS)
            one.query_peaks = math.log(head.count)
            one.query_entropy = entropy
            one.query_mz = min(centre, 1.0)
            one.candidates = math.log(end - first)
        for column in range(_FIRST_LEAD, _FIRST_LEAD + 4):
            _turn_into_leads(
                table[first * _WIDTH : end * _WIDTH], column, _LONE_SCORE if column == _FIRST_LEAD else 0.0
            )
        for one in features[first:end]:
            one.fragment_score_lead = math.asinh(one.fragment_score_lead / 2)

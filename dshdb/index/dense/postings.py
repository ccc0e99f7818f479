"""Reading buckets: their signatures are tested, and the rows that pass, the survivors, are scored.

Each step waits for memory, and first for the translation of an address. Those waits overlap only in a loop without
unpredictable branches, so buckets are queued, and each step is made for all of them before the next.

The test tightens as the hits improve. So only a survivor with the best signature so far is scored at once, and the
others wait to be tested again.
"""

from dshdb.index import topk
from dshdb.index.dense import scoring
from dshdb.index.dense.layout import NEVER, SEEN_ROWS, SURVIVORS, DenseContext, DenseSegment, Probe, Queued
from dshdb.index.dense.planner import BUCKET_COST, POSTING_COST, SURVIVOR_COST
from dshdb.index.dense.scoring import DenseQuery
from dshdb.index.engine import Rows, SearchStats
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import at_most, bit_count, higher_bits, into_line, load, lowest_bit, popcount, prefetch, store
from dshdb.jit.structs import Span
from dshdb.theory.weights import SCALE

_AHEAD = 96  # cache lines of signatures that are prefetched while others are tested


@inlined
def _set_level(probe: Probe, tally: SearchStats) -> None:
    probe.level = bit_count(at_most(load(probe.levels, 0), tally.threshold / SCALE)) - 1


@inlined
def _limit(setup: DenseContext, strong_count: int) -> int:
    return setup.noise.limits[65 * max(setup.probe.level, 0) + strong_count]


@inlined
def _is_new(probe: Probe, rows: Rows, row: int) -> bool:
    """Return whether a row is allowed and was not scored before, and if so mark it as scored."""
    if row >= rows.count or (probe.seen[row >> 3] >> (row & 7)) & 1 or not topk.allowed(rows, row):
        return False
    probe.seen[row >> 3] |= 1 << (row & 7)
    probe.seen_rows[probe.seen_count % SEEN_ROWS] = row
    probe.seen_count += 1
    return True


@inlined
def start(probe: Probe, tally: SearchStats) -> None:
    probe.queued = probe.survivor_count = probe.seen_count = 0
    probe.best_test = NEVER
    probe.promising = -1
    _set_level(probe, tally)


@step
def forget(probe: Probe, rows: Rows) -> None:
    """Clear the marks of the scored rows, for the next search."""
    seen = probe.seen
    if probe.seen_count <= SEEN_ROWS:
        for row in probe.seen_rows[: probe.seen_count]:
            seen[row >> 3] = 0
    else:
        for at in range((rows.count + 7) >> 3):
            seen[at] = 0


@step
def _score_from(setup: DenseContext, segment: DenseSegment, query: DenseQuery, first: int) -> None:
    """Score and drop the survivors from `first` on, if they still pass."""
    probe = setup.probe
    rows = segment.rows
    survivors = probe.survivors[first : probe.survivor_count]
    kept = 0
    for survivor in survivors:
        survivors[kept].posting = survivor.posting
        kept += survivor.test >> 8 <= _limit(setup, survivor.test & 255)
    for survivor in survivors[:kept]:  # from here on, `posting` is a row
        survivor.posting = segment.bands[survivor.posting >> 32].rows[survivor.posting & 0xFFFFFFFF]
    count = 0
    for survivor in survivors[:kept]:
        if _is_new(probe, rows, survivor.posting):
            probe.candidates[count] = survivor.posting
            count += 1
    for row in probe.candidates[: min(count, 64)]:
        prefetch(rows.records, row * rows.width)
    scoring.consider_rows(setup, rows, query, probe.candidates[:count])
    query.leaders.tally.scored += count
    probe.work += count * setup.choices.score_cost
    probe.survivor_count = first
    _set_level(probe, query.leaders.tally)


@inlined
def _score_promising(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> None:
    probe = setup.probe
    if probe.promising >= 0:
        best = probe.survivors[probe.promising]
        last = probe.survivors[probe.survivor_count - 1]
        best.posting, last.posting = last.posting, best.posting
        best.test, last.test = last.test, best.test
        probe.promising = -1
        _score_from(setup, segment, query, probe.survivor_count - 1)


@step
def score_waiting(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> None:
    _score_promising(setup, segment, query)
    _score_from(setup, segment, query, 0)


@inlined
def _test(setup: DenseContext, segment: DenseSegment, band: int, first: int, end: int) -> int:
    """Collect the survivors among a band's postings. Return where it stopped, which is early if there is no room."""
    probe = setup.probe
    signatures = segment.bands[band].signatures
    word = segment.hashing.signature_words[band]
    wanted = probe.signatures[word]
    strong = probe.signatures[setup.packer.words + word]
    shift = setup.noise.strong_shift
    limit = _limit(setup, bit_count(strong))
    count = probe.survivor_count
    while first < end:
        wrong = load(signatures, first) ^ wanted
        cost = popcount(wrong) + (popcount(wrong & strong) << shift) if strong else popcount(wrong)
        passed = at_most(cost, limit)
        first += 8
        if passed:
            passed &= (1 << min(end + 8 - first, 8)) - 1
            store(probe.costs, 0, cost)
            while passed:
                test = probe.costs[lowest_bit(passed)] << 8 | bit_count(strong)
                survivor = probe.survivors[count]
                survivor.posting = band << 32 | (first - 8 + lowest_bit(passed))
                survivor.test = test
                if test < probe.best_test:
                    probe.best_test = test
                    probe.promising = count
                count += 1
                passed = higher_bits(passed)
            if count > SURVIVORS - 8:
                break
    probe.work += (count - probe.survivor_count) * SURVIVOR_COST
    probe.survivor_count = count
    return first


@inlined
def _lines(bucket: Queued) -> int:
    return (bucket.end - bucket.first + 15) >> 3


@inlined
def _locate(segment: DenseSegment, queue: Span[Queued]) -> None:
    """Find each bucket's postings, clamped to the band in case the stored numbers are damaged."""
    bands = segment.bands
    count = segment.rows.count
    for bucket in queue:
        starts = bands[bucket.band].starts
        key = bucket.first
        end = min(starts[key + 1], count)
        bucket.first = min(starts[key], end)
        bucket.end = end
    for bucket in queue:
        prefetch(bands[bucket.band].signatures, bucket.first)


@inlined
def _fetch(segment: DenseSegment, bucket: Queued) -> int:
    signatures = segment.bands[bucket.band].signatures
    first = bucket.first
    for at in range(first + 8 - into_line(signatures, first), min(bucket.end, first + 8 * _AHEAD), 8):
        prefetch(signatures, at)
    return _lines(bucket)


@step
def read_queue(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> None:
    """Test the postings of the queued buckets."""
    probe = setup.probe
    queue = probe.queue[: probe.queued]
    _locate(segment, queue)
    fetched = coming = read = 0
    for bucket in queue:
        while fetched < len(queue) and coming < _AHEAD:
            coming += _fetch(segment, queue[fetched])
            fetched += 1
        coming -= _lines(bucket)
        first, end = bucket.first, bucket.end
        read += end - first
        while first < end:
            first = _test(setup, segment, bucket.band, first, end)
            if probe.survivor_count > SURVIVORS - 8:
                score_waiting(setup, segment, query)
    query.leaders.tally.buckets += len(queue)
    query.leaders.tally.postings += read
    probe.work += len(queue) * BUCKET_COST + read * POSTING_COST
    probe.queued = 0
    _score_promising(setup, segment, query)

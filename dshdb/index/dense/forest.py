"""Multi-probe search of one segment's bands (LSH tables) for one query.

Buckets are taken in order of priority, across all bands. For each noise level the search keeps the chance that a
row of that level has been missed so far, and it stops when the chance is small at the level of the k-th hit. While
no hit reaches the match floor, it stops when the chance is small on average over the model's true pairs. Without
a model there is no floor, and a search that finds no close hit gives up.
"""

import math

from dshdb.index.dense import postings, scoring
from dshdb.index.dense.layout import NEVER, PRIORITY_UNIT, QUEUE, STACK, DenseContext, DenseSegment, Node, Probe
from dshdb.index.dense.planner import BUCKET_COST, POSTING_COST
from dshdb.index.dense.scoring import DenseQuery
from dshdb.index.dense.signature import PASS
from dshdb.index.engine import FOREST, SearchStats
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import as_i64, as_u8, load, prefetch, repeat, single, store, total
from dshdb.theory.noise import LEVELS
from dshdb.theory.weights import SCALE

_STEP = PRIORITY_UNIT // 2  # how far the priority cutoff falls below the best bucket not yet taken
_CLEAN = LEVELS - 3  # reading early can end a search only once a row of this level would have been found
_GIVE_UP = 0.7  # of the cost of a scan
_TRIAL = 0.08  # of the cost of a scan in a batch
_RETURNS = 1.25  # work grows about as this power of -log(miss), since later buckets are less likely
_SPREAD = 0x0101010101010101  # a one in each byte


@inlined
def _prepare(setup: DenseContext, query: DenseQuery) -> None:
    """Work out the query's signature words, and its symbols if it came as packed bits."""
    noise = setup.noise
    words = setup.packer.words
    signatures = setup.probe.signatures
    for word in range(2 * words):
        signatures[word] = 0
    for symbol in range(setup.weights.symbols):
        mask = scoring.mask_of(setup, query, symbol)
        for word in range(words):
            signatures[word] |= mask[word] & -noise.preferred[symbol]
            signatures[words + word] |= mask[word] & -noise.strong[symbol]
    bits = as_u8(scoring.mask_of(setup, query, setup.weights.symbols - 1))
    for at in range(8 * words if setup.packer.by_bytes else 0):
        as_i64(query.symbols)[at] = (bits[at] & 127) * 0x0002040810204081 & _SPREAD | (bits[at] >> 7) << 56


@inlined
def _miss(setup: DenseContext) -> float:
    """Return the chance of having missed a row at the noise level of the k-th hit."""
    probe = setup.probe
    if probe.level >= 0:
        return probe.miss[probe.level]
    return total(load(probe.miss, 0) * load(setup.noise.prior, 0)) if setup.noise.has_floor else 1.0


@step
def _hopeless(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> bool:
    """Return whether the rest of the search is likely to cost more than a scan."""
    probe = setup.probe
    postings_each = segment.rows.count / len(segment.bands[0].starts)
    if probe.work + probe.queued * (BUCKET_COST + postings_each * POSTING_COST) < probe.trial_work:
        return False
    postings.read_queue(setup, segment, query)
    have = max(-math.log(_miss(setup) + 1e-30), 1e-9)
    needed = probe.work * math.exp(_RETURNS * math.log(-math.log(setup.choices.allowed_miss) / have))
    probe.trial_work = 2 * probe.work
    return probe.work > probe.most_work or needed - probe.work > probe.most_work


@step
def _sure(setup: DenseContext, tally: SearchStats) -> bool:
    """Return whether recall is met. Between levels, the nearly convex 1 / log(miss) is interpolated, which is safe."""
    level, miss, scores = setup.probe.level, setup.probe.miss, setup.probe.levels
    allowed = setup.choices.allowed_miss
    if _miss(setup) <= allowed:
        return True
    if level < 0 or level == LEVELS - 1 or miss[level + 1] > allowed or miss[level] >= 1:
        return False
    part = (tally.threshold / SCALE - scores[level]) / (scores[level + 1] - scores[level])
    between = (1 - part) / math.log(miss[level]) + part / math.log(miss[level + 1])
    return between * math.log(allowed) <= 1


@inlined
def _symbol(segment: DenseSegment, query: DenseQuery, band: int, level: int) -> int:
    return query.symbols[segment.hashing.positions[band * segment.hashing.depth + level]]


@inlined
def _set(node: Node, key: int, paid: int, first_open: int) -> None:
    node.key = key
    node.paid = paid
    node.first_open = first_open


@inlined
def _likeliest(probe: Probe, segment: DenseSegment, query: DenseQuery, band: int, slack: int) -> tuple[int, int]:
    """Put the band's best bucket at the bottom of the stack, and note the levels that have another class within
    `slack`. Return how many those are, and the least penalty at any other level."""
    hashing, walk = segment.hashing, segment.walk
    key = count = 0
    least = NEVER
    mass = repeat(single(1))
    for level in range(hashing.depth):
        symbol = _symbol(segment, query, band, level)
        key += walk.best[symbol] * hashing.multipliers[level]
        mass = mass * load(walk.stay, LEVELS * symbol)
        penalty = walk.penalty[symbol * hashing.class_count]
        if penalty <= slack:
            probe.open[count] = level << 8 | symbol
            count += 1
        else:
            least = min(least, penalty)
    _set(probe.stack[0], key, 0, 0)
    store(probe.stack_mass, 0, mass)
    return count, least


@inlined
def _enqueue(setup: DenseContext, segment: DenseSegment, query: DenseQuery, band: int, key: int) -> bool:
    """Queue a bucket, and read the queue if it is full. Return False if that has used up the work allowed."""
    probe = setup.probe
    bucket = probe.queue[probe.queued]
    bucket.band = band
    bucket.first = key
    probe.queued += 1
    prefetch(segment.bands[band].starts, key)
    if probe.queued < QUEUE:
        return True
    postings.read_queue(setup, segment, query)
    return probe.work <= probe.most_work


@step
def _take(setup: DenseContext, segment: DenseSegment, query: DenseQuery, band: int, slack: int) -> bool:
    """Queue the band's buckets that give up at most `slack` of its best priority and were not taken before.

    A bucket is the best one with other classes at some levels, so each costs one step from its parent.
    Return False if there are too many.
    """
    probe = setup.probe
    hashing = segment.hashing
    walk = segment.walk
    stack = probe.stack
    masses = probe.stack_mass
    penalties = walk.penalty
    open_count, least = _likeliest(probe, segment, query, band, slack)
    before = covered = load(probe.covered, LEVELS * band)
    size = 1
    while size:
        size -= 1
        key, paid, first_open = stack[size].key, stack[size].paid, stack[size].first_open
        mass = load(masses, LEVELS * size)
        if paid > probe.taken[band]:
            covered = covered + mass
            if not _enqueue(setup, segment, query, band, key & hashing.key_mask):
                return False
        for place in range(first_open, open_count):
            level = probe.open[place] >> 8
            other = (probe.open[place] & 255) * hashing.class_count
            while paid + penalties[other] <= slack:
                if size == STACK:
                    return False
                _set(
                    stack[size],
                    key + walk.other[other] * hashing.multipliers[level],
                    paid + penalties[other],
                    place + 1,
                )
                store(masses, LEVELS * size, mass * load(walk.ratio, LEVELS * other))
                size += 1
                other += 1
            least = min(least, paid + penalties[other])
    store(probe.covered, LEVELS * band, covered)
    store(probe.miss, 0, load(probe.miss, 0) * (covered * -PASS + 1) / (before * -PASS + 1))
    probe.taken[band] = slack
    probe.untaken[band] = probe.base[band] - least
    return True


@step
def _settled(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> bool:
    """Read and score all that waits, and return whether recall is met. A first hit above the floor can undo that."""
    postings.read_queue(setup, segment, query)
    postings.score_waiting(setup, segment, query)
    return _sure(setup, query.leaders.tally)


@step
def _lower_threshold(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> bool:
    """Probe buckets of ever lower priority until recall is met. Return False if that becomes too much work."""
    probe = setup.probe
    tally = query.leaders.tally
    before = tally.buckets
    look = 2  # the queue is read early after this many buckets, then after four times as many
    while True:
        threshold = -NEVER
        for band in range(len(segment.bands)):
            threshold = max(threshold, probe.untaken[band] - _STEP)
        if threshold < -NEVER // 2:
            return _settled(setup, segment, query)
        for band in range(len(segment.bands)):
            if probe.untaken[band] < threshold:
                continue
            if not _take(setup, segment, query, band, probe.base[band] - threshold):
                return False
            if tally.buckets - before + probe.queued >= look and probe.miss[_CLEAN] < 0.1:
                postings.read_queue(setup, segment, query)
                look = 4 * (tally.buckets - before)
                if probe.level < 0:
                    postings.score_waiting(setup, segment, query)
            if _sure(setup, tally) and _settled(setup, segment, query):
                return True
            if _hopeless(setup, segment, query):
                return False


@step
def search(setup: DenseContext, segment: DenseSegment, query: DenseQuery) -> bool:
    """Search the bands. Return False if meeting the recall would cost about as much as a scan, which must follow."""
    probe, choices = setup.probe, setup.choices
    _prepare(setup, query)
    for band in range(len(segment.bands)):
        priority = 0
        for level in range(segment.hashing.depth):
            priority += segment.walk.priority[_symbol(segment, query, band, level)]
        probe.base[band] = probe.untaken[band] = priority
        probe.taken[band] = -1
        store(probe.covered, LEVELS * band, 0)
    store(probe.miss, 0, 1)
    postings.start(probe, query.leaders.tally)
    probe.work = 0
    probe.most_work = _GIVE_UP * choices.scan_cost * segment.rows.allowed_count
    probe.trial_work = _TRIAL * choices.batch_cost * segment.rows.allowed_count
    if choices.route == FOREST:
        probe.most_work = probe.trial_work = 1e9 if setup.noise.has_floor else 1e6
    sure = _lower_threshold(setup, segment, query)
    postings.forget(probe, segment.rows)
    return sure

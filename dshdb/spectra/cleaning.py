"""The kernel that turns raw peaks into sparse entries.

Cleaning follows the defaults of Flash entropy search (Li and Fiehn, 2023), so that entropy similarities agree:
drop the precursor's region, merge close peaks, and drop those under 1% of the base peak.
"""

import math

import numpy as np

from dshdb.arrays import Array
from dshdb.index.jit import inlined, kernel, step
from dshdb.index.machine import f64, i64, u8
from dshdb.index.sparse.gathering import first_at_least
from dshdb.index.sparse.layout import DIRECT, ENTRY, HEAD, OFFSET
from dshdb.index.structs import Record
from dshdb.spectra.tolerance import LARGEST_MZ, UNITS
from dshdb.theory.weights import SCALE

_PRECURSOR_GAP = 1.6
_CLOSEST = 0.05
_NOISE = 0.01 * (1 - 1e-6)  # a peak that another program kept at 1%, in single precision, stays
_MOST_PEAKS = 2000


@step
def _sort(keys: Array, other: Array) -> None:
    """Sort by `keys`, moving `other` along. A Shell sort: in place, and quick on the usual, sorted input."""
    gap = 1
    while 9 * gap < len(keys):
        gap = 3 * gap + 1
    while gap:
        for last in range(gap, len(keys)):
            key, value, at = keys[last], other[last], last
            while at >= gap and keys[at - gap] > key:
                keys[at], other[at], at = keys[at - gap], other[at - gap], at - gap
            keys[at], other[at] = key, value
        gap //= 3


@inlined
def _tolerance(rules: Record, mz: float) -> float:
    return float(rules.daltons + rules.ppm * 1e-6 * mz)


@inlined
def _spacing(rules: Record, mz: float) -> float:
    """Peaks further apart than twice the tolerance cannot both match one other peak."""
    return _tolerance(rules, mz) if rules.binned else max(_CLOSEST, 2 * _tolerance(rules, mz) + 2 / UNITS)


@step
def _keep(mz: Array, intensity: Array, least: float) -> int:
    """Close up the peaks that reach `least`, and put them in order. Returns how many there are."""
    count, ordered = 0, True
    for at in range(len(mz)):
        if intensity[at] >= least:
            ordered &= count == 0 or mz[at] >= mz[count - 1]
            mz[count], intensity[count], count = mz[at], intensity[at], count + 1
    if not ordered:
        _sort(mz[:count], intensity[:count])
    return count


@step
def _merge_close(rules: Record, mz: Array, intensity: Array, work: Array) -> bool:
    """Each peak, strongest first, absorbs its free neighbours, which are left with no intensity. False if no two
    peaks were close."""
    keys, places, merged, centres, count = work[0], work[1], work[2], work[3], 0
    for at in range(len(mz)):
        left = at > 0 and mz[at] - mz[at - 1] < _spacing(rules, mz[at])
        if left or (at + 1 < len(mz) and mz[at + 1] - mz[at] < _spacing(rules, mz[at + 1])):
            keys[count], places[count], count = -intensity[at], at, count + 1
    _sort(keys[:count], places[:count])
    for rank in range(count):
        at = int(places[rank])
        first, end, merged[rank], moment = at, at + 1, 0.0, 0.0
        while intensity[at] and first > 0 and mz[at] - mz[first - 1] < _spacing(rules, mz[at]):
            first -= 1
        while intensity[at] and end < len(mz) and mz[end] - mz[at] < _spacing(rules, mz[end]):
            end += 1
        for other in range(first, end):
            merged[rank] += intensity[other]
            moment += intensity[other] * (mz[other] - mz[at])
            intensity[other] = 0
        centres[rank] = mz[at] + moment / merged[rank] if merged[rank] else mz[at]
    for rank in range(count):
        mz[int(places[rank])], intensity[int(places[rank])] = centres[rank], merged[rank]
    return count > 0


@inlined
def _largest(values: Array) -> float:
    top = 0.0
    for value in values:
        top = max(top, value)
    return top


@step
def _clean(rules: Record, raw: Array, mz: Array, intensity: Array, work: Array) -> int:
    """`raw` is the precursor's m/z, its charge, the peaks' m/z and their intensities. Returns the peaks left."""
    size, precursor = len(mz), raw[0]
    # A multiply charged precursor has fragments above its own m/z.
    highest = min(precursor * max(abs(raw[1]), 1) - _PRECURSOR_GAP, LARGEST_MZ) if precursor > 0 else LARGEST_MZ
    for at in range(size):
        mz[at], value = raw[2 + at], raw[2 + size + at]
        usable = 0 < mz[at] <= highest and 0 < value < 1e300
        intensity[at] = (
            value if usable and not (precursor > 0 and -_PRECURSOR_GAP < mz[at] - precursor < _PRECURSOR_GAP) else 0
        )
        if rules.binned:
            mz[at] = math.floor(min(mz[at], LARGEST_MZ) / (2 * rules.daltons) + 0.5) * (2 * rules.daltons)
    count = _keep(mz, intensity, 1e-300)
    while _merge_close(rules, mz[:count], intensity[:count], work):
        count = _keep(mz[:count], intensity[:count], 1e-300)
    count = _keep(mz[:count], intensity[:count], _NOISE * _largest(intensity[:count]))
    if count > _MOST_PEAKS:
        _sort(intensity[:count], mz[:count])
        for at in range(count - _MOST_PEAKS):
            intensity[at] = 0
        count = _keep(mz[:count], intensity[:count], 1e-300)
    return count


@step
def _weigh(rules: Record, intensity: Array, entries: Record, work: Array) -> None:
    """Each entry's unit-length intensity for the cosine, weighted share for the entropy, and symbol."""
    top, total, squares, entropy, logs = _largest(intensity), 0.0, 0.0, 0.0, work[0]
    for value in intensity:
        total, squares = total + value / top, squares + (value / top) ** 2
    for at in range(len(intensity)):
        logs[at] = math.log(intensity[at] / top / total)
        entropy -= intensity[at] / top / total * logs[at]
    power, weighted = min(0.25 + 0.25 * entropy, 1.0), 0.0
    for at in range(len(intensity)):
        entries[at].share = math.exp(power * logs[at])
        weighted += entries[at].share
    for at in range(len(intensity)):
        entry = entries[at]
        entry.share, entry.unit = (
            np.float32(entry.share / weighted),
            np.float32(intensity[at] / top / math.sqrt(squares)),
        )
        grade = int((math.log(weighted) - power * logs[at]) * rules.steps)
        if not rules.steps:
            grade = 0
            for other in range(len(intensity)):
                grade += intensity[other] > intensity[at] or (intensity[other] == intensity[at] and other < at)
        entry.symbol = u8(rules.symbol_of)[min(max(grade, 0), 255)]


@inlined
def _rarity(rules: Record, quantiles: int, place: int, entry: Record) -> int:
    """An entry's own weight: by how much less often than usual an unrelated peak falls into its window."""
    knots, count, reach, chance = i64(quantiles), rules.quantile_count, entry.reach, 0.0
    at = first_at_least(knots, 0, count, place - reach)
    for sign in (-1, 1):
        edge = place + sign * reach + (sign > 0)
        while at < count and knots[at] < edge:
            at += 1
        chance += sign * (at - (knots[at] - edge) / (knots[at] - knots[at - 1]) if 0 < at < count else max(at - 1, 0))
    rarity = -math.log(chance / count + rules.even_rate * (2 * reach + 1) / UNITS)
    return int(f64(rules.trust)[entry.symbol] * (rarity - rules.usual_rarity) * SCALE)


@step
def _place(rules: Record, mz: Array, precursor: float, head: Record, entries: Record) -> None:
    head.anchor = int(precursor * UNITS + 0.5) if 0 < precursor <= LARGEST_MZ else 0
    head.near = int(_tolerance(rules, precursor) * UNITS + 0.5) if head.anchor else 0
    head.channels, head.window = rules.channels if head.anchor else DIRECT, -1
    if head.anchor and rules.anchored:
        head.window = int((rules.window_daltons + rules.window_ppm * 1e-6 * precursor) * UNITS + 0.5)
    for at in range(len(mz)):
        entry = entries[at]
        entry.position, entry.reach = int(mz[at] * UNITS + 0.5), int(_tolerance(rules, mz[at]) * UNITS + 0.5)
        entry.direct = entry.offset = 0
        if rules.quantile_count and head.channels & DIRECT:
            entry.direct = _rarity(rules, rules.fragments, entry.position, entry)
        if rules.quantile_count and head.channels & OFFSET:
            entry.offset = _rarity(rules, rules.losses, head.anchor - entry.position, entry)


@kernel
def encode(all_rules: Record, raw: Array, bounds: Array, variants: Array) -> tuple[Array, Array]:
    """Heads and entries for spectra that lie in `raw` between `bounds`, which count bytes."""
    rules, longest, done = all_rules[0], 0, 0
    for spectrum in range(len(variants)):
        longest = max(longest, (bounds[spectrum + 1] - bounds[spectrum]) // 16)
    heads, entries, work = np.empty(len(variants), HEAD), np.empty(len(raw) // 2, ENTRY), np.empty((6, longest))
    for spectrum in range(len(variants)):
        own, head = raw[bounds[spectrum] // 8 : bounds[spectrum + 1] // 8], heads[spectrum]
        mz, intensity = work[4, : len(own) // 2 - 1], work[5, : len(own) // 2 - 1]
        count = _clean(rules, own, mz, intensity, work)
        head.first, head.count, head.variant = done, count, variants[spectrum]
        _weigh(rules, intensity[:count], entries[done:], work)
        _place(rules, mz[:count], own[0], head, entries[done:])
        done += count
    return heads, entries[:done]

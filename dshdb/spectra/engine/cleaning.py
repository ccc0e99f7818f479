"""Cleaning a spectrum's peaks, and encoding them as a sparse vector."""

import math
from typing import NamedTuple

from dshdb.index.sparse.accumulate import first_at_least
from dshdb.index.sparse.layout import FRAGMENTS, LOSSES, Entry, Head
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import single
from dshdb.jit.structs import F64, I64, U8, Span, Struct, absent
from dshdb.spectra.tolerance import LARGEST_MZ, UNITS
from dshdb.theory.weights import SCALE

# The edition of cleaning. The first dropped peaks above a precursor of unknown charge. The second may not have
# centroided profiles, and may have dropped the molecular ion of an EI spectrum.
CLEANING = 3
NOT_ISOLATED = 0.5  # in place of a charge: the precursor is the molecular ion of an EI spectrum, and its peak stays
PRECURSOR_GAP = 1.6  # Da around the precursor, in which no peak is a fragment
CLOSEST = 0.05  # Da; nearer peaks are merged
NOISE = 0.01  # of the base peak; weaker peaks are dropped
MOST_PEAKS = 2000  # a cleaned spectrum keeps no more

# For GC-EI
NOMINAL_OFFSET = 0.35  # an m/z rounds up from 0.65, since mass defects are mostly positive
HIGHEST_SCAN_START = 86  # scans of silylated compounds start as late as this, so lower peaks may be missing
EI_NOISE = 0.005  # of the base peak from there on, which counts as at least the next share of the true base peak
LEAST_HIGH_BASE = 0.02


class QueryParams(Struct):
    """The parameters that only queries need: the search mode, and what weighs their peaks."""

    channels: int = FRAGMENTS
    by_precursor: bool = False  # only rows with a precursor in the window are searched
    window_daltons: float = 0.0
    window_ppm: float = 0.0
    fragments: I64 = absent()  # quantiles of the positions of unrelated peaks
    losses: I64 = absent()  # quantiles of their neutral losses
    even_rate: float = 0.0
    trust: F64 = absent()  # [symbol]: the factor on a peak's rarity
    usual_rarity: float = 0.0


class PreprocessParams(Struct):
    daltons: float
    ppm: float
    binned: bool
    steps: float  # intensity grades per unit of ln(share); 0 grades by rank
    symbol_of: U8  # [grade]
    asking: QueryParams
    intensity_power: float = 0.0  # this and the next two weigh the peaks of EI spectra; 0 for any others
    mass_power: float = 0.0
    low_mass: float = 0.0


@step
def sort(keys: F64, other: F64) -> None:
    """Sort by `keys`, moving `other` along. A Shell sort: in place, and quick on the usual, sorted input."""
    gap = 1
    while 9 * gap < len(keys):
        gap = 3 * gap + 1
    while gap:
        for last in range(gap, len(keys)):
            key, value = keys[last], other[last]
            at = last
            while at >= gap and keys[at - gap] > key:
                keys[at] = keys[at - gap]
                other[at] = other[at - gap]
                at -= gap
            keys[at] = key
            other[at] = value
        gap //= 3


# The kernel that turns raw peaks into sparse entries.
# Cleaning follows the defaults of Flash entropy search (Li and Fiehn, 2023), so that entropy similarities agree: drop
# the precursor's region, merge close peaks, and drop those under 1% of the base peak. A profile spectrum is
# centroided before that. In an EI library, peaks are summed by nominal mass and weighted instead.


_UNIT_MASS = 0.98  # the least distance of peaks that count as a dalton apart
_NOISE = NOISE * (1 - 1e-6)  # a peak that another program kept at 1%, in single precision, stays
_LEAST_INTENSITY = 1e-300
_WIDEST_STEP = 0.15  # Da between the points of a profile, which an ion trap samples most coarsely
_UNEVEN = 0.1  # by how much of itself one step of a profile may differ from the next
_VALLEY = 0.8  # two maxima are two peaks if the profile between them falls below this share of the lower


class _Peaks(NamedTuple):
    mz: F64
    intensity: F64


@inlined
def _row(work: F64, number: int) -> F64:
    """Return one of the six rows of the scratch space."""
    width = len(work) // 6
    return work[number * width : (number + 1) * width]


@inlined
def _tolerance(rules: PreprocessParams, mz: float) -> float:
    return rules.daltons + rules.ppm * 1e-6 * mz


@inlined
def _spacing(rules: PreprocessParams, mz: float) -> float:
    """Return the distance below which peaks are merged. Those further apart than twice the tolerance cannot both match
    one other peak. Those a dalton apart stay apart all the same, and `_place` narrows their windows."""
    tolerance = _tolerance(rules, mz)
    if rules.binned:
        return tolerance
    spacing = max(CLOSEST, 2 * tolerance + 2 / UNITS)
    return min(spacing, max(_UNIT_MASS, tolerance))


@step
def _keep(peaks: _Peaks, least: float) -> _Peaks:
    """Keep the peaks whose intensity reaches `least`, in place, and sort them by m/z."""
    mz, intensity = peaks
    count = 0
    ordered = True
    for at in range(len(mz)):
        if intensity[at] >= least:
            ordered &= count == 0 or mz[at] >= mz[count - 1]
            mz[count] = mz[at]
            intensity[count] = intensity[at]
            count += 1
    if not ordered:
        sort(mz[:count], intensity[:count])
    return _Peaks(mz[:count], intensity[:count])


@inlined
def _close(rules: PreprocessParams, mz: F64, lower: int, upper: int) -> bool:
    return mz[upper] - mz[lower] < _spacing(rules, mz[upper])


@step
def _merge_close(rules: PreprocessParams, peaks: _Peaks, work: F64) -> bool:
    """Let each peak, strongest first, absorb its close neighbours, which are left with no intensity. Return False if no
    two peaks were close."""
    mz, intensity = peaks
    keys, places, merged, centres = _row(work, 0), _row(work, 1), _row(work, 2), _row(work, 3)
    count = 0
    for at in range(len(mz)):
        if (at > 0 and _close(rules, mz, at - 1, at)) or (at + 1 < len(mz) and _close(rules, mz, at, at + 1)):
            keys[count] = -intensity[at]
            places[count] = at
            count += 1
    sort(keys[:count], places[:count])
    for rank in range(count):
        at = int(places[rank])
        first, end = at, at + 1
        while intensity[at] and first > 0 and _close(rules, mz, first - 1, at):
            first -= 1
        while intensity[at] and end < len(mz) and _close(rules, mz, at, end):
            end += 1
        total = moment = 0.0
        for other in range(first, end):
            total += intensity[other]
            moment += intensity[other] * (mz[other] - mz[at])
            intensity[other] = 0
        merged[rank] = total
        centres[rank] = mz[at] + moment / total if total else mz[at]
    for rank in range(count):
        mz[int(places[rank])] = centres[rank]
        intensity[int(places[rank])] = merged[rank]
    return count > 0


@inlined
def _largest(values: F64) -> float:
    top = 0.0
    for value in values:
        top = max(top, value)
    return top


@step
def _usable(rules: PreprocessParams, raw: F64, work: F64) -> _Peaks:
    """Drop invalid peaks and the precursor's region. `raw` is precursor m/z, charge, all m/z, all intensities."""
    size = len(raw) // 2 - 1
    charge = raw[1]
    is_whole = rules.intensity_power > 0 or charge == NOT_ISOLATED
    precursor = 0.0 if is_whole else raw[0]
    mz, intensity = _row(work, 4)[:size], _row(work, 5)[:size]
    highest = LARGEST_MZ
    # A multiply charged precursor has fragments above its own m/z.
    if precursor > 0 and charge != 0:
        highest = min(precursor * max(abs(charge), 1.0) - PRECURSOR_GAP, LARGEST_MZ)
    for at in range(size):
        mz[at] = raw[2 + at]
        value = raw[2 + size + at]
        is_precursor = precursor > 0 and abs(mz[at] - precursor) < PRECURSOR_GAP
        intensity[at] = value if 0 < mz[at] <= highest and 0 < value < 1e300 and not is_precursor else 0.0
        if rules.binned:
            mz[at] = math.floor(min(mz[at], LARGEST_MZ) / (2 * rules.daltons) + 0.5) * (2 * rules.daltons)
    return _keep(_Peaks(mz, intensity), _LEAST_INTENSITY)


@inlined
def _is_even(mz: F64, at: int) -> bool:
    """Return whether a point lies midway between two near neighbours."""
    before, after = mz[at] - mz[at - 1], mz[at + 1] - mz[at]
    return 0 < before < _WIDEST_STEP and abs(after - before) < _UNEVEN * before


@step
def _is_profile(peaks: _Peaks) -> bool:
    """Detect a profile spectrum: its strongest peak rises and falls over evenly spaced points. So do the isotopes of a
    highly charged ion, but they are further apart than `CLOSEST`, and their step differs from ion to ion."""
    mz, intensity = peaks
    top = 0
    for at in range(len(mz)):
        top = at if intensity[at] > intensity[top] else top
    if not (2 <= top < len(mz) - 2 and _is_even(mz, top - 1) and _is_even(mz, top) and _is_even(mz, top + 1)):
        return False
    if intensity[top - 2] > intensity[top - 1] or intensity[top + 2] > intensity[top + 1]:
        return False
    usual = mz[top + 1] - mz[top]
    alike = 0
    for at in range(1, len(mz)):
        alike += abs(mz[at] - mz[at - 1] - usual) < _UNEVEN * usual
    return usual < CLOSEST or (alike > 0.6 * len(mz) and abs(1.003 / usual - round(1.003 / usual)) * usual > 0.001)


@inlined
def _peak_end(peaks: _Peaks, first: int) -> int:
    """Return where the peak that starts at `first` ends: at a gap in the sampling, or in a valley."""
    mz, intensity = peaks
    height = intensity[first]
    end = first + 1
    while end < len(mz) and mz[end] - mz[end - 1] < _WIDEST_STEP:
        is_gap = end - first > 1 and mz[end] - mz[end - 1] > 1.5 * (mz[end - 1] - mz[end - 2])
        is_gap |= end + 1 < len(mz) and mz[end] - mz[end - 1] > 1.5 * (mz[end + 1] - mz[end])
        if is_gap or intensity[end - 1] < min(intensity[end], _VALLEY * height):
            break
        height = max(height, intensity[end])
        end += 1
    return end


@step
def _centroid(peaks: _Peaks) -> _Peaks:
    """Replace each peak of a profile with its height, at the mean m/z of its upper half."""
    mz, intensity = peaks
    count = first = 0
    while first < len(mz):
        end = _peak_end(peaks, first)
        height = _largest(intensity[first:end])
        total = moment = 0.0
        for at in range(first, end):
            weight = max(intensity[at] / height - 0.5, 0.0)
            total += weight
            moment += weight * mz[at]
        mz[count] = moment / total
        intensity[count] = height
        count += 1
        first = end
    return _Peaks(mz[:count], intensity[:count])


@kernel
def centroid(mz: F64, intensity: F64) -> int:
    """Sort the peaks that have an intensity, and centroid them if they are a profile, in place. Return their number."""
    peaks = _keep(_Peaks(mz, intensity), _LEAST_INTENSITY)
    return len((_centroid(peaks) if _is_profile(peaks) else peaks).mz)


@step
def _sum_nominal(peaks: _Peaks) -> _Peaks:
    mz, intensity = peaks
    top = _largest(intensity)
    count = 0
    for at in range(len(mz)):
        nominal, height = float(math.floor(mz[at] + NOMINAL_OFFSET)), intensity[at] / top
        if count and mz[count - 1] == nominal:
            intensity[count - 1] += height
        else:
            mz[count] = nominal
            intensity[count] = height
            count += 1
    return _Peaks(mz[:count], intensity[:count])


@step
def _weigh_ei(rules: PreprocessParams, peaks: _Peaks) -> _Peaks:
    mz, intensity = peaks
    base = LEAST_HIGH_BASE * _largest(intensity)
    for at in range(len(mz)):
        base = max(base, intensity[at]) if mz[at] >= HIGHEST_SCAN_START else base
    for at in range(len(mz)):
        weight = intensity[at] ** rules.intensity_power * mz[at] ** rules.mass_power
        weight *= rules.low_mass if mz[at] < HIGHEST_SCAN_START else 1.0
        intensity[at] = weight if intensity[at] >= EI_NOISE * base else 0.0
    return _keep(peaks, _LEAST_INTENSITY)


@step
def _clean(rules: PreprocessParams, raw: F64, work: F64) -> _Peaks:
    peaks = _usable(rules, raw, work)
    if rules.intensity_power:
        peaks = _weigh_ei(rules, _sum_nominal(peaks))
    else:
        if not rules.binned and _is_profile(peaks):
            peaks = _centroid(peaks)
        while _merge_close(rules, peaks, work):
            peaks = _keep(peaks, _LEAST_INTENSITY)
        peaks = _keep(peaks, _NOISE * _largest(peaks.intensity))
    if len(peaks.mz) > MOST_PEAKS:
        sort(peaks.intensity, peaks.mz)
        for at in range(len(peaks.mz) - MOST_PEAKS):
            peaks.intensity[at] = 0
        peaks = _keep(peaks, _LEAST_INTENSITY)
    return peaks


@inlined
def _rank(intensity: F64, at: int) -> int:
    rank = 0
    for other in range(len(intensity)):
        rank += intensity[other] > intensity[at] or (intensity[other] == intensity[at] and other < at)
    return rank


@step
def _weigh(rules: PreprocessParams, intensity: F64, entries: Span[Entry], logs: F64) -> None:
    """Set each entry's intensity for the cosine (`unit`) and the entropy similarity (`share`), and its symbol."""
    top = _largest(intensity)
    total = squares = entropy = weighted = 0.0
    for value in intensity:
        total += value / top
        squares += (value / top) * (value / top)
    for at in range(len(intensity)):
        logs[at] = math.log(intensity[at] / top / total)
        entropy -= intensity[at] / top / total * logs[at]
    power = min(0.25 + 0.25 * entropy, 1.0)
    for at in range(len(intensity)):
        entries[at].share = math.exp(power * logs[at])
        weighted += entries[at].share
    for at in range(len(intensity)):
        entry = entries[at]
        entry.share = single(entry.share / weighted)
        entry.unit = single(intensity[at] / top / math.sqrt(squares))
        grade = int((math.log(weighted) - power * logs[at]) * rules.steps) if rules.steps else _rank(intensity, at)
        entry.symbol = rules.symbol_of[min(max(grade, 0), 255)]


@inlined
def _rarity(asking: QueryParams, knots: I64, place: int, entry: Entry) -> int:
    """Return an entry's own weight, like an IDF: how much rarer than usual unrelated peaks are in its window."""
    at = first_at_least(knots, place - entry.reach)
    chance = 0.0
    for sign in (-1, 1):
        edge = place + sign * entry.reach + (sign > 0)
        while at < len(knots) and knots[at] < edge:
            at += 1
        if 0 < at < len(knots):
            chance += sign * (at - (knots[at] - edge) / (knots[at] - knots[at - 1]))
        else:
            chance += sign * max(at - 1, 0)
    rarity = -math.log(chance / len(knots) + asking.even_rate * (2 * entry.reach + 1) / UNITS)
    return int(asking.trust[entry.symbol] * (rarity - asking.usual_rarity) * SCALE)


@inlined
def _room(mz: F64, at: int) -> int:
    """Return the widest tolerance at which a peak's window overlaps no neighbour's."""
    gap = LARGEST_MZ
    if at > 0:
        gap = mz[at] - mz[at - 1]
    if at + 1 < len(mz):
        gap = min(gap, mz[at + 1] - mz[at])
    return (int(gap * UNITS + 0.5) - 1) // 2


@step
def _place(rules: PreprocessParams, mz: F64, precursor: float, head: Head, entries: Span[Entry]) -> None:
    asking = rules.asking
    head.precursor = int(precursor * UNITS + 0.5) if 0 < precursor <= LARGEST_MZ else 0
    head.near = int(_tolerance(rules, precursor) * UNITS + 0.5) if head.precursor else 0
    head.channels = asking.channels if head.precursor else FRAGMENTS
    head.window = -1
    if head.precursor and asking.by_precursor:
        head.window = int((asking.window_daltons + asking.window_ppm * 1e-6 * precursor) * UNITS + 0.5)
    for at in range(len(mz)):
        entry = entries[at]
        entry.position = int(mz[at] * UNITS + 0.5)
        entry.reach = int(_tolerance(rules, mz[at]) * UNITS + 0.5)
        if not rules.binned:
            entry.reach = min(entry.reach, _room(mz, at))
        entry.direct = entry.offset = 0
        if len(asking.fragments) and head.channels & FRAGMENTS:
            entry.direct = _rarity(asking, asking.fragments, entry.position, entry)
        if len(asking.losses) and head.channels & LOSSES:
            entry.offset = _rarity(asking, asking.losses, head.precursor - entry.position, entry)


@kernel
def encode(
    rules: PreprocessParams, raw: F64, bounds: I64, variants: I64, work: F64, heads: Span[Head], entries: Span[Entry]
) -> int:
    """Fill in heads and entries for the spectra that lie in `raw` between `bounds`, which count bytes. `work` has six
    numbers for each peak of the longest. Return the number of entries."""
    done = 0
    for spectrum in range(len(heads)):
        own = raw[bounds[spectrum] // 8 : bounds[spectrum + 1] // 8]
        peaks = _clean(rules, own, work)
        head = heads[spectrum]
        head.first = done
        head.count = len(peaks.mz)
        head.variant = variants[spectrum]
        head.after = 0
        _weigh(rules, peaks.intensity, entries[done:], _row(work, 0))
        _place(rules, peaks.mz, 0.0 if rules.intensity_power else own[0], head, entries[done:])
        done += head.count
    return done

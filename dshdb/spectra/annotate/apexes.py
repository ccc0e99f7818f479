"""The chromatographic peaks that a run's MS2 scans show, and the rows that those keep apart."""

from bisect import bisect_left
from itertools import pairwise

import numpy as np

from dshdb.base.arrays import Array

SAME_ION = 0.01  # Da
_VALLEY = 0.5  # of the lower of two maxima, below which the signal must fall for them to be two peaks
_TAIL = 0.02  # of a peak's height, below which a bump beside it is its tail
# An ion that is scanned for this many times rt_tolerance is background, and a peak must stand this far above it.
_LONGEST, _ABOVE_BACKGROUND = 6, 5
_FOOT = 1 / 3  # of its height, to which a peak must fall for its apex to be known


def _split_at_valleys(heights: list[float]) -> list[int]:
    """Return where each peak starts, and the end."""
    bounds, top, valley = [0], heights[0], 0
    for at, height in enumerate(heights):
        if heights[valley] < _VALLEY * min(top, height) and height > _TAIL * top:
            bounds.append(valley)
            top, valley = height, at
        elif height >= top:
            top, valley = height, at
        elif height < heights[valley]:
            valley = at
    return [*bounds, len(heights)]


def _find_apex(times: Array, levels: Array, reach: float) -> float:
    """Return the time of a peak's highest scan, or NaN unless scans on both sides show that it is the apex."""
    top, high = int(levels.argmax()), times[levels >= levels.max() / 2]
    is_shown = 0 < top < len(times) - 1 and times[top + 1] - times[top - 1] <= reach
    is_peak = levels.min() < _FOOT * levels.max() and high[-1] - high[0] <= 1.5 * reach
    return float(times[top]) if is_shown and is_peak else np.nan


def find_apexes(
    runs: Array, precursors: Array, times: Array, intensities: Array, signals: Array, reach: float
) -> Array:
    """Return for each scan the apex of its peak, or NaN. Without intensities, the sums of the scans' peaks count."""
    by_mass = np.lexsort((precursors, runs))
    ions = np.empty(len(runs), np.int64)
    ions[by_mass] = np.cumsum(
        (np.diff(precursors[by_mass], prepend=0) > SAME_ION) | (np.diff(runs[by_mass], prepend=-1) != 0)
    )
    order = np.lexsort((times, ions))
    is_first = (np.diff(ions[order], prepend=-1) != 0) | ~(np.diff(times[order], prepend=0) <= reach)
    bounds, apexes = np.append(np.flatnonzero(is_first), len(order)), np.full(len(runs), np.nan)
    for at in np.flatnonzero(np.diff(bounds) >= 3).tolist():
        trace = order[bounds[at] : bounds[at + 1]]
        heights = intensities[trace] if (intensities[trace] > 0).all() else signals[trace]
        is_background = times[trace[-1]] - times[trace[0]] > _LONGEST * reach
        least = _ABOVE_BACKGROUND * np.median(heights) * is_background
        for first, end in pairwise(_split_at_valleys(heights.tolist())):
            peak = trace[first:end]
            if heights[first:end].max() >= least:
                apex = _find_apex(times[peak], heights[first:end], reach)
                apexes[peak[np.abs(times[peak] - apex) <= 2 * reach]] = apex
    return apexes


def _find_nearest(centres: list[float], time: float) -> int:
    after = min(bisect_left(centres, time), len(centres) - 1)
    return after - bool(after and time - centres[after - 1] < abs(centres[after] - time))


def split_rows(seen: Array, rows: Array, window: float, reach: float) -> Array:
    """Part rows whose apexes are over `window` apart. The strongest found the parts, and scans go to the nearest.
    Those that are beyond the `reach` of all make a part of their own."""
    sharp = np.flatnonzero(seen["is_apex"])
    centres: dict[int, list[float]] = {}
    for at in sharp[np.argsort(-np.nan_to_num(seen["intensity"][sharp]), kind="stable")].tolist():
        own, time = centres.setdefault(int(rows[at]), []), float(seen["time"][at])
        if not own or abs(own[_find_nearest(own, time)] - time) > window:
            own.insert(bisect_left(own, time), time)
    parts = np.zeros(len(rows), np.int64)
    for at in np.flatnonzero(np.isin(rows, list(centres))).tolist():
        own, time = centres[rows[at]], float(seen["time"][at])
        nearest = _find_nearest(own, time)
        parts[at] = len(own) if abs(own[nearest] - time) > reach else nearest
    return np.unique(rows << 32 | parts, return_inverse=True)[1]

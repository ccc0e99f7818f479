"""How retention times differ between the runs of a study, and between the study and the library's standards."""

import math
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.annotate.apexes import SAME_ION
from dshdb.spectra.annotate.judging import CONVINCING, find_best, find_quantiles

_FEWEST_SHARED = 3  # peaks, by which a run is aligned with the others
TIGHTEST = 1 / 5  # of rt_tolerance: the least window within which two times are one
_ROUNDS = 3


def align_runs(seen: Array, reach: float) -> tuple[Array, float]:
    """Return how late each run is, by the peaks that it shares with others, and a window for the rest of the spread."""
    offsets, tightest = np.zeros(seen["run"].max(initial=0) + 1), TIGHTEST * reach
    seen = seen[(seen["match"] >= CONVINCING) & np.isfinite(seen["time"])]
    keys = seen["compounds"][:, 0].astype(np.int64) << 32 | (seen["precursor"] / (10 * SAME_ION)).round().astype(int)
    peaks = np.unique(keys, return_inverse=True)[1]
    strongest = find_best(
        np.unique(peaks << 32 | seen["run"], return_inverse=True)[1], np.nan_to_num(seen["intensity"])
    )
    shared = strongest[np.bincount(peaks[strongest])[peaks[strongest]] > 1]
    if not len(shared):
        return offsets, tightest
    seen, peaks = seen[shared], np.unique(peaks[shared], return_inverse=True)[1]
    runs, places = np.unique(seen["run"], return_inverse=True)
    for _ in range(_ROUNDS):
        lags = seen["time"] - find_quantiles(peaks, seen["time"] - offsets[seen["run"]], 0.5)[peaks]
        medians = find_quantiles(places, lags, 0.5)
        errors = np.abs(lags - medians[places])
        agreeing = np.bincount(places, errors <= reach / 2)
        is_aligned = (agreeing >= _FEWEST_SHARED) & (2 * agreeing >= np.bincount(places))
        offsets[runs] = np.where(is_aligned, medians, 0)
    if is_aligned.any():
        offsets[runs[is_aligned]] -= np.median(medians[is_aligned])
    known = errors[is_aligned[places] & seen["is_apex"] & (errors > 0)]
    return offsets, float(np.clip(6 * np.median(known), tightest, reach)) if len(known) else tightest


class Drift(NamedTuple):
    """The line from a standard's time to its time in the study."""

    shift: float
    slope: float
    window: float  # within which a time agrees with a standard's
    agreeing: int  # standards
    seen: int

    @property
    def fits(self) -> bool:
        """Too few standards can neither show a drift nor rule out that there is none."""
        return self.seen < 3 or (self.agreeing >= 2 and 4 * self.agreeing >= self.seen)

    def apply(self, time: float) -> float:
        return time + self.shift + self.slope * time

    def describe(self) -> str:
        if not self.fits:
            return f"the times of the {self.seen} standards that were seen fit no drift, so only spectra are compared"
        drift = f"{self.shift:+.1f} s" + (f" and {self.slope:+.1%} of the time" if self.slope else "")
        found = f"the drift from the standards is {drift}" if self.shift or self.slope else "no drift was found"
        return f"{found}; {self.agreeing} of {self.seen} standards that were seen agree within {self.window:.1f} s"


# A line is chosen by its log likelihood ratio: a standard that was seen is either within a normal error of it, or is an
# isomer anywhere in a stretch of the run. Each departure from "no drift, and the usual spread" has a price.
_STRETCH = 100.0  # seconds
_PRICE = 4.0
_SPREADS = {1 / 15: 1.0, 1 / 10: 0.0, 1 / 7: 1.5, 1 / 5: 2.5, 1 / 3: 3.5}  # deviations as shares of rt_tolerance
_SLOPES = np.linspace(-0.3, 0.3, 121).round(3)
_MOST_TRIED = 200  # shifts


def _rate_lines(known: Array, errors: Array, deviation: float) -> Array:
    """`errors` are by [line, sighting], and the sightings are sorted by their standard's time."""
    nearest = np.minimum.reduceat(np.abs(errors), np.flatnonzero(np.diff(known, prepend=np.nan) != 0), axis=1)
    heights = np.exp(-np.minimum(0.5 * (nearest / deviation) ** 2, 50)) / (deviation * math.sqrt(math.tau))
    return np.asarray(np.log1p(_STRETCH * heights).sum(1))


def fit_drift(known: Array, times: Array, reach: float) -> Drift:
    """Each sighting is a row at one of `times`, whose spectra suit a standard with the time `known`."""
    if not len(known) or not reach:
        return Drift(0.0, 0.0, 3 * reach / 10, 0, 0)
    order = np.argsort(known)
    known, lags = known[order], (times - known)[order]
    seen = min(len(np.unique(known)), len(np.unique(times)))  # one peak may suit the standards of several isomers
    price = _PRICE + math.log(len(known))
    lines = []
    for slope in _SLOPES.tolist() if seen > 3 else [0.0]:
        shifts = np.append(0, (lags - slope * known)[:: len(known) // _MOST_TRIED + 1])
        for share, cost in _SPREADS.items():
            scores = _rate_lines(known, lags - slope * known - shifts[:, None], share * reach)
            scores -= cost + price * ((shifts != 0) + 1.0 * bool(slope))
            lines.append((scores.max(), float(shifts[scores.argmax()]), slope, 3 * share * reach))
    _, shift, slope, window = max(lines)
    errors = lags - slope * known - shift
    shift += float(np.median(errors[np.abs(errors) <= window])) if shift else 0
    agreeing = len(np.unique(known[np.abs(lags - slope * known - shift) <= window]))
    return Drift(shift, slope, window, min(agreeing, seen), seen)

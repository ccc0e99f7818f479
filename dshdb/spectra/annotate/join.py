"""Which feature each spectrum belongs to: by its feature id, or else by its m/z and time."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.spectra.annotate.evidence import read_numbers
from dshdb.spectra.annotate.feature_table import Features
from dshdb.spectra.spectrum import Spectrum, require_time_units

_DALTONS, _PPM = 0.01, 15  # between a precursor and its feature; the greater counts
_DALTONS_BY_ID = 0.5  # an export's precursor may be the isolated m/z, or that of one sample
_SECONDS_BY_ID = 60  # and its time that of one scan or one sample
_AGREEING = 0.9  # of the spectra whose id is in the table
# Features are picked from the runs, so most scans have one. By chance, a few in a thousand meet another study's.
_LEAST_JOINED = 0.03
_ID = re.compile(r"(?i)(?:FT)?0*([0-9]+)(?:\.0)?")
_IN_COMMENT = re.compile(r"\b(?:PEAK)?ID=([0-9]+)")  # as MS-DIAL writes it


def _find_tolerance(mz: Array) -> Array:
    return np.asarray(np.maximum(_DALTONS, _PPM * 1e-6 * mz))


def find_nearest(mz: Array, times: Array, known_mz: Array, known_times: Array, spans: Array, reach: float) -> Array:
    """Return for each m/z and time the nearest of the known ones, or -1. An unknown time fits any.

    A time fits if it is within `reach` of the known one, or within half of that of its span.
    """
    order = np.argsort(known_mz, kind="stable")
    tolerance = _find_tolerance(mz)
    first, end = (np.searchsorted(known_mz[order], mz + sign * tolerance) for sign in (-1, 1))
    found, costs = np.full(len(mz), -1), np.full(len(mz), math.inf)
    open_ones = np.flatnonzero(first < end)
    while len(open_ones):
        known, time = order[first[open_ones]], times[open_ones]
        apart = np.nan_to_num(np.abs(time - known_times[known])) / max(reach, 1e-9)
        fits = (apart <= 1) | ((time >= spans[known, 0] - reach / 2) & (time <= spans[known, 1] + reach / 2))
        cost = np.where(fits, apart + np.abs(mz[open_ones] - known_mz[known]) / tolerance[open_ones], math.inf)
        better = cost < costs[open_ones]
        found[open_ones[better]], costs[open_ones[better]] = known[better], cost[better]
        first[open_ones] += 1
        open_ones = open_ones[first[open_ones] < end[open_ones]]
    return found


def _fold_id(id: object) -> str:
    match = _ID.fullmatch(text := str(id).strip())
    return match[1] if match else text


def _read_id(spectrum: Spectrum) -> tuple[object, bool]:
    """Return what may be a feature's id, and whether the file says that it is one."""
    fields = spectrum.metadata
    if (stated := fields.get("feature_id", fields.get("featureid"))) is not None:
        return stated, True
    if match := _IN_COMMENT.search(f"{fields.get('comment', '')} {fields.get('title', '')}"):
        return match[1], False
    return fields.get("scans"), False


class FeatureJoin:
    """Joins the spectra of one file after another, and keeps count for `require_fit`."""

    def __init__(self, features: Features, reach: float) -> None:
        self._features = features
        self._reach = reach
        self._numbers = {_fold_id(id): number for number, id in enumerate(features.ids)}
        self._times: list[float] = []  # the extremes of each piece
        self._counts: dict[str, Array] = {}  # by file: its spectra, and those that joined
        self._support = dict.fromkeys(features.units, 0.0)  # how many spectra agree with the table in each unit
        self.has_spectrum = np.zeros(len(features.ids), bool)

    @property
    def _unit(self) -> float:
        """One spectrum that agrees by chance does not overturn the unit that the table's program writes."""
        usual, *others = self._features.units
        lead = self._features.is_unit_known
        return max([usual, *others], key=lambda unit: self._support[unit] + lead * (unit == usual))

    @property
    def times(self) -> Array:
        """The features' times in seconds."""
        return np.asarray(self._features.stated_times[:, 0] * self._unit)

    def _find_nearest(self, mz: Array, times: Array, unit: float) -> Array:
        stated = self._features.stated_times * unit
        return find_nearest(mz, times, self._features.mz, stated[:, 0], stated[:, 1:], self._reach)

    def _weigh_units(self, mz: Array, times: Array) -> None:
        mz, times = mz[np.isfinite(times)], times[np.isfinite(times)]
        for unit in self._support if len(self._support) > 1 else ():
            found = self._find_nearest(mz, times, unit)
            apart = np.abs(self._features.stated_times[found, 0] * unit - times)[found >= 0]
            self._support[unit] += float(np.sum(1 / (1 + apart / max(self._reach, 1))))

    def _by_id(self, file: str, spectra: Sequence[Spectrum], mz: Array, times: Array) -> Array | None:
        """Ids that were given in another run of the program often stand for near neighbours, so the m/z and the time
        must bear them out."""
        known, ids = self._features, list(map(_read_id, spectra))
        found = np.array([-1 if id is None else self._numbers.get(_fold_id(id), -1) for id, _ in ids])
        shared, errors, apart = found >= 0, np.abs(known.mz[found] - mz), np.abs(self.times[found] - times)
        wrong = shared & ((errors > _DALTONS_BY_ID) | (apart > max(_SECONDS_BY_ID, self._reach)))
        inexact = shared & ((errors > _find_tolerance(mz)) | (apart > self._reach))
        if shared.any() and wrong.sum() <= (1 - _AGREEING) * shared.sum() and 2 * inexact.sum() <= shared.sum():
            doubted = np.flatnonzero(inexact & np.isfinite(times))
            better = self._find_nearest(mz[doubted], times[doubted], self._unit)
            is_other_ion = errors[doubted] > _find_tolerance(mz[doubted])
            wrong[doubted] |= is_other_ion & (apart[doubted] > self._reach)
            found[wrong] = -1
            found[doubted[better >= 0]] = better[better >= 0]
            return found
        misfits = wrong | inexact
        if misfits.any() and ids[at := int((wrong if wrong.any() else misfits).argmax())][1]:
            raise InputError(
                f"{known.path} does not fit {file}: {misfits.sum():,} of the {shared.sum():,} feature ids that both "
                f"have stand for different m/z or times. For one, {ids[at][0]} is {mz[at]:.4f} at {times[at]:.0f} s "
                f"among the spectra, and {known.mz[found[at]]:.4f} at {self.times[found[at]]:.0f} s in the table. "
                "Export both from the same feature list"
            )
        return None

    def join(self, file: str, spectra: Sequence[Spectrum], mz: Array, times: Array) -> Array:
        """Return each spectrum's feature, or -1."""
        self._weigh_units(mz, times)
        if (found := self._by_id(file, spectra, mz, times)) is None:
            require_time_units(spectra, file)
            found = self._find_nearest(mz, times, self._unit)
            if np.isnan(times).any():  # the m/z alone may do, if one feature has it
                sorted_mz = np.sort(self._features.mz)
                rivals = np.searchsorted(sorted_mz, mz + 2 * _DALTONS) - np.searchsorted(sorted_mz, mz - 2 * _DALTONS)
                found[np.isnan(times) & (rivals > 1)] = -1
        self._counts[file] = self._counts.get(file, 0) + np.array([len(found), (found >= 0).sum()])
        self._times += [np.nanmin(times), np.nanmax(times)] if not np.isnan(times).all() else []
        self.has_spectrum[found[found >= 0]] = True
        return found

    @property
    def counts(self) -> tuple[int, int]:
        """How many spectra there were, and how many joined."""
        total, joined = sum(self._counts.values(), np.zeros(2, int)).tolist()
        return total, joined

    def require_fit(self) -> None:
        (total, joined), known = self.counts, self._features
        if joined < max(_LEAST_JOINED * total, 1) and self.has_spectrum.mean() < 0.5:
            ours = f"from {min(self._times):.0f} to {max(self._times):.0f} s" if self._times else "unknown"
            raise InputError(
                f"{known.path} does not fit the spectra: only {joined:,} of {total:,} join one of its "
                f"{len(known.ids):,} features, by feature id or by m/z and time. Its times run from "
                f"{self.times.min():.0f} to {self.times.max():.0f} s, and theirs are {ours}"
            )
        if not (known.is_unit_known or self._support[self._unit]):
            raise InputError(
                f"{known.path} does not name the unit of its retention times, and no spectrum has a time that shows "
                'it; head that column "rt (s)" or "rt (min)"'
            )
        if lost := [file for file, (_, some) in self._counts.items() if not some]:
            warn(f"no spectrum of {len(lost):,} files joins a feature, such as {lost[0]}")


def list_abundances(features: Features, spectra: Sequence[Spectrum], reach: float) -> Iterator[dict[str, float]]:
    """Yield for each exported spectrum its feature's abundances, as the fields `abundance_` and a sample's name."""
    join, mz = FeatureJoin(features, reach), np.array([one.precursor_mz for one in spectra], np.float64)
    places = join.join("the spectra", list(spectra), mz, read_numbers(spectra, "retention_time"))
    join.require_fit()
    for place in places.tolist():
        cells = zip(features.samples, features.abundances[place].tolist(), strict=True) if place >= 0 else ()
        yield {f"abundance_{name}": cell for name, cell in cells if not math.isnan(cell)}

"""Which observations make one row of the table, and judging them together: by their scores, scans and formulas."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array, offsets_of
from dshdb.base.metadata import Metadata
from dshdb.spectra.annotate.apexes import SAME_ION
from dshdb.spectra.annotate.evidence import ABSENT, PLAUSIBLE
from dshdb.spectra.annotate.join import find_nearest
from dshdb.spectra.chemistry import formulas
from dshdb.spectra.identify.features import FeatureTable, find_starts
from dshdb.spectra.identify.model import CalibrationModel, compute_q_values, rank_candidates
from dshdb.spectra.spectrum import Spectrum

_SAME_PEAK = 0.02  # Da
_BELOW_PRECURSOR = 1.5  # Da, from which a peak is a fragment
_DOMINANT = 10.0  # times the next fragment, from which the strongest is there at any energy that gives the others
_CLEAR_FRAGMENT = 0.1  # of the base peak
_ADDUCTS = (
    *("[M+H]+", "[M+NH4]+", "[M+Na]+", "[M+K]+", "[M]+", "[M+H-H2O]+", "[M+H-NH3]+", "[M+2H]2+", "[2M+H]+", "[2M+Na]+"),
    *("[M-H]-", "[M+HCOO]-", "[M+CH3COO]-", "[M+Cl]-", "[M]-", "[M-H-H2O]-", "[M-2H]2-", "[2M-H]-"),
)


def has_ion(record: Metadata, precursor: float) -> bool:
    """Return False if no usual ion of the compound has this m/z, so that the library has a fragment of it there."""
    if not (formula := formulas.read_formula(record.get("formula"))):
        return True
    adducts = filter(None, map(formulas.parse_adduct, _ADDUCTS))
    return any(abs(formulas.compute_mz(formula, adduct) - precursor) <= _SAME_PEAK for adduct in adducts)


def lacks_base_peak(reference: Spectrum, scans: Sequence[Spectrum]) -> bool:
    """Return whether the library spectrum has one dominant fragment, and no scan has it."""
    is_fragment = reference.mz < (reference.precursor_mz or math.inf) - _BELOW_PRECURSOR
    if not is_fragment[reference.intensity.argmax()]:
        return False
    base = reference.mz[reference.intensity.argmax()]
    others = reference.intensity[is_fragment & (np.abs(reference.mz - base) > _BELOW_PRECURSOR)]
    seen = np.concatenate([scan.mz for scan in scans])
    is_expected = reference.intensity.max() >= _DOMINANT * others.max(initial=0) and base > seen.min()
    return bool(is_expected and np.abs(seen - base).min() > _SAME_PEAK)


def find_parents(
    scans: Mapping[int, Spectrum], times: Array, is_present: Array, window: float
) -> Iterator[tuple[int, int]]:
    """Yield each row that may be an in-source fragment, with its parent: a heavier ion at its time and in most of its
    samples, whose scan has it as a clear fragment. `scans` has the best of each row."""
    rows = np.array(sorted(scans, key=lambda row: times[row]), int)
    firsts, ends = (np.searchsorted(times[rows], times[rows] + reach) for reach in (-window, window))
    for row, first, end in zip(rows.tolist(), firsts, ends, strict=True):
        mz, heights = scans[row].precursor_mz or math.inf, {}
        for other in rows[first:end].tolist():
            parent = scans[other]
            if (parent.precursor_mz or 0) > mz + _BELOW_PRECURSOR and parent.ion_mode == scans[row].ion_mode:
                share = parent.intensity[np.abs(parent.mz - mz) <= _SAME_PEAK / 2].sum() / parent.intensity.max()
                if share >= _CLEAR_FRAGMENT and 2 * (is_present[row] & is_present[other]).sum() > is_present[row].sum():
                    heights[other] = share
        if heights:
            yield row, max(heights, key=heights.__getitem__)


CONVINCING = 0.5  # the match probability from which an observation links those before and after it


def chain(compounds: Array, times: Array, reach: float) -> Array:
    """Number the runs of one compound's times that have no gap over `reach`. Unknown times are a run of their own."""
    order = np.lexsort((times, compounds))
    gaps = np.diff(np.nan_to_num(times[order], nan=1e12), prepend=-math.inf)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum((np.diff(compounds[order], prepend=-1) != 0) | (gaps > reach)) - 1
    return numbers


def find_best(rows: Array, values: Array) -> Array:
    """Return for each row, in order, its member with the highest value."""
    order = np.lexsort((-values, rows))
    return np.asarray(order[np.diff(rows[order], prepend=-1) != 0])


def measure_spans(rows: Array, times: Array) -> Array:
    spans = np.full((rows.max(initial=-1) + 1, 2), np.nan)
    np.fmin.at(spans[:, 0], rows, times)
    np.fmax.at(spans[:, 1], rows, times)
    return spans


def _absorb_rivals(seen: Array, rows: Array, reach: float) -> Array:
    """An ion at one time is one row, though its scans may favour different isomers. The best match takes the others."""
    best, spans = seen[find_best(rows, seen["match"])], measure_spans(rows, seen["time"]).tolist()
    leaders, founded = np.arange(len(best)), {}  # type: ignore[var-annotated]
    precursors, times = best["precursor"].tolist(), best["time"].tolist()
    for row in np.argsort(-best["match"], kind="stable").tolist():
        cell = int(precursors[row] / SAME_ION)
        for other in (other for near in (cell, cell - 1, cell + 1) for other in founded.get(near, ())):
            is_during = spans[other][0] <= times[row] <= spans[other][1] or abs(times[row] - times[other]) <= reach / 2
            if is_during and abs(precursors[row] - precursors[other]) <= SAME_ION:
                leaders[row] = other
                break
        else:
            founded.setdefault(cell, []).append(row)
    return np.unique(leaders[rows], return_inverse=True)[1]


def _attach(seen: Array, rows: Array, others: Array, reach: float) -> Array:
    """Return the row of each of the `others`: one that has their ion at their time, or -1."""
    ions = np.unique(np.stack([rows, np.round(seen["precursor"] / (5 * SAME_ION))]), axis=1, return_inverse=True)[1]
    best = find_best(ions.ravel(), seen["match"])  # numpy 2.0.0 gives the inverse two dimensions
    spans = measure_spans(rows, seen["time"])[rows[best]]
    known = seen["precursor"][best], seen["time"][best], spans
    return np.append(rows[best], -1)[find_nearest(others["precursor"], others["time"], *known, reach)]


def _group_polarity(seen: Array, reach: float) -> Array:
    """Convincing observations found rows first, so that no weak ones bridge two."""
    rows = np.full(len(seen), -1)
    for least in (CONVINCING, PLAUSIBLE):
        if (founders := (rows < 0) & (seen["match"] >= least)).any():
            some = seen[founders]
            found = _absorb_rivals(some, chain(some["compounds"][:, 0], some["time"], reach), reach)
            rows[founders] = rows.max() + 1 + found
            rest = np.flatnonzero(rows < 0)
            rows[rest] = _attach(some, rows[founders] - rows[founders].min(), seen[rest], reach)
            rows[rest] += np.where(rows[rest] < 0, 0, rows[founders].min())
    return rows


def group(seen: Array, reach: float) -> Array:
    """Return the row of each observation, or -1. A row has one polarity."""
    rows = np.full(len(seen), -1)
    for own in (~seen["is_negative"], seen["is_negative"]):
        found = _group_polarity(seen[own], reach)
        rows[own] = np.where(found < 0, -1, found + rows.max(initial=-1) + 1)
    return rows


# The best of n scans may be a lucky one, so its log odds lose this times ln n: a half, as the scans are not
# independent.
_LUCK = 0.5
_USUAL = 0.75  # the quantile of its observations' match probabilities that a row gets at least
# A time that agrees with a standard's multiplies the odds by about the peaks that fit in a run. It does so alike all
# through the window, so that only spectra can decide between standards within it.
_AGREEMENT, _REFUTED = 3.5, -12.0
_UNLIKELY = 6.0  # log odds below the spectra's favourite, from which no time can put a compound first
# The calibration counts spectra, most of which are of well-known compounds. A row counts a rare one as much, and a
# library more often has only its isomer. In log odds, fitted on studies simulated from the library's own laboratories.
_DOUBT = 1.4
CO_ELUTING = 0.005  # a rival whose standard agrees too leaves the isomer open, if it has this share of the probability


class Verdicts(NamedTuple):
    """By row, but for those from `compounds` to `is_likely`, which are by candidate and likeliest first."""

    bounds: Array
    compounds: Array
    probabilities: Array
    rt_errors: Array  # against the nearest standard; NaN without one
    is_likely: Array  # by its spectra alone
    match: Array
    match_q_value: Array
    q_value: Array
    best: Array  # the observation that matches best
    precursors: Array
    times: Array


def find_quantiles(rows: Array, values: Array, share: float) -> Array:
    """Return the lower quantile of each row's values, of which NaN is none."""
    order = np.lexsort((values, rows))
    counts = np.bincount(rows, ~np.isnan(values))
    return np.asarray(values[order][find_starts(rows[order]) + (share * np.maximum(counts - 1, 0)).astype(np.int64)])


def _pool_matches(seen: Array, rows: Array, best: Array) -> Array:
    top = np.clip(seen["match"][best].astype(np.float64), 1e-9, 1 - 1e-7)
    odds = top / (1 - top) / np.bincount(rows, seen["scans"]) ** _LUCK
    return np.asarray(np.maximum(odds / (1 + odds), find_quantiles(rows, seen["match"], _USUAL)))


def _pool_odds(seen: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Return the row, the compound and the mean log odds of each candidate. Better matches weigh more."""
    weights = seen["match"].astype(np.float64) ** 2 + 1e-9
    odds = seen["log_odds"].astype(np.float64)
    floors = np.where(seen["compounds"][:, -1] < 0, ABSENT, odds.min(1))  # for what an observation does not list
    members, ranks = np.nonzero(seen["compounds"] >= 0)
    keys, places = np.unique(rows[members] << 32 | seen["compounds"][members, ranks], return_inverse=True)
    gains = np.bincount(places, weights[members] * (odds[members, ranks] - floors[members]))
    owners = keys >> 32
    return (
        owners,
        keys & 0xFFFFFFFF,
        (np.bincount(rows, weights * floors)[owners] + gains) / np.bincount(rows, weights)[owners],
    )


def _measure_errors(compounds: Array, times: Array, standards: Mapping[int, Sequence[float]]) -> Array:
    errors = np.full(len(compounds), np.nan)
    for at in np.flatnonzero(np.isin(compounds, list(standards))).tolist():
        errors[at] = min((times[at] - known for known in standards[compounds[at]]), key=abs)
    return errors


def judge(
    seen: Array,
    rows: Array,
    times: Array | None,
    model: CalibrationModel,
    standards: Mapping[int, Sequence[float]],
    window: float,
) -> Verdicts:
    """`rows` numbers the observations' rows from 0, without a gap. Without `times`, a row's is its median."""
    best = find_best(rows, seen["match"])
    is_main = np.abs(seen["precursor"] - seen["precursor"][best][rows]) <= 2 * SAME_ION  # and not another adduct
    if times is None:
        apexes = find_best(np.unique(rows << 32 | seen["run"], return_inverse=True)[1], _rate_apexes(seen))
        times = find_quantiles(rows[apexes], seen["time"][apexes], 0.5).astype(np.float64)
    owners, compounds, log_odds = _pool_odds(seen[is_main], rows[is_main])
    errors = _measure_errors(compounds, times[owners], standards)
    layout = FeatureTable(np.empty((len(owners), 0)), find_starts(owners))
    is_likely = log_odds >= layout.spread(log_odds[rank_candidates(log_odds, layout)[layout.starts]]) - _UNLIKELY
    log_odds += np.select([np.abs(errors) <= window, np.abs(errors) > window], [_AGREEMENT, _REFUTED])
    order = rank_candidates(log_odds + 1000 * is_likely, layout)
    match = _pool_matches(seen[is_main], rows[is_main], np.cumsum(is_main)[best] - 1)
    probabilities = (
        model.weigh(log_odds, order, match, layout, compounds, _DOUBT).compound if len(order) else np.empty(0)
    )
    probabilities = np.where(np.abs(errors[order]) > window, 0.0, probabilities)
    match = np.maximum(match, probabilities[layout.starts])
    return Verdicts(
        bounds=offsets_of(layout.counts),
        compounds=compounds[order],
        probabilities=probabilities,
        rt_errors=errors[order],
        is_likely=is_likely[order],
        match=match,
        match_q_value=compute_q_values(match),
        q_value=compute_q_values(probabilities[layout.starts]),
        best=best,
        precursors=find_quantiles(rows[is_main], seen["precursor"][is_main], 0.5),
        times=times,
    )


def _rate_apexes(seen: Array) -> Array:
    return np.where(seen["intensity"] > 0, seen["intensity"], seen["match"] - 1)


def split_by_standards(
    seen: Array, rows: Array, verdicts: Verdicts, standards: Mapping[int, Sequence[float]], reach: float
) -> Array:
    """Part the runs of a row by the standard of its compound that each one's strongest scan is nearest to. Those that
    are beyond the `reach` of all make a part of their own, so that no standard takes another peak's abundance."""
    peaks = np.unique(rows << 32 | seen["run"], return_inverse=True)[1]
    strongest = find_best(peaks, _rate_apexes(seen))
    compounds = verdicts.compounds[verdicts.bounds[:-1]][rows[strongest]]
    parts = np.zeros(len(strongest), np.int64)
    for peak in np.flatnonzero(np.isin(compounds, list(standards))).tolist():
        errors = np.abs(np.subtract(standards[compounds[peak]], seen["time"][strongest[peak]]))
        parts[peak] = errors.argmin() + 1 if errors.min() <= reach else 0
    return np.unique(rows << 32 | parts[peaks], return_inverse=True)[1]


def list_sightings(verdicts: Verdicts, standards: Mapping[int, Sequence[float]]) -> tuple[Array, Array]:
    """Return the times of standards, and those of the convincing rows whose spectra suit them."""
    rows = np.repeat(np.arange(len(verdicts.match)), np.diff(verdicts.bounds))
    is_sighting = verdicts.is_likely & (verdicts.match >= CONVINCING)[rows] & np.isfinite(verdicts.times)[rows]
    pairs = {
        (known, verdicts.times[rows[at]])
        for at in np.flatnonzero(is_sighting & np.isin(verdicts.compounds, list(standards))).tolist()
        for known in standards[verdicts.compounds[at]]
    }
    known, times = np.array(sorted(pairs)).reshape(-1, 2).T
    return known, times


def rate_confidence(verdicts: Verdicts, row: int, rate: float, window: float) -> int | None:
    """Return the level after Schymanski et al. (2014), or None if the match is not accepted."""
    first, end = verdicts.bounds[row : row + 2].tolist()
    if min(verdicts.match_q_value[row], verdicts.q_value[row]) > rate or not verdicts.match[row]:
        return None
    probabilities, agrees = verdicts.probabilities[first:end], np.abs(verdicts.rt_errors[first:end]) <= window
    if agrees[0]:
        return 3 if (agrees[1:] & (probabilities[1:] > CO_ELUTING * probabilities[0])).any() else 1
    is_refuted = not math.isnan(verdicts.rt_errors[first])
    return 2 if verdicts.q_value[row] <= rate and not is_refuted else 3

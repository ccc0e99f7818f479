"""What a row's scans and its candidates' formulas say beyond the scores."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.metadata import Metadata
from dshdb.spectra.chemistry import formulas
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

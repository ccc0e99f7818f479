"""One spectrum out of the scans of a peak."""

from collections.abc import Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.engine import encoding
from dshdb.spectra.spectrum import Spectrum

Peaks = tuple[Array, Array]

_AGREEING = 0.9  # the cosine of the roots of the intensities, with the strongest scan
_WEAKEST_SCAN = 0.3  # of the strongest; weaker ones add more noise than signal
_NOISE, _STRONG = 0.01, 0.1  # of the base peak; and of the strongest fragment, from which any stays
_ISOTOPES = 3.5  # Da above the precursor, which the isolation may let through


def _align(scans: Sequence[Peaks], reach: float) -> tuple[Array, Array]:
    """Return the mean m/z of each group of peaks, and a table [scan, group] of intensities. Strong peaks found
    groups."""
    mz, intensity = (np.concatenate(parts) for parts in zip(*scans, strict=True))
    owners, order = np.repeat(np.arange(len(scans)), [len(part) for part, _ in scans]), np.argsort(mz)
    mz, intensity, owners, groups = mz[order], intensity[order], owners[order], np.full(len(mz), -1)
    firsts, ends = (np.searchsorted(mz, mz + sign * reach).tolist() for sign in (-1, 1))
    for at in np.argsort(-intensity).tolist():
        if groups[at] < 0:
            near = groups[firsts[at] : ends[at]]
            near[near < 0] = at
    groups = np.unique(groups, return_inverse=True)[1]
    table = np.zeros((len(scans), groups.max() + 1))
    np.add.at(table, (owners, groups), intensity)
    return np.bincount(groups, mz * intensity) / table.sum(0), table


def merge_scans(scans: Sequence[Spectrum], precursor: float, charge: int, reach: float) -> tuple[Array, Array, int]:
    """Merge the scans that agree with the first. Return the peaks, and how many scans they are of."""
    mz, table = _align([encoding.centroid(scan.mz, scan.intensity) for scan in scans], reach)
    table[:, mz > precursor * abs(charge) + _ISOTOPES] = 0
    roots = np.sqrt(table / np.maximum(table.sum(1, keepdims=True), 1e-300))
    is_merged = ((roots * roots[0]).sum(1) >= _AGREEING) & (table.sum(1) >= _WEAKEST_SCAN * table[0].sum())
    table = table[is_merged | (np.arange(len(table)) == 0)]
    heights = table.mean(0)
    strongest = heights[np.abs(mz - precursor) > _ISOTOPES].max(initial=0) or heights.max()
    kept = (heights >= min(_NOISE * heights.max(), _STRONG * strongest)) & (2 * np.count_nonzero(table, 0) > len(table))
    return mz[kept].round(5), heights[kept].round(2), len(table)

"""How much of a spectrum the parts of its ion's formula explain."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dshdb.base.arrays import Array, offsets_of
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F64, I64
from dshdb.spectra.chemistry.formulas import ELECTRON, Formula, find_mass
from dshdb.spectra.spectrum import Spectrum

_HYDROGEN = 1.00782503207
_SPARE_HYDROGENS = 2  # that a fragment may gain by rearrangement or from the gas


@inlined
def _is_hydrocarbon(mass: float, reach: float, carbons: int, hydrogens: int, others: int) -> bool:
    """Tell whether carbon and hydrogen can make up a mass, beside so many other atoms. Its defect gives the
    hydrogens."""
    for nominal in range(max(int(mass - hydrogens * (_HYDROGEN - 1) - reach), 0), int(mass + reach) + 1):
        first = max(math.ceil((mass - nominal - reach) / (_HYDROGEN - 1)), 0)
        for count in range(first, min(math.floor((mass - nominal + reach) / (_HYDROGEN - 1)), hydrogens, nominal) + 1):
            carbon = (nominal - count) // 12
            if 12 * carbon + count == nominal and carbon <= carbons and count <= 2 * carbon + 2 * others + 3:
                return True
    return False


@step
def _is_part(mass: float, reach: float, counts: I64, masses: F64, taken: I64) -> bool:
    """`counts` and `masses` start with carbon and hydrogen. The other atoms are counted through as on an odometer."""
    for at in range(len(counts)):
        taken[at] = 0
    others = 0
    while True:
        if _is_hydrocarbon(mass, reach, counts[0], counts[1] + _SPARE_HYDROGENS, others):
            return True
        at = 2
        while at < len(counts) and (taken[at] == counts[at] or masses[at] > mass + reach):
            mass += taken[at] * masses[at]
            others -= taken[at]
            taken[at] = 0
            at += 1
        if at == len(counts):
            return False
        taken[at] += 1
        others += 1
        mass -= masses[at]


@kernel
def explain(
    peaks: F64, reaches: F64, owners: I64, bounds: I64, counts: I64, masses: F64, taken: I64, found: I64
) -> None:
    """Mark the peaks that are parts of their owners' formulas, which lie between `bounds`."""
    for peak in range(len(peaks)):
        first, end = bounds[owners[peak]], bounds[owners[peak] + 1]
        found[peak] = _is_part(peaks[peak], reaches[peak], counts[first:end], masses[first:end], taken)


_DALTONS, _PPM = 0.006, 15  # which add up: small ions on a Q-TOF are several mDa off
_MOST_COMBINATIONS = 20_000  # of the atoms other than carbon and hydrogen; so many explain any mass
_NOISE = 0.005  # of the base peak; weaker peaks are not looked at


@functools.lru_cache(1 << 14)
def _lay_out(ion: Formula) -> tuple[list[int], list[float]] | None:
    atoms = {"C": 0, "H": 0} | {atom: max(count, 0) for atom, count in ion.atoms}
    if abs(ion.charge) != 1 or math.prod(count + 1 for count in list(atoms.values())[2:]) > _MOST_COMBINATIONS:
        return None
    return list(atoms.values()), list(map(find_mass, atoms))


def measure_explained(spectra: Sequence[Spectrum], ions: Sequence[Formula]) -> Array:
    """Return the share of each spectrum's intensity, or NaN where that says nothing, as for a multiple charge."""
    layouts, shares = list(map(_lay_out, ions)), np.full(len(spectra), np.nan)
    if not (chosen := [at for at, layout in enumerate(layouts) if layout and len(spectra[at].mz)]):
        return shares
    sizes = [len(spectra[at].mz) for at in chosen]
    mz, intensity = (np.concatenate([getattr(spectra[at], name) for at in chosen]) for name in ("mz", "intensity"))
    tops, owners = np.maximum.reduceat(intensity, offsets_of(sizes)[:-1]), np.repeat(np.arange(len(chosen)), sizes)
    kept = (intensity > _NOISE * tops[owners]) & (mz < 1e5)
    owners, mz, intensity = owners[kept], mz[kept], intensity[kept] / tops[owners[kept]]
    counts, masses = zip(*(layouts[at] or ([], []) for at in chosen), strict=True)
    found, bounds = np.empty(len(mz), np.int64), offsets_of(list(map(len, counts)))
    neutral = mz + ELECTRON * np.array([ions[at].charge for at in chosen])[owners]
    tables = np.concatenate(counts), np.concatenate(masses), np.empty(max(map(len, counts)), np.int64)
    explain(neutral, _DALTONS + _PPM * 1e-6 * mz, owners, bounds, *tables, found)
    totals = np.bincount(owners, intensity, len(chosen))
    shares[chosen] = np.bincount(owners, intensity * found, len(chosen)) / np.where(totals > 0, totals, np.nan)
    return shares

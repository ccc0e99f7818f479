"""How much of a spectrum the parts of its ion's formula explain."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from dshdb.base.arrays import Array, offsets_of
from dshdb.spectra.chemistry.formulas import ELECTRON, Formula, find_mass
from dshdb.spectra.engine.kernels import subformulas
from dshdb.spectra.spectrum import Spectrum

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
    subformulas.explain(neutral, _DALTONS + _PPM * 1e-6 * mz, owners, bounds, *tables, found)
    totals = np.bincount(owners, intensity, len(chosen))
    shares[chosen] = np.bincount(owners, intensity * found, len(chosen)) / np.where(totals > 0, totals, np.nan)
    return shares

"""How exact the masses of a record are."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from dshdb.spectra.spectrum import Spectrum

_HIGH = re.compile(r"(?i)tof|ft|orbitrap|exactive|exploris|fusion|maxis|impact|icr|hcd")
_LOW = re.compile(r"(?i)\b(?:Q{1,3}|Q?IT|LIT|LCQ|LTQ|EBEB|B)\b|ion ?trap|qtrap|triple|quattro|low.?res")
_TRAP_SCAN = re.compile(r"ITMS\b")  # how Thermo's filter string starts
_FEWEST_SPECTRA = 20  # that can show their resolution by their peaks
# Among the strong fragments of a run that have one nominal mass, an Orbitrap or a time-of-flight instrument puts half
# or more of the pairs within 0.01 Da, and an ion trap under a tenth.
_RESOLVED_PAIRS = 0.15


def names_low_resolution(fields: Mapping[str, object]) -> bool:
    text = " ".join(str(fields.get(name, "")) for name in ("instrument_type", "instrumenttype", "instrument"))
    is_trap_scan = _TRAP_SCAN.match(str(fields.get("filter_string", "")))
    return bool(is_trap_scan or (_LOW.search(text) and not _HIGH.search(text)))


def count_decimals(number: float) -> int:
    return len(f"{number:.6f}".rstrip("0").partition(".")[2])


def has_exact_peaks(spectrum: Spectrum) -> bool:
    """Tell whether the peaks may be of high resolution: nothing says otherwise, and some have three decimals."""
    hundredths = spectrum.mz[:8] * 100
    return bool((np.abs(hundredths - np.rint(hundredths)) > 0.01).any()) and not names_low_resolution(spectrum.metadata)


def _measure_agreement(spectra: Sequence[Spectrum]) -> float:
    """Return the share of close pairs among strong fragments of one nominal mass, or NaN if there are few such."""
    mz = np.sort(np.concatenate([one.mz[np.argsort(-one.intensity)[:3]] for one in spectra]))
    near, close = (np.sum(np.searchsorted(mz, mz + reach) - np.searchsorted(mz, mz, "right")) for reach in (0.5, 0.01))
    return float(close / near) if near >= 100 else math.nan


def are_scattered(spectra: Sequence[Spectrum]) -> bool:
    return _measure_agreement(spectra) < _RESOLVED_PAIRS


def are_low_resolution(spectra: Sequence[Spectrum]) -> bool:
    """The peaks decide where they can, since GNPS calls any instrument an ion trap by default."""
    if len(spectra) >= _FEWEST_SPECTRA:
        rounded = sum(np.allclose(one.mz, one.mz.round(1), 0, 1e-4) for one in spectra if len(one.mz) > 2)
        agreement = _measure_agreement(spectra)
        if 2 * rounded > len(spectra) or agreement < _RESOLVED_PAIRS / 1.5:
            return True
        if agreement > 2 * _RESOLVED_PAIRS:
            return False
    return 2 * sum(names_low_resolution(one.metadata) for one in spectra) > len(spectra)

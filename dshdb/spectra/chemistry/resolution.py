"""How exact the masses of a record are."""

import re
from collections.abc import Mapping

import numpy as np

from dshdb.spectra.spectrum import Spectrum

_HIGH = re.compile(r"(?i)tof|ft|orbitrap|exactive|exploris|fusion|maxis|impact|icr|hcd")
_LOW = re.compile(r"(?i)\b(?:Q{1,3}|Q?IT|LIT|LCQ|LTQ|EBEB|B)\b|ion ?trap|qtrap|triple|quattro|low.?res")


def names_low_resolution(fields: Mapping[str, object]) -> bool:
    text = " ".join(str(fields.get(name, "")) for name in ("instrument_type", "instrumenttype", "instrument"))
    return bool(_LOW.search(text)) and not _HIGH.search(text)


def count_decimals(number: float) -> int:
    return len(f"{number:.6f}".rstrip("0").partition(".")[2])


def has_exact_peaks(spectrum: Spectrum) -> bool:
    """Tell whether the peaks may be of high resolution: nothing says otherwise, and some have three decimals."""
    hundredths = spectrum.mz[:8] * 100
    return bool((np.abs(hundredths - np.rint(hundredths)) > 0.01).any()) and not names_low_resolution(spectrum.metadata)

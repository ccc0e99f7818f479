"""Whether a peak has the mass of some part of a formula."""

import math

from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F64, I64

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

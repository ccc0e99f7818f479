"""Mass tolerances, and m/z as the engine's integer positions."""

import functools
import re
from typing import NamedTuple

from dshdb.base.errors import InputError

DEFAULT = "0.01 Da"  # for fragments
UNITS = 100_000  # positions to a dalton
LARGEST_MZ = 40_000.0  # positions have 32 bits; heavier peaks are stored but never match
_TYPICAL_MZ = 300.0


class Tolerance(NamedTuple):
    """An absolute and a relative tolerance, which add up. Users give only one of them."""

    daltons: float
    ppm: float

    @property
    def typical(self) -> float:
        """Return the tolerance in daltons at the m/z of a typical fragment."""
        return self.daltons + self.ppm * 1e-6 * _TYPICAL_MZ

    def __str__(self) -> str:
        return f"{self.ppm!r} ppm".replace(".0 ", " ") if self.ppm else f"{self.daltons!r} Da".replace(".0 ", " ")


@functools.lru_cache(64)
def _parse(text: str) -> Tolerance | None:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)(e-?\d+)?\s*(da|mda|ppm)\s*", text.lower())
    if not match:
        return None
    value = float(match[1] + (match[2] or ""))
    return Tolerance(0.0, value) if match[3] == "ppm" else Tolerance(value / (1000 if match[3] == "mda" else 1), 0.0)


def of_precursors(text: str, name: str = "precursor_tolerance") -> Tolerance:
    if not isinstance(text, str) or (tolerance := _parse(text)) is None or tolerance.typical > LARGEST_MZ:
        raise InputError(f'{name} must be a number with a unit, such as "0.01 Da" or "20 ppm", not {text!r}')
    return tolerance


def of_fragments(text: str) -> Tolerance:
    tolerance = of_precursors(text, "tolerance")
    if not (0.0005 <= tolerance.daltons <= 1 or 1 <= tolerance.ppm <= 1000):
        raise InputError(f"tolerance must be from 0.0005 to 1 Da, or from 1 to 1000 ppm, not {text!r}")
    return tolerance

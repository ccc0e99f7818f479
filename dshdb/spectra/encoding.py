"""Spectra as sparse vectors."""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dshdb import forks
from dshdb.arrays import Array, Ragged
from dshdb.errors import InputError
from dshdb.index.sparse.layout import DIRECT, Vectors
from dshdb.index.structs import Struct, frozen, layout
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.tolerance import Tolerance

RULES = layout(
    "binned symbol_of channels anchored fragments losses quantile_count trust",
    "daltons ppm steps window_daltons window_ppm even_rate usual_rarity",
)

_RANKS = np.arange(1, 257)
_SHARE_STEPS = 2  # symbols to a halving of the share
# The symbol of each grade: a step of the intensity share, or a rank from 0. The last symbol takes all the rest.
_SYMBOLS = {
    "share": np.minimum(_RANKS, 16),
    "log4": np.minimum(np.log2(_RANKS) // 2 + 1, 3),
    "log2": np.minimum(np.log2(_RANKS) // 1 + 1, 7),
    "rank": np.minimum(_RANKS, 50),
}


class Encoding(NamedTuple):
    """How peaks become entries. With `binned`, peaks move to a grid of twice the tolerance, as in the paper."""

    tolerance: Tolerance
    symbols: str = "share"
    binned: bool = False

    def checked(self) -> "Encoding":
        if self.symbols not in tuple(_SYMBOLS):
            raise InputError(f"the encoding must be one of {', '.join(_SYMBOLS)}, not {self.symbols!r}")
        if self.binned and self.tolerance.ppm:
            raise InputError("bins need a tolerance in Da")
        return self

    @property
    def alphabet(self) -> int:
        return int(_SYMBOLS[self.symbols][-1]) + 1

    def rules(self) -> Struct:
        return Struct(
            RULES, binned=int(self.binned), symbol_of=_SYMBOLS[self.symbols].astype(np.uint8), channels=DIRECT,
            daltons=self.tolerance.daltons, ppm=self.tolerance.ppm,
            steps=_SHARE_STEPS / math.log(2) if self.symbols == "share" else 0,
        )  # fmt: skip


_HEADER = struct.Struct("<dd")


def raw_of(spectra: Sequence[Spectrum]) -> Ragged:
    """Each spectrum as float64s: precursor m/z, charge (0 if unknown), all m/z, all intensities. Libraries keep
    these as a row's payload."""
    parts: list[Any] = []
    bounds = [0]
    for spectrum in spectra:
        parts += _HEADER.pack(spectrum.precursor_mz or 0, spectrum.charge or 0), spectrum.mz, spectrum.intensity
        bounds.append(bounds[-1] + 16 + 16 * len(spectrum.mz))
    return Ragged(np.frombuffer(b"".join(parts), np.uint8), np.array(bounds))


def peaks_of(raw: bytes) -> tuple[Array, Array]:
    mz, intensity = np.frombuffer(raw, "<f8", offset=16).reshape(2, -1)
    return mz, intensity


def encode(rules: Struct, raw: Ragged, variants: Array | None = None) -> Vectors:
    with forks.held_off():
        from dshdb.spectra import cleaning

    variants = np.zeros(len(raw), np.int64) if variants is None else variants
    assert raw.offsets is not None
    data = frozen(raw.data) if raw.data.flags.writeable else raw.data
    return Vectors(*cleaning.encode(rules.array, data.view("<f8"), raw.offsets, variants))

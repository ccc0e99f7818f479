"""Spectra as sparse vectors."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import InputError
from dshdb.index.engine import IMPOSSIBLE
from dshdb.index.sparse import layout
from dshdb.index.sparse.layout import Entry, Head, Vectors
from dshdb.spectra.engine import cleaning
from dshdb.spectra.engine.cleaning import NOT_ISOLATED, PreprocessParams, QueryParams
from dshdb.spectra.metadata import implied
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.tolerance import UNITS, Tolerance
from dshdb.theory.weights import SCALE

_RANKS = np.arange(1, 257)
_SHARE_STEPS = 2  # symbols to a halving of the share
# The symbol of each grade: a step of the intensity share, or a rank from 0. The last symbol takes all the rest.
_SYMBOLS = {
    "share": np.minimum(_RANKS, 16),
    "log4": np.minimum(np.log2(_RANKS) // 2 + 1, 3),
    "log2": np.minimum(np.log2(_RANKS) // 1 + 1, 7),
    "rank": np.minimum(_RANKS, 50),
}


class PeakWeights(NamedTuple):
    """An EI peak counts as intensity ** intensity_power × m/z ** mass_power."""

    intensity_power: float
    mass_power: float
    low_mass: float  # a further factor for the masses that some scans leave out


class Encoding(NamedTuple):
    """How peaks become entries. With `binned`, peaks move to a grid of twice the tolerance, as in the paper."""

    tolerance: Tolerance
    symbols: str = "share"
    binned: bool = False
    ei: PeakWeights | None = None

    def checked(self) -> "Encoding":
        if self.symbols not in tuple(_SYMBOLS):
            raise InputError(f"the encoding must be one of {', '.join(_SYMBOLS)}, not {self.symbols!r}")
        if self.binned and self.tolerance.ppm:
            raise InputError("bins need a tolerance in Da")
        return self

    @property
    def alphabet(self) -> int:
        return int(_SYMBOLS[self.symbols][-1]) + 1

    def rules(self, asking: QueryParams | None = None) -> PreprocessParams:
        return PreprocessParams(
            daltons=self.tolerance.daltons,
            ppm=self.tolerance.ppm,
            binned=self.binned,
            steps=_SHARE_STEPS / math.log(2) if self.symbols == "share" else 0,
            symbol_of=_SYMBOLS[self.symbols].astype(np.uint8),
            asking=asking or QueryParams(),
            **(self.ei._asdict() if self.ei else {}),
        )


_HEADER = struct.Struct("<dd")


def pack_peaks(spectra: Sequence[Spectrum]) -> Ragged:
    """Pack spectra as float64s: precursor m/z, charge (0 if unknown), all m/z, all intensities. Libraries keep
    these in each record."""
    parts: list[bytes | Array] = []
    bounds = [0]
    for spectrum in spectra:
        is_ei = spectrum.precursor_mz and implied.is_electron_ionized(spectrum.metadata)
        header = _HEADER.pack(spectrum.precursor_mz or 0, NOT_ISOLATED if is_ei else spectrum.charge or 0)
        parts += header, spectrum.mz, spectrum.intensity
        bounds.append(bounds[-1] + 16 + 16 * len(spectrum.mz))
    return Ragged(np.frombuffer(b"".join(cast("list[bytes]", parts)), np.uint8), np.array(bounds))


def count_peaks(raw: Ragged) -> Array:
    return np.asarray((raw.sizes() - _HEADER.size) // 16)


def read_precursors(raw: Ragged) -> Array:
    starts, _ = raw.bounds(np.arange(len(raw)))
    return np.asarray(raw.data.view("<f8")[starts // 8])


def unpack_peaks(raw: bytes) -> tuple[Array, Array]:
    mz, intensity = np.frombuffer(raw, "<f8", offset=16).reshape(2, -1)
    return mz, intensity


def encode(rules: PreprocessParams, raw: Ragged, variants: Array | None = None) -> Vectors:
    assert raw.offsets is not None
    count = len(raw)
    most_peaks = len(raw.data) // 16
    longest = most_peaks if count <= 1 else int(raw.sizes().max()) // 16
    heads = np.empty(count, Head.dtype)
    entries = np.empty(most_peaks, Entry.dtype)
    if variants is None:
        variants = np.zeros(count, np.int64)
    used = cleaning.encode(
        rules, raw.data.view(np.float64), raw.offsets, variants, np.empty(6 * longest), heads, entries
    )
    return Vectors(heads, entries[:used])


def centroid(mz: Array, intensity: Array) -> tuple[Array, Array]:
    """Return the peaks that have an intensity, sorted. A profile gives one for each of its maxima."""
    mz, intensity = np.array(mz, np.float64), np.array(intensity, np.float64)
    count = cleaning.centroid(mz, intensity)
    return mz[:count], intensity[:count]


def original_peaks(record: bytes) -> bytes:
    """Return the packed peaks that a record carries beside the cleaned ones."""
    return layout.payload_of(record, layout.VALUES)


def decode_details(entropy: int, cosine: int, matched: int, difference: int) -> tuple[float, float, int, float | None]:
    """Turn the fixed-point numbers that the kernels give for a hit into its similarities, matches and m/z."""
    return entropy / SCALE, cosine / SCALE, matched, None if difference == IMPOSSIBLE else difference / UNITS

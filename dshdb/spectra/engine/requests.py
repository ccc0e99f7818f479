"""A checked spectral search, and how it encodes its queries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.metadata import Metadata
from dshdb.core import filters
from dshdb.core.search import SearchRequest
from dshdb.index.engine import POINT
from dshdb.index.sparse.layout import BY_COSINE, BY_ENTROPY, BY_TABLE, Vectors
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine.codec import SpectralCodec, is_bounded
from dshdb.spectra.engine.tags import TIME
from dshdb.spectra.metadata import compound, levels
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum, require_time_units
from dshdb.spectra.tolerance import Tolerance

_ISOTOPES = 5  # Da above a precursor
MEASURES = {"likelihood": BY_TABLE, "entropy": BY_ENTROPY, "cosine": BY_COSINE}
# A query picks the filter that leaves out the opposite ion mode.
VARIANTS = {None: 0, "positive": 1, "negative": 2}
MODE_FILTERS = ((), filters.unless("ion_mode", "negative"), filters.unless("ion_mode", "positive"))


def group_hits(field: str, hits: list[Metadata], queries: Array) -> Array:
    """Return a label for each hit, as `one_per` groups them."""
    if field == compound.DEFAULT_FIELD:
        return compound.group_identities(compound.stack_identities(hits), queries)
    return np.array([compound.label(hit.get(field)) for hit in hits])


def _loses_most(spectrum: Spectrum) -> bool:
    """Tell whether cleaning drops most intensity, much of it above the precursor, where no fragment can be."""
    precursor = spectrum.precursor_mz
    if not (
        precursor and spectrum.charge in (1, -1) and len(spectrum.mz) and spectrum.mz.item(-1) > precursor + _ISOTOPES
    ):
        return False
    mz, intensity, total = spectrum.mz, spectrum.intensity, np.add.reduce(spectrum.intensity)
    if np.add.reduce(intensity[mz > precursor + _ISOTOPES]) <= 0.2 * total:
        return False
    return intensity[mz > precursor - 1].sum() > 0.5 * total and not levels.is_electron_ionized(spectrum.metadata)


def list_query_warnings(spectra: Sequence[Spectrum], mode: str, window: Tolerance) -> list[str]:
    """These are for a library of MS2 spectra."""
    found = []
    if mode == "hybrid" and not is_bounded(mode, window) and str(window) != tolerances.DEFAULT:
        found.append(f"a hybrid search ignores a precursor_tolerance under {codecs.LEAST_SHIFT} Da")
    sample = spectra if len(spectra) < 20 else spectra[:: len(spectra) // 20 + 1]
    if sample and 2 * sum(map(_loses_most, sample)) >= len(sample):
        found.append(
            "cleaning drops most of the queries' intensity, which lies at or above their precursors; for GC-EI "
            'spectra, read them with ionization="EI" (--ionization EI)'
        )
    if mode != "open" and None in [spectrum.precursor_mz for spectrum in spectra]:
        found.append(f"queries without a precursor m/z are searched in open mode, not {mode}")
    return found


class SpectralRequest(NamedTuple):
    request: SearchRequest
    mode: str
    window: Tolerance

    def encode(self, codec: SpectralCodec, spectra: Sequence[Spectrum]) -> Vectors:
        by_mode = len(self.request.variants) > 1
        variants = np.array([VARIANTS[spectrum.ion_mode] if by_mode else 0 for spectrum in spectra], np.int64)
        vectors = codec.queries(spectra, variants, self.mode, self.window)
        if TIME in self.request.tags:
            require_time_units(spectra, "a query")
        if self.request.tags:
            vectors.heads["point"] = [to_number(one.metadata.get(self.request.tags[POINT].field)) for one in spectra]
            vectors.heads["kind"] = [abs(to_number(spectrum.charge)) for spectrum in spectra]
        return vectors


class SpectralQueries:
    chunk = 1 << 20

    def __init__(self, spectra: Sequence[Spectrum], request: SpectralRequest) -> None:
        self._spectra = spectra
        self._request = request

    def __len__(self) -> int:
        return len(self._spectra)

    def encode(self, codec: SpectralCodec, first: int, end: int) -> Vectors:
        return self._request.encode(codec, self._spectra[first:end])

    def check(self, codec: SpectralCodec, first: int, end: int) -> None:
        """A Spectrum has been checked."""

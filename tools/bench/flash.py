"""ms_entropy's Flash search, driven in the way that is fastest for it."""

import contextlib
import io
from collections.abc import Sequence
from typing import Any

import ms_entropy
import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra import Spectrum

_NO_PRECURSOR = 5000.0  # it needs one; this is above every peak, so that cleaning drops none


def peaks_of(spectrum: Spectrum) -> Array:
    return np.stack([spectrum.mz, spectrum.intensity], 1).astype(np.float32)


def entries_of(spectra: Sequence[Spectrum]) -> list[dict[str, Any]]:
    return [
        {"precursor_mz": s.precursor_mz or _NO_PRECURSOR, "peaks": peaks_of(s), "row": row}
        for row, s in enumerate(spectra)
    ]


def cleaned_peaks(spectrum: Spectrum) -> int:
    return len(ms_entropy.clean_spectrum(peaks_of(spectrum), max_mz=(spectrum.precursor_mz or _NO_PRECURSOR) - 1.6))


class Peer:
    def __init__(self, spectra: Sequence[Spectrum], tolerance: float = 0.01) -> None:
        self._tolerance = tolerance
        self._spacing = max(0.05, 2 * tolerance + 0.002)
        self._index = ms_entropy.FlashEntropySearch(max_ms2_tolerance_in_da=max(0.024, tolerance))
        with contextlib.redirect_stdout(io.StringIO()):
            kept = self._index.build_index(entries_of(spectra), min_ms2_difference_in_da=self._spacing)
        self.spectra = [spectra[entry["row"]] for entry in kept]
        modes = np.array([spectrum.ion_mode or "" for spectrum in self.spectra])
        self._allowed = {"positive": modes != "negative", "negative": modes != "positive", None: modes == modes}

    def scores(self, precursor: float, peaks: Array, mode: str, window: float = 0.01) -> Array:
        method = mode.replace("-", "_")
        found = self._index.search(
            precursor, peaks, window, self._tolerance, method, min_ms2_difference_in_da=self._spacing
        )
        return np.asarray(found[f"{method}_search"])

    def best_in_ion_mode(self, query: Spectrum, mode: str, window: float) -> Spectrum | None:
        scores = (
            self.scores(query.precursor_mz or _NO_PRECURSOR, peaks_of(query), mode, window)
            * self._allowed[query.ion_mode]
        )
        return self.spectra[int(scores.argmax())] if scores.any() else None

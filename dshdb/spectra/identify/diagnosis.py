"""Why little of a run was identified, and what to try."""

from collections.abc import Callable, Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core.results import Results
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.chemistry import resolution
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of

# From queries and a precursor tolerance to the first hit of each, by entropy similarity.
FirstHits = Callable[[Sequence[Spectrum], str], Results[SpectrumHit]]

_LITTLE = 0.05  # of the queries; real runs in MassBank give 1% to 40%
_NEXT_TO_NOTHING = 0.02
_FEWEST_QUERIES = 20  # fewer say nothing about a run
_SAMPLE = 1000  # queries
_PLAIN_SIMILARITY, _PLAIN_PEAKS = 0.6, 3  # a plain match, which needs no probability
_FEWEST_MATCHES = 3
_TRIED_PPM = (-200, -140, -100, -65, -35, 35, 65, 100, 140, 200)
_WIDE_WINDOW = "0.7 Da"


def _round_up(daltons: float) -> str:
    return f"{next((step for step in (0.02, 0.05, 0.1, 0.2, 0.5) if step >= daltons), 1):g} Da"


def _precursor_errors(search: FirstHits, scans: Sequence[Spectrum], window: str) -> tuple[Array, Array]:
    """Return the error in daltons and the precursor m/z, for each scan that has a plain match."""
    found = [
        (hits[0].precursor_difference, scan.precursor_mz)
        for scan, hits in zip(scans, search(scans, window), strict=True)
        if hits and hits[0].entropy >= _PLAIN_SIMILARITY and hits[0].matched_peaks >= _PLAIN_PEAKS
    ]
    errors, precursors = np.array(found, np.float64).reshape(-1, 2).T
    return errors, precursors


def _recalibrate(scan: Spectrum, ppm: float) -> Spectrum:
    factor = 1 - ppm * 1e-6
    moved = fields_of(scan)._replace(precursor_mz=(scan.precursor_mz or 0) * factor)
    return assembled(scan.mz * factor, scan.intensity, moved)


def _find_mass_error(search: FirstHits, scans: Sequence[Spectrum], window: str) -> str | None:
    """Return advice about a mass error, if allowing for one more than doubles the plain matches."""
    needed = max(_FEWEST_MATCHES, 2 * len(_precursor_errors(search, scans, window)[0]) + 1)
    tried = {ppm: _precursor_errors(search, [_recalibrate(scan, ppm) for scan in scans], window) for ppm in _TRIED_PPM}
    ppm, (errors, precursors) = max(tried.items(), key=lambda item: len(item[1][0]))
    wide, _ = _precursor_errors(search, scans, _WIDE_WINDOW)
    if len(errors) >= max(needed, len(wide)):
        error = ppm + float(np.median(errors / precursors)) * 1e6
        wider = _round_up(abs(error) * 5e-4)
        return (
            f"The run has a systematic mass error of about {error:+.0f} ppm. Recalibrate its masses, or make a library "
            f'with the tolerance "{wider}" and give that as precursor_tolerance (--precursor-tolerance) too.'
        )
    if len(wide) >= needed:
        return (
            f"Fragments match, but precursors are typically {np.median(np.abs(wide)):.3f} Da off. Try "
            f'precursor_tolerance (--precursor-tolerance) "{_round_up(1.5 * float(np.quantile(np.abs(wide), 0.75)))}", '
            "or convert the run again with corrected precursors."
        )
    return None


def diagnose(
    search: FirstHits, queries: Sequence[Spectrum], accepted: int, with_candidates: int, tolerance: str, window: str
) -> str | None:
    """Return advice, or None. `tolerance` is the library's for fragments, and `window` is that for precursors."""
    if len(queries) < _FEWEST_QUERIES or accepted >= _LITTLE * len(queries):
        return None
    if 2 * sum(query.precursor_mz is None for query in queries) > len(queries):
        return "Most scans have no precursor, as in GC-EI or all-ion runs. An open search ranks their hits."
    scans = [query for query in queries if query.precursor_mz and len(query.mz) >= _PLAIN_PEAKS]
    if 2 * len(scans) < len(queries):
        return "Most scans have too few peaks to be identified. Check the threshold with which the run was converted."
    scans = scans[:: len(scans) // _SAMPLE + 1]
    if tolerances.of_fragments(tolerance).typical < 0.1 and resolution.are_scattered(scans):
        return (
            f"The fragments look like an ion trap's, and the library's tolerance is {tolerance}. Make a library "
            'with the tolerance "0.5 Da". Then give that as precursor_tolerance (--precursor-tolerance) to calibrate, '
            "and to identify."
        )
    if advice := _find_mass_error(search, scans, window):
        return advice
    if not with_candidates:
        return "No scan has a candidate. Check that the library, and any filter, has spectra of the run's ion mode."
    if accepted < _NEXT_TO_NOTHING * len(queries):
        return (
            "Few scans match, and no error in mass explains that. The library probably lacks this sample's compounds, "
            "so try a larger or a more specific one."
        )
    return None

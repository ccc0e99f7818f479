"""When a calibration does not apply to a run, why little of it was identified, and what to try."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.metadata import Metadata
from dshdb.core.results import Results
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.chemistry import resolution
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.identify.model import CalibrationModel
from dshdb.spectra.metadata import aliases, compound, implied, inchi, values
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of

T = TypeVar("T")

SAMPLE = 200  # queries and hits that are looked at
_SMALL_LIBRARY = 1000  # spectra
_SMALL_BATCH = 50  # queries with candidates
_OTHER_TOLERANCE = 1.5  # a factor
_OTHER_PRECURSOR_TOLERANCE = 2.5
_LIGHTEST_PEPTIDE = 350  # m/z; surveys of peptides start about there
_SEQUENCES = ("sequence", "seq", "modified_sequence", "peptide", "peptidesequence", "stripped peptide sequence")
_ADVICE = "calibrate learns from this library, if it has replicates"


class RunContext(NamedTuple):
    codec: SpectralCodec
    library_size: int
    precursor_tolerance: str
    queries: Sequence[Spectrum]
    with_candidates: int
    hits: Sequence[Metadata]  # the metadata of a sample of the top hits


def _share(items: Sequence[T], holds: Callable[[T], object]) -> float:
    return len(list(filter(holds, items))) / max(len(items), 1)


def _is_peptide(hit: Metadata) -> bool:
    sequence = aliases.first_known(hit, _SEQUENCES)
    named = not math.isnan(compound.label(sequence)) or values.charge_in_name(str(hit.get("name", "")))
    return ("inchikey" not in hit and bool(named)) or abs(hit.get("charge", 0)) > 1


def _is_peptide_ion(query: Spectrum) -> bool:
    """Require a high m/z too, since some instruments write the charge 2 whenever they cannot tell the charge."""
    return abs(query.charge or 0) > 1 and (query.precursor_mz or 0) > _LIGHTEST_PEPTIDE


def _differ(one: str, other: str, factor: float) -> bool:
    sizes = [max(tolerances.of_precursors(text).typical, 1e-9) for text in (one, other)]
    return abs(math.log(sizes[0] / sizes[1])) > math.log(factor)


def _of_the_shipped(context: RunContext) -> Iterator[str]:
    queries = context.queries[:: len(context.queries) // SAMPLE + 1]
    if _share(context.hits, _is_peptide) > 0.5 or _share(queries, _is_peptide_ion) > 0.5:
        yield f"these look like peptides, and the calibration is for small molecules; {_ADVICE}"
    whole_masses = _share(queries, lambda query: len(query.mz) > 2 and all(map(float.is_integer, query.mz.flat)))
    if whole_masses > 0.5 or _share(context.hits, implied.is_electron_ionized) > 0.5:
        yield "these look like GC-EI or other unit-mass spectra, and the calibration is for high-resolution MS2"
    if context.library_size < _SMALL_LIBRARY:
        yield (
            f"the library is small, with {context.library_size:,} spectra, so it lacks the isomers that would show "
            "a hit to be in doubt; the calibration is for large ones"
        )


def _reasons(model: CalibrationModel, context: RunContext) -> Iterator[str]:
    tolerance = context.codec.model.tolerance
    if model.scoring is None:
        yield from _of_the_shipped(context)
    elif model.scoring != context.codec.checksum():
        yield "the library's model or cleaning has changed since it was calibrated; calibrate it again"
    elif not model.has_own_match:
        yield "release 2 calibrated the library, and learned no match probability; calibrate it again"
    if _differ(tolerance, model.tolerance, _OTHER_TOLERANCE):
        yield f"the library's tolerance is {tolerance}, and the calibration is for {model.tolerance}; {_ADVICE}"
    if _differ(context.precursor_tolerance, model.precursor_tolerance, _OTHER_PRECURSOR_TOLERANCE):
        yield (
            f"the precursor tolerance is {context.precursor_tolerance}, and the calibration is for "
            f"{model.precursor_tolerance}"
        )
    unkeyed = [hit for hit in context.hits if math.isnan(compound.label_compound(hit, model.group_by))]
    if not inchi.has_rdkit() and any(aliases.first_known(hit, ["smiles"]) for hit in unkeyed):
        yield (
            "some hits have a SMILES and no InChIKey, and are told apart by its text and their names, so spectra of "
            "one compound may count as rivals; the extra [chem] derives their keys"
        )
    elif len(unkeyed) > 0.2 * len(context.hits):
        name = "InChIKey" if model.group_by == compound.DEFAULT_FIELD else model.group_by
        yield f"many hits have no {name}, so spectra of one compound may count as rivals; their names stand in for it"
    if 0 < context.with_candidates < _SMALL_BATCH:
        yield (
            f"the batch is small: {context.with_candidates} of its queries have candidates, too few to estimate how "
            "many of its compounds the library has"
        )


def list_caveats(model: CalibrationModel, context: RunContext, total: int, bare: int) -> list[str]:
    found = [f"The probabilities and q-values may not hold: {reason}." for reason in _reasons(model, context)]
    if bare:
        found.append(
            f"{bare:,} of {total:,} queries have no precursor m/z, as in GC-EI, so they cannot be "
            "identified; an open search ranks their hits."
        )
    return found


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

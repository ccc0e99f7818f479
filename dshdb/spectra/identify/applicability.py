"""Warnings for when a calibration does not apply to a library or a batch."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from dshdb.base.metadata import Metadata
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.identify.model import CalibrationModel
from dshdb.spectra.metadata import adducts, aliases, compound, inchi, levels
from dshdb.spectra.spectrum import Spectrum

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
    return sum(bool(holds(item)) for item in items) / max(len(items), 1)


def _is_peptide(hit: Metadata) -> bool:
    sequence = aliases.first_known(hit, _SEQUENCES)
    named = not math.isnan(compound.label(sequence)) or adducts.charge_in_name(str(hit.get("name", "")))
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
    whole_masses = _share(queries, lambda query: len(query.mz) > 2 and not (query.mz % 1).any())
    if whole_masses > 0.5 or _share(context.hits, levels.is_electron_ionized) > 0.5:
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
    unkeyed = [hit for hit in context.hits if math.isnan(compound.read_identity(hit, model.group_by).key)]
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

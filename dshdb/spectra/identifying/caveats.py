"""Where a calibration does not apply, in plain words."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from dshdb.core.codec import Settings
from dshdb.spectra import fields, ions
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.identifying import calibration
from dshdb.spectra.identifying.calibration import Calibrator
from dshdb.spectra.spectrum import Spectrum
from dshdb.storage.metadata import Metadata

T = TypeVar("T")

SAMPLE = 200  # queries and hits that are looked at
_SMALL_LIBRARY = 1000  # spectra
_SMALL_BATCH = 50  # queries with candidates
_OTHER_TOLERANCE = 1.5  # a factor
_OTHER_PRECURSOR_TOLERANCE = 2.5
_SEQUENCES = ("sequence", "seq", "modified_sequence", "peptide", "peptidesequence", "stripped peptide sequence")
_INSTRUMENTS = ("instrument_type", "instrumenttype", "instrument type", "ionization", "ion_mode_text")
_ELECTRONS = re.compile(r"\bEI\b")
_ADVICE = "calibrate learns from this library, if it has replicates"


class Setting(NamedTuple):
    """What a batch of identifications was made of."""

    settings: Settings
    library_size: int
    precursor_tolerance: str
    queries: Sequence[Spectrum]
    with_candidates: int
    hits: Sequence[Metadata]  # a sample of the likeliest spectra's


def _share(items: Sequence[T], holds: Callable[[T], object]) -> float:
    return sum(bool(holds(item)) for item in items) / max(len(items), 1)


def _is_peptide(hit: Metadata) -> bool:
    named = fields.first_of(hit, _SEQUENCES) or ions.charge_in_name(str(hit.get("name", "")))
    return ("inchikey" not in hit and bool(named)) or abs(hit.get("charge", 0)) > 1


def _differ(one: str, other: str, factor: float) -> bool:
    sizes = [max(tolerances.of_precursors(text).typical, 1e-9) for text in (one, other)]
    return abs(math.log(sizes[0] / sizes[1])) > math.log(factor)


def _of_the_shipped(setting: Setting) -> Iterator[str]:
    queries = setting.queries[:: len(setting.queries) // SAMPLE + 1]
    if _share(setting.hits, _is_peptide) > 0.5 or _share(queries, lambda query: abs(query.charge or 0) > 1) > 0.5:
        yield f"these look like peptides, and the calibration is for small molecules; {_ADVICE}"
    whole_masses = _share(queries, lambda query: len(query.mz) > 2 and not (query.mz % 1).any())
    if (
        whole_masses > 0.5
        or _share(setting.hits, lambda hit: _ELECTRONS.search(fields.first_of(hit, _INSTRUMENTS) or "")) > 0.5
    ):
        yield "these look like GC-EI or other unit-mass spectra, and the calibration is for high-resolution MS2"
    if setting.library_size < _SMALL_LIBRARY:
        yield (
            f"the library is small, with {setting.library_size:,} spectra, so it lacks the isomers that would show "
            "a hit to be in doubt; the calibration is for large ones"
        )


def _reasons(calibrator: Calibrator, setting: Setting) -> Iterator[str]:
    tolerance = setting.settings["model"]["tolerance"]
    if calibrator.scoring is None:
        yield from _of_the_shipped(setting)
    elif calibrator.scoring != calibration.checksum(setting.settings):
        yield "the library's model or cleaning has changed since it was calibrated; calibrate it again"
    if _differ(tolerance, calibrator.tolerance, _OTHER_TOLERANCE):
        yield f"the library's tolerance is {tolerance}, and the calibration is for {calibrator.tolerance}; {_ADVICE}"
    if _differ(setting.precursor_tolerance, calibrator.precursor_tolerance, _OTHER_PRECURSOR_TOLERANCE):
        yield (
            f"the precursor tolerance is {setting.precursor_tolerance}, and the calibration is for "
            f"{calibrator.precursor_tolerance}"
        )
    if _share(setting.hits, lambda hit: not fields.first_of(hit, [calibrator.group_by])) > 0.2:
        name = "InChIKey" if calibrator.group_by == "inchikey" else calibrator.group_by
        yield f"many hits have no {name}, so spectra of one compound may count as rivals; their names stand in for it"
    if 0 < setting.with_candidates < _SMALL_BATCH:
        yield (
            f"the batch is small: {setting.with_candidates} of its queries have candidates, too few to estimate how "
            "many of its compounds the library has"
        )


def caveats(calibrator: Calibrator, setting: Setting) -> list[str]:
    found = [f"The probabilities and q-values may not hold: {reason}." for reason in _reasons(calibrator, setting)]
    if bare := sum(query.precursor_mz is None for query in setting.queries):
        found.append(
            f"{bare:,} of {len(setting.queries):,} queries have no precursor m/z, as in GC-EI, so they cannot be "
            "identified; an open search ranks their hits."
        )
    return found

"""What the peaks say against a record: that they are noise, a copy, or those of another compound."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dshdb.core.results import Results
from dshdb.spectra.audit import ion_checks, registry
from dshdb.spectra.audit.findings import DOUBT, ERROR, Finding
from dshdb.spectra.audit.registry import FEWEST_PEAKS, Labels, Registry, Twin
from dshdb.spectra.chemistry import resolution
from dshdb.spectra.chemistry.formulas import Formula
from dshdb.spectra.engine import encoding, peak_match, subformulas
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.model import SpectralModel, parameters_of
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of

Search = Callable[[list[Spectrum], int, dict[str, Any]], Results[SpectrumHit]]

# Entropy similarities. A spectrum is unlike its compound's others under the first, and like another compound's from
# the second, if that is ahead by the third.
_UNLIKE, _LIKE, _LEAD = 0.45, 0.65, 0.35
_HITS = 6
_REPLICATES = 8  # on either side of a spectrum, with which it is compared first


def check_noise(spectra: Sequence[Spectrum], ions: Sequence[Formula | None]) -> Iterator[Finding]:
    for one in spectra:
        if len(one.mz) < FEWEST_PEAKS:
            yield Finding(str(one.id), "few peaks", DOUBT if len(one.mz) else ERROR, f"it has {len(one.mz)}")
    checked = [(one, ion) for one, ion in zip(spectra, ions, strict=True) if ion and resolution.has_exact_peaks(one)]
    shares = subformulas.measure_explained([one for one, _ in checked], [ion for _, ion in checked])
    for (one, ion), share in zip(checked, shares.tolist(), strict=True):
        if share < 0.5:
            yield Finding(
                str(one.id), "unexplained peaks", DOUBT, f"parts of {ion} explain {share:.0%} of the intensity"
            )


def _name(twin: Twin) -> str:
    return f"{twin.id} ({twin.name})" if twin.name else twin.id


def check_twins(known: Registry) -> Iterator[Finding]:
    for twin, other in known.list_twins():
        said = f"{_name(other)} has the same peaks"
        if registry.are_strangers(twin, other):
            is_renamed = twin.label == other.label or None in (twin.compound, other.compound)
            severity = DOUBT if is_renamed and twin.formula == other.formula else ERROR
            yield Finding(twin.id, "one spectrum under two compounds", severity, said, name=twin.name)
        else:
            yield Finding(twin.id, "duplicate", DOUBT, said, name=twin.name)


def _with_precursor(spectrum: Spectrum, precursor: float | None) -> Spectrum:
    found = fields_of(spectrum)._replace(precursor_mz=precursor, charge=1 if precursor else None, ion_mode=None)
    return assembled(spectrum.mz, spectrum.intensity, found)


def _list_readings(spectrum: Spectrum) -> list[Spectrum]:
    """If the peaks are another compound's, so is the precursor. It may be missing, or be the heaviest strong peak."""
    strong = spectrum.mz[spectrum.intensity >= 0.05 * spectrum.intensity.max()]
    return [_with_precursor(spectrum, None), _with_precursor(spectrum, float(strong.max()) - 1.1 or None)]


def _is_own(hit: SpectrumHit, labels: Labels) -> bool:
    theirs = registry.read_labels(hit.metadata)
    return theirs.compound == labels.compound or (theirs.name is not None and theirs.name == labels.name)


def _find_best_own(spectrum: Spectrum, labels: Labels, hits: Sequence[SpectrumHit]) -> float:
    return next((hit.score for hit in hits if hit.id != spectrum.id and _is_own(hit, labels)), 0.0)


def _shows_own_precursor(spectrum: Spectrum, rival: SpectrumHit) -> bool:
    """Related compounds share fragments, but a peak at a precursor that the rival lacks settles it."""
    ours, theirs = spectrum.precursor_mz, rival.metadata.get("precursor_mz")
    return bool(ours and theirs and ours > theirs + 0.5 and ion_checks.has_peak(spectrum, ours))


def _drop_those_like_a_replicate(
    asked: list[tuple[Spectrum, Labels]], model: SpectralModel
) -> list[tuple[Spectrum, Labels]]:
    """A search would score all of a compound's spectra for each of them, and a few mostly suffice."""
    if not asked:
        return asked
    numbers: dict[object, int] = {}
    kinds = ((own.compound, one.ion_mode, round(one.precursor_mz or 0, 2)) for one, own in asked)
    groups = np.array([numbers.setdefault(kind, len(numbers)) for kind in kinds])
    order = np.argsort(groups, kind="stable")
    cleaned = encoding.encode(
        parameters_of(model).encoding.rules(), encoding.pack_peaks([asked[at][0] for at in order])
    )
    _, similarities = peak_match.most_similar(cleaned, groups[order], order, _REPLICATES)
    return [asked[at] for at in sorted(order[similarities < _UNLIKE])]


def check_neighbours(
    spectra: Sequence[Spectrum], labels: Sequence[Labels], known: Registry, search: Search, model: SpectralModel
) -> Iterator[Finding]:
    def has_others(one: Spectrum, label: float) -> bool:
        return sum(size for _, mode, size in known.list_formulas(label) if one.ion_mode in (mode, None)) > 1

    asked = [
        (one, own)
        for one, own in zip(spectra, labels, strict=True)
        if own.compound is not None and len(one.mz) > 1 and has_others(one, own.compound)
    ]
    asked = _drop_those_like_a_replicate(asked, model)
    for k in (2, 10 * _HITS):  # nearly all are cleared by their best match
        found = search([one for one, _ in asked], k, {"min_score": _UNLIKE})
        asked = [pair for pair, hits in zip(asked, found, strict=True) if not _find_best_own(*pair, hits)]
    found = search(
        [reading for one, _ in asked for reading in _list_readings(one)],
        _HITS,
        {"mode": "open", "min_score": _UNLIKE / 2},
    )
    for number, (one, own) in enumerate(asked):
        hits = sorted([*found[2 * number], *found[2 * number + 1]], key=lambda hit: -hit.score)
        best = _find_best_own(one, own, hits)
        others = (
            hit
            for hit in hits
            if hit.id != one.id and registry.read_labels(hit.metadata).best and not _is_own(hit, own)
        )
        rival = next((hit for hit in others if hit.matched_peaks >= FEWEST_PEAKS), None)
        if rival and rival.score >= max(_LIKE, best + _LEAD) and not _shows_own_precursor(one, rival):
            name = registry.read_name(rival.metadata)
            detail = f"its entropy similarity is {rival.score:.2f} with {rival.id} ({name})"
            detail += f", and at most {max(best, _UNLIKE):.2f} with its own compound's others"
            yield Finding(str(one.id), "like another compound", DOUBT, detail)

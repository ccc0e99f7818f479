"""Which chromatographic peak is which standard's. Where that is in doubt, the standard gets a cause instead."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import progress
from dshdb.spectra.chemistry import formulas, resolution, structures
from dshdb.spectra.chemistry.formulas import Formula
from dshdb.spectra.engine import subformulas
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum, require_time_units
from dshdb.spectra.standards.table import Standard

# The likeliest first. The loss of water is taken only beside one of the others, since another compound may have it.
_USUAL = (
    "[M+H]+",
    "[M-H]-",
    "[M+NH4]+",
    "[M+Na]+",
    "[M+HCOO]-",
    "[M+CH3COO]-",
    "[M+Cl]-",
    "[M+K]+",
    "[M+2H]2+",
    "[M-2H]2-",
)
IN_SOURCE = "[M+H-H2O]+"
_LIGHTEST_DOUBLE = 500  # Da
_DALTONS, _PPM = 0.01, 20  # the greater counts


class TargetIon(NamedTuple):
    standard: int
    formula: Formula
    adduct: str
    ion: Formula
    mz: float


class Sighting(NamedTuple):
    file: str
    time: float
    scan: Spectrum


def list_formulas(standard: Standard) -> list[Formula]:
    """Return the stated formula, and the structure's if that is another: one of the two may be a mistake, or a salt."""
    stated, structure = (
        formulas.read_formula(standard.fields.get("formula")),
        structures.read_structure(standard.fields),
    )
    parent = formulas.read_formula(standard.fields.get("formula", "").replace("·", ".").partition(".")[0])
    return list(dict.fromkeys(filter(None, (parent, stated, structure and structure.main))))


def explain_lack_of_formula(standard: Standard) -> str:
    if "formula" in standard.fields:
        return f"its formula {standard.fields['formula']!r} cannot be read"
    if standard.fields.keys().isdisjoint(("smiles", "inchi")):
        return "it has no formula or structure"
    return "its structure cannot be read"


def list_targets(standards: Sequence[Standard]) -> Iterator[TargetIon]:
    for number, standard in enumerate(standards):
        for formula in list_formulas(standard):
            permanent = f"[M]{str(abs(formula.charge)) * (abs(formula.charge) > 1)}{'+' if formula.charge > 0 else '-'}"
            for name in standard.adducts or ([permanent] if formula.charge else [*_USUAL, IN_SOURCE]):
                adduct = formulas.parse_adduct(name, 1)
                if adduct and (
                    standard.adducts or formula.charge or abs(adduct.charge) == 1 or formula.mass > _LIGHTEST_DOUBLE
                ):
                    ion = adduct.to_ion(formula)
                    if all(count > 0 for _, count in ion.atoms):
                        yield TargetIon(number, formula, name, ion, formulas.compute_mz(formula, adduct))


def find_reach(mz: float) -> float:
    return max(_DALTONS, _PPM * 1e-6 * mz)


def has_mode(scan: Spectrum, target: TargetIon) -> bool:
    return scan.ion_mode in (None, "positive" if target.ion.charge > 0 else "negative")


def collect(
    scans: Iterator[tuple[str, Spectrum]], targets: Sequence[TargetIon]
) -> tuple[list[list[Sighting]], dict[str, float]]:
    """Return the scans that have the m/z of each target, and the last time of each run."""
    order = sorted(range(len(targets)), key=lambda at: targets[at].mz)
    masses, found, ends = (
        np.array([targets[at].mz for at in order]),
        [list[Sighting]() for _ in targets],
        dict[str, float](),
    )
    for count, (file, scan) in enumerate(scans, 1):
        require_time_units([scan], file)
        time = to_number(scan.metadata.get("retention_time"))
        ends[file] = max(ends.get(file, 0.0), 0.0 if math.isnan(time) else time)
        if (mz := scan.precursor_mz) and scan.intensity.any():
            first, end = masses.searchsorted([mz - find_reach(mz), mz + find_reach(mz)]).tolist()
            for at in (at for at in order[first:end] if abs(targets[at].ion.charge) == 1 or scan.charge not in (1, -1)):
                found[at].append(Sighting(file, time, scan))
        if count % 1000 == 0:
            progress.report("looking for standards", count)
    return found, ends


PEAK_WIDTH = 10.0  # seconds on each side of an apex
_EXPECTED = 30.0  # seconds, by which a standard may miss the time in the table
_LEAST_EXPLAINED = 0.3  # of a scan's intensity. Background that only shares the precursor has less.
_ABOVE_BACKGROUND = 3.0  # times the median, for an ion that is scanned all through the run
_SECOND_ION = 0.01  # of the strongest ion's signal, which a further adduct must reach


class Signal(NamedTuple):
    """A scan that the target's formula explains."""

    height: float  # the intensity that it explains
    target: TargetIon
    sighting: Sighting

    @property
    def time(self) -> float:
        return self.sighting.time


class Wanted(NamedTuple):
    name: str
    files: Collection[str] | None  # None for any
    time: float  # expected, in seconds; or NaN


def rate_scans(target: TargetIon, sightings: Sequence[Sighting]) -> list[Signal]:
    scans = [one.scan for one in sightings]
    shares = np.nan_to_num(subformulas.measure_explained(scans, [target.ion] * len(scans)), nan=1.0).tolist()
    shares = [share if resolution.has_exact_peaks(scan) else 1.0 for share, scan in zip(shares, scans, strict=True)]
    rated = zip(shares, sightings, strict=True)
    return [Signal(share * one.scan.intensity.sum(), target, one) for share, one in rated if share >= _LEAST_EXPLAINED]


def _co_elute(one: Signal, other: Signal) -> bool:
    return not abs(one.time - other.time) > PEAK_WIDTH


def _find_apex(signals: Sequence[Signal], wanted: Wanted, rivals: Sequence[Wanted]) -> Signal | str:
    """The apex is the strongest scan at the expected time, if it is no flank of a peak elsewhere."""
    for apex in sorted(signals, key=lambda one: -one.height):
        distance = abs(apex.time - wanted.time)
        if distance > _EXPECTED or any(abs(apex.time - rival.time) <= distance for rival in rivals):
            continue
        same = [one for one in signals if one.target == apex.target and one.sighting.file == apex.sighting.file]
        if any(one.height > apex.height and abs(one.time - apex.time) <= PEAK_WIDTH / 2 for one in same):
            continue
        elsewhere = [one.height for one in same if abs(one.time - apex.time) > 6 * PEAK_WIDTH]
        if len(elsewhere) >= 10 and apex.height < _ABOVE_BACKGROUND * np.median(elsewhere):
            return f"its {apex.target.adduct} forms no peak above the background"
        return apex
    return f"none of its scans is a peak within {_EXPECTED:.0f} s of the expected {wanted.time:.0f} s"


def _share_ion(one: TargetIon, other: TargetIon) -> bool:
    return abs(one.mz - other.mz) <= 2 * find_reach(one.mz) and one.ion.charge * other.ion.charge > 0


class Assignment:
    def __init__(self, wanted: Sequence[Wanted], signals: Sequence[Sequence[Signal]]) -> None:
        """`signals` are those of each standard, in the runs that it may be in."""
        self._wanted, self._signals = wanted, signals
        self._claims = defaultdict[int, list[Signal]](list)  # by scan
        for signal in (signal for some in signals for signal in some if signal.target.adduct != IN_SOURCE):
            self._claims[id(signal.sighting.scan)].append(signal)
        self.causes: dict[int, str] = {}
        self.apexes: dict[int, Signal] = {}
        for number in range(len(wanted)):
            self._place(number)

    def _list_rivals(self, signal: Signal) -> list[Signal]:
        name = self._wanted[signal.target.standard].name
        return [one for one in self._claims[id(signal.sighting.scan)] if self._wanted[one.target.standard].name != name]

    def _is_outranked(self, signal: Signal) -> bool:
        """A scan is left to a standard that explains clearly more of it, or has it as a likelier adduct."""
        is_plain = signal.target.ion.charge in (1, -1) and abs(signal.target.mz - signal.target.formula.mass) < 1.1
        for rival in self._list_rivals(signal):
            is_likelier = not is_plain and abs(rival.target.mz - rival.target.formula.mass) < 1.1
            if rival.target.formula != signal.target.formula and (is_likelier or rival.height > 1.3 * signal.height):
                return True
        return False

    def _place(self, number: int) -> None:
        wanted, every = self._wanted[number], self._signals[number]
        has_only_losses = all(one.target.adduct == IN_SOURCE for one in every)
        own = [
            one
            for one in every
            if not self._is_outranked(one) and (one.target.adduct != IN_SOURCE or (has_only_losses and wanted.files))
        ]
        if not own:
            self.causes[number] = "its scans fit another standard better" if every and not has_only_losses else ""
            return
        strongest = max(own, key=lambda one: one.height)
        others = {one.target.standard for one in self._list_rivals(strongest) if not self._is_outranked(one)}
        rivals = [self._wanted[other] for other in sorted(others)]
        if untold := [rival.name for rival in rivals if not abs(rival.time - wanted.time) > PEAK_WIDTH / 2]:
            advice = (
                "run them apart"
                if wanted.time > 0
                else "give their expected times"
                if wanted.files
                else "give their files or times"
            )
            self.causes[number] = f"it cannot be told from {', '.join(dict.fromkeys(untold))}; {advice}"
        elif isinstance(apex := _find_apex(own, wanted, rivals), str):
            self.causes[number] = apex
        else:
            self.apexes[number] = apex

    def list_signals(self, number: int) -> list[Signal]:
        """Return the scans of a standard's peak, of all its ions, but for those that another standard's peak has."""
        apex = self.apexes[number]
        near = [
            one for one in self._signals[number] if _co_elute(one, apex) and one.target.formula == apex.target.formula
        ]

        def is_anothers(signal: Signal) -> bool:
            theirs = (self.apexes.get(rival.target.standard) for rival in self._list_rivals(signal))
            distance = abs(signal.time - apex.time) if signal.target == apex.target else math.inf
            return any(
                one
                and _share_ion(one.target, signal.target)
                and abs(signal.time - one.time) < min(distance, PEAK_WIDTH)
                for one in theirs
            )

        return [one for one in near if one.height >= _SECOND_ION * apex.height and not is_anothers(one)]

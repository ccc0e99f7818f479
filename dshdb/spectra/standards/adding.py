"""`add_standards`: find each standard's peak, make its spectra, and replace those of an earlier call."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.base.metadata import Metadata
from dshdb.core.backend import Backend
from dshdb.core.filters import Checked
from dshdb.spectra.annotate.inputs import Runs
from dshdb.spectra.annotate.samples import FileNames
from dshdb.spectra.chemistry import formulas, structures
from dshdb.spectra.chemistry.formulas import Formula
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.table import RowWriter, SpectrumTable
from dshdb.spectra.ingest import overrides
from dshdb.spectra.ingest.report import DUPLICATE, Summary
from dshdb.spectra.metadata.inchi import BLOCK
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.provenance import shorten
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.standards import assignment
from dshdb.spectra.standards.assignment import Assignment, Signal, Wanted
from dshdb.spectra.standards.table import Standard, Standards

Peaks = tuple[Array, Array]

_AGREEING = 0.9  # the cosine of the roots of the intensities, with the strongest scan
_WEAKEST_SCAN = 0.3  # of the strongest; weaker ones add more noise than signal
_NOISE, _STRONG = 0.01, 0.1  # of the base peak; and of the strongest fragment, from which any stays
_ISOTOPES = 3.5  # Da above the precursor, which the isolation may let through


def _align(scans: Sequence[Peaks], reach: float) -> tuple[Array, Array]:
    """Return the mean m/z of each group of peaks, and a table [scan, group] of intensities. Strong peaks found
    groups."""
    mz, intensity = (np.concatenate(parts) for parts in zip(*scans, strict=True))
    owners, order = np.repeat(np.arange(len(scans)), [len(part) for part, _ in scans]), np.argsort(mz)
    mz, intensity, owners, groups = mz[order], intensity[order], owners[order], np.full(len(mz), -1)
    firsts, ends = (np.searchsorted(mz, mz + sign * reach).tolist() for sign in (-1, 1))
    for at in np.argsort(-intensity).tolist():
        if groups[at] < 0:
            near = groups[firsts[at] : ends[at]]
            near[near < 0] = at
    groups = np.unique(groups, return_inverse=True)[1]
    table = np.zeros((len(scans), groups.max() + 1))
    np.add.at(table, (owners, groups), intensity)
    return np.bincount(groups, mz * intensity) / table.sum(0), table


def merge_scans(scans: Sequence[Spectrum], precursor: float, charge: int, reach: float) -> tuple[Array, Array, int]:
    """Merge the scans that agree with the first. Return the peaks, and how many scans they are of."""
    mz, table = _align([encoding.centroid(scan.mz, scan.intensity) for scan in scans], reach)
    table[:, mz > precursor * abs(charge) + _ISOTOPES] = 0
    roots = np.sqrt(table / np.maximum(table.sum(1, keepdims=True), 1e-300))
    is_merged = ((roots * roots[0]).sum(1) >= _AGREEING) & (table.sum(1) >= _WEAKEST_SCAN * table[0].sum())
    table = table[is_merged | (np.arange(len(table)) == 0)]
    heights = table.mean(0)
    strongest = heights[np.abs(mz - precursor) > _ISOTOPES].max(initial=0) or heights.max()
    kept = (heights >= min(_NOISE * heights.max(), _STRONG * strongest)) & (2 * np.count_nonzero(table, 0) > len(table))
    return mz[kept].round(5), heights[kept].round(2), len(table)


Rows = Callable[..., Iterable[Spectrum]]
Change = tuple[str, Spectrum | None]  # an id, and what takes the place of its row

_TABLE = "standards_table"  # the field that marks our rows
_SAME_PEAK = 0.005  # Da, between scans


@dataclass
class StandardsSummary(Summary):
    """What `add_standards` did. `missing` lists the standards that got no spectrum, and `causes` says why, by name."""

    missing: list[str] = field(default_factory=list)
    causes: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        lines = [f"  {name}: {cause}" for name, cause in self.causes.items()]
        return "\n".join([super().__str__(), *([f"{len(lines):,} standards are missing:"] if lines else []), *lines])


def _plan_searches(table: Standards, ends: dict[str, float], files: Sequence[str]) -> list[Wanted]:
    """A time without a unit is in minutes, unless most would then lie beyond the end of the runs."""
    names, times = FileNames(files), [row.time for row in table.rows if row.time > 0]
    unit = table.time_unit or (
        1 if 2 * sum(60 * time > 1.2 * max(ends.values()) for time in times) > len(times) else 60
    )
    return [
        Wanted(
            row.name,
            {files[at] for name in row.files for at in names.find(name)} if row.files else None,
            row.time * unit,
        )
        for row in table.rows
    ]


def _describe_compound(standard: Standard, formula: Formula) -> Metadata:
    """Leave out what the run has refuted."""
    fields: Metadata = dict(standard.fields)
    stated, structure = formulas.read_formula(fields.get("formula")), structures.read_structure(fields)
    if structure and not structure.has_formula(formula):
        warn(f"{standard.name} was found as {formula}, so its structure ({structure.main}) and key are left out")
        fields = {name: value for name, value in fields.items() if name not in ("smiles", "inchi", "inchikey")}
    elif structure and len(structure.key or "") > BLOCK:
        fields.setdefault("inchikey", structure.key)
    if stated and stated != formula:
        warn(f"{standard.name} was found as {formula}, and not as {stated}")
    return {"name": standard.name} | fields | {"formula": str(formula)}


def _spell_energy(scan: Spectrum) -> str | None:
    given = scan.metadata.get("collision_energy")
    return f"{abs(number):g}" if math.isfinite(number := to_number(given)) else given


def _make_spectra(standard: Standard, apex: Signal, signals: Sequence[Signal], common: Metadata) -> Iterator[Spectrum]:
    groups = defaultdict[tuple[str, str | None], list[Signal]](list)
    for signal in sorted(signals, key=lambda one: -one.height):
        groups[signal.target.adduct, _spell_energy(signal.sighting.scan)].append(signal)
    compound = _describe_compound(standard, apex.target.formula)
    for (adduct, energy), some in groups.items():
        target, charge = some[0].target, some[0].target.ion.charge
        mz, intensity, count = merge_scans([one.sighting.scan for one in some], target.mz, charge, _SAME_PEAK)
        time = None if math.isnan(apex.time) else round(apex.time, 2)
        own = {
            "adduct": adduct,
            "collision_energy": energy,
            "retention_time": time,
            "file": some[0].sighting.file,
            "merged_scans": count,
        }
        id = "/".join(filter(None, (common["method"], standard.name, adduct, energy)))
        fields = {name: value for name, value in (compound | own | common).items() if value is not None}
        yield Spectrum(mz, intensity, id, round(target.mz, 5), charge, "positive" if charge > 0 else "negative", fields)


def _explain_absence(standard: Standard, wanted: Wanted) -> str:
    if not assignment.list_formulas(standard):
        return assignment.explain_lack_of_formula(standard)
    if wanted.files is not None and not wanted.files:
        return f"its file {standard.files[0]} is not among the runs"
    adducts = " or ".join(standard.adducts) or "a usual adduct"
    return f"no scan has the m/z of {adducts} of {assignment.list_formulas(standard)[0]}"


def _build(table: Standards, runs: Runs, method: str) -> tuple[dict[str, Spectrum], dict[str, str], list[str]]:
    """Return the spectra by id, the cause for each missing standard, and the runs' files."""
    sought = list(assignment.list_targets(table.rows))
    sightings, ends = assignment.collect(runs.scans, sought)
    if not ends:
        raise InputError("the runs hold no MS2 spectrum")
    wanted = _plan_searches(table, ends, files := list(dict.fromkeys([*ends, *runs.list_files()])))
    signals, clues = [list[Signal]() for _ in wanted], dict[int, str]()
    for target, some in zip(sought, sightings, strict=True):
        own = wanted[target.standard].files
        some = [one for one in some if own is None or one.file in own]
        fitting = [one for one in some if assignment.has_mode(one.scan, target)]
        if fitting:
            clues[target.standard] = f"{len(fitting):,} scans have the m/z of {target.adduct}, but not its fragments"
        elif some:
            clues.setdefault(target.standard, f"the scans with the m/z of {target.adduct} are of the other ion mode")
        signals[target.standard] += assignment.rate_scans(target, fitting) if fitting else []
    assigned, made = Assignment(wanted, signals), dict[str, Spectrum]()
    common = {"method": method, _TABLE: table.path.name}
    short_names = dict(zip(files, shorten(files), strict=True))
    for number, apex in sorted(assigned.apexes.items(), key=lambda item: item[1].height):  # the stronger of two wins
        for one in _make_spectra(table.rows[number], apex, assigned.list_signals(number), common):
            one.metadata["file"] = short_names[one.metadata["file"]]
            made[str(one.id)] = one
    found = {one.metadata["name"] for one in made.values()}
    causes = {
        row.name: assigned.causes.get(number) or clues.get(number) or _explain_absence(row, wanted[number])
        for number, row in enumerate(table.rows)
        if row.name not in found
    }
    return made, causes, files


def _write(table: SpectrumTable, changes: list[Change]) -> None:
    with table.change("add_standards") as transaction:
        rows = RowWriter(transaction, table.codec())
        rows.write([id for id, _ in changes], {id: new for id, new in changes if new is not None})


def _list_own(rows: Rows, ids: list[str], where: Metadata, files: Sequence[str]) -> dict[str, Spectrum]:
    """Return the rows that have the ids that a call makes, or come from the same table and one of the same runs."""
    names = {PurePath(file).name for file in files}
    alike = (one for one in rows(where=Checked(where)) if PurePath(str(one.metadata.get("file"))).name in names)
    return {str(one.id): one for one in (*alike, *rows(ids))}


def _plan(made: dict[str, Spectrum], earlier: dict[str, Spectrum], summary: Summary) -> dict[str, Change]:
    changes: dict[str, Change] = {id: (id, None) for id in earlier.keys() - made.keys()}
    summary.removed = len(changes)
    for id, new in made.items():
        if (old := earlier.get(id)) and _TABLE not in old.metadata:
            raise InputError(f"a spectrum that add_standards did not make has the id {id!r}")
        new, conflicts = overrides.merge(old, new) if old else (new, [])
        summary.conflicts += tuple((id, name) for name in conflicts)
        if new == old:
            summary.reasons[DUPLICATE] += 1
        else:
            summary.added, summary.replaced = summary.added + (old is None), summary.replaced + (old is not None)
            changes[id] = id, new
    return changes


def add_standards(backend: Backend[SpectrumTable], table: Standards, runs: Runs, method: str) -> StandardsSummary:
    made, causes, files = _build(table, runs, method)
    summary = StandardsSummary(missing=list(causes), causes=causes)
    with backend.savepoint():
        earlier = _list_own(backend.rows, list(made), {"method": method, _TABLE: table.path.name}, files)
        backend.map_by_key(_plan(made, earlier, summary), _write, writing=True)
    return summary

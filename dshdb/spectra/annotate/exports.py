"""A study for other programs: as mzTab-M 2.0, and as a matrix of features by sample for statistics."""

import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from dshdb.base import sheets
from dshdb.base.sheets import Line
from dshdb.spectra import provenance
from dshdb.spectra.annotate.table import StudyResult, StudyRow, list_cells
from dshdb.spectra.chemistry import formulas

_MEASURE = "[,, dshdb probability, ]"
_POLARITIES = {"positive": "[MS, MS:1000130, positive scan, ]", "negative": "[MS, MS:1000129, negative scan, ]"}
_ADDUCT = re.compile(r"\[\d*M(?:[-+]\w+)*\]\d*[-+]")
_OPTIONAL = ("feature_id", "inchikey", "q_value", "match_q_value", "in_blank", "note", "review")
_LEVELS = "[MS, MS:1002955, hr-ms compound identification confidence level, ]"
_RELIABILITIES: dict[object, str] = {1: "1", 2: "2a", 3: "3"}  # 2a is a match with a library


def list_groups(result: StudyResult) -> list[str]:
    samples = result.samples
    return [group or ("blank" if blank else "undefined") for group, blank in zip(*samples[1:], strict=True)]


def write_matrix(file: IO[str], kind: str, result: StudyResult) -> None:
    """A row's label is distinct by its id. A row that a reviewer has rejected loses its name."""
    columns = ["Sample", *(f"{name} (sample)" if name == "Sample" else name for name in result.samples.names)]
    rows: list[Sequence[object]] = [["Label", *list_groups(result)]]
    for line, abundances, *_ in result.rows:
        name = line.get("review") != "rejected" and line.get("name")
        label = f"{name or line['precursor_mz']} #{line.get('feature_id')}"
        rows.append([label, *list_cells(abundances)])
    sheets.write(file, kind, columns, (dict(zip(columns, row, strict=True)) for row in rows))


def _to_cell(value: object) -> str:
    if isinstance(value, list):
        return "|".join(_to_cell(item).replace("|", "/") for item in value) or "null"
    return re.sub(r"[\s\x00-\x1f\x85]+", " ", "" if value is None else str(sheets.guard(value))).strip() or "null"


def _list_metadata(result: StudyResult, members: dict[str, list[int]]) -> Iterator[tuple[str, object]]:
    names, unit = result.samples.names, f"[,, {result.measure}, ]"
    yield from {"mzTab-version": "2.0.0-M", "mzTab-ID": "dshdb study"}.items()
    yield "software[1]", f"[,, dshdb, {provenance.find_version()}]"
    yield "software[1]-setting[1]", provenance.describe(result.provenance)
    yield "quantification_method", "[MS, MS:1001834, LC-MS label-free quantitation analysis, ]"
    for run in range(1, len(names) + 1):
        yield f"ms_run[{run}]-location", None
        for number, mode in enumerate(result.modes, 1):
            yield f"ms_run[{run}]-scan_polarity[{number}]", _POLARITIES[mode]
    for run, name in enumerate(names, 1):
        yield from ((f"assay[{run}]", name), (f"assay[{run}]-ms_run_ref", f"ms_run[{run}]"))
    for number, (group, own) in enumerate(members.items(), 1):
        yield f"study_variable[{number}]", group
        yield f"study_variable[{number}]-assay_refs", [f"assay[{at + 1}]" for at in own]
        yield f"study_variable[{number}]-description", group
    yield from {
        "cv[1]-label": "MS",
        "cv[1]-full_name": "PSI-MS controlled vocabulary",
        "cv[1]-version": "4.1.11",
        "cv[1]-uri": "https://raw.githubusercontent.com/HUPO-PSI/psi-ms-CV/master/psi-ms.obo",
        "database[1]": "[,, dshdb library, ]",
        "database[1]-prefix": "library",
        "database[1]-version": result.provenance["library_digest"],
        "database[1]-uri": None,
        "small_molecule-quantification_unit": unit,
        "small_molecule_feature-quantification_unit": unit,
        "small_molecule-identification_reliability": _LEVELS,
        "id_confidence_measure[1]": _MEASURE,
    }.items()


def _spell_adduct(line: Line) -> str | None:
    """The format takes only adducts that are written in its way."""
    return adduct if _ADDUCT.fullmatch(adduct := str(line.get("adduct"))) else None


def _describe_assays(row: StudyRow) -> Line:
    return {f"abundance_assay[{run}]": cell for run, cell in enumerate(list_cells(row.abundances), 1)}


def _describe_molecule(number: int, row: StudyRow, members: dict[str, list[int]]) -> Line:
    line, cells = row.line, list_cells(row.abundances)
    level = None if line.get("review") == "rejected" else line.get("confidence")
    records = [rival.record for rival in row.rivals[: None if level == 3 else 1] if level]
    masses = [formulas.read_formula(record.get("formula")) for record in records]
    groups = [[cell for at in own if (cell := cells[at]) is not None] for own in members.values()]
    means = [statistics.fmean(some) if some else None for some in groups]
    variations = [
        statistics.stdev(some) / mean if mean and some[1:] else None for some, mean in zip(groups, means, strict=True)
    ]
    return {
        "SML_ID": number,
        "SMF_ID_REFS": number,
        "database_identifier": [
            f"library:{str(record.get('inchikey'))[:14] if record.get('inchikey') else record['name']}"
            for record in records
        ],
        "chemical_formula": [
            re.sub(r"^\[|(\][0-9]?)?[-+]$", "", str(record.get("formula") or "")) for record in records
        ],
        "smiles": [
            record.get("smiles") if level == 1 or "@" not in str(record.get("smiles")) else None for record in records
        ],
        "inchi": [None] * len(records),
        "chemical_name": [record["name"] for record in records],
        "uri": [None] * len(records),
        "theoretical_neutral_mass": [round(one.mass, 5) if one else None for one in masses],
        "adduct_ions": _spell_adduct(line) if level else None,
        "reliability": _RELIABILITIES.get(level, "5"),
        "best_id_confidence_measure": _MEASURE if level else None,
        "best_id_confidence_value": line.get("probability") if level else None,
        **_describe_assays(row),
        **{f"abundance_study_variable[{at}]": mean for at, mean in enumerate(means, 1)},
        **{f"abundance_variation_study_variable[{at}]": share for at, share in enumerate(variations, 1)},
        **{f"opt_global_{name}": line.get(name) for name in _OPTIONAL},
    }


def _describe_feature(number: int, row: StudyRow) -> Line:
    adduct = formulas.parse_adduct(str(row.line.get("adduct")))
    return {
        "SMF_ID": number,
        **dict.fromkeys(("SME_ID_REFS", "SME_ID_REF_ambiguity_code")),
        "adduct_ion": _spell_adduct(row.line),
        "isotopomer": None,
        "exp_mass_to_charge": row.line.get("precursor_mz"),
        "charge": abs(adduct.charge) if adduct else 1,  # it must be given, and be positive
        "retention_time_in_seconds": row.line.get("retention_time"),
        **dict.fromkeys(("retention_time_in_seconds_start", "retention_time_in_seconds_end")),
        **_describe_assays(row),
    }


def write_mztab(file: IO[str], result: StudyResult) -> None:
    """Write the metadata, the molecules and their features. There is no section of evidence."""

    def write(code: str, cells: Iterable[object]) -> None:
        file.write("\t".join([code, *map(_to_cell, cells)]) + "\n")

    members: dict[str, list[int]] = {}
    for at, group in enumerate(list_groups(result)):
        members.setdefault(group, []).append(at)
    for pair in _list_metadata(result, members):
        write("MTD", pair)
    for header, code, describe in (
        ("SMH", "SML", lambda number, row: _describe_molecule(number, row, members)),
        ("SFH", "SMF", _describe_feature),
    ):
        file.write("\n")
        write(header, describe(0, StudyRow({}, np.zeros(len(result.samples.names)), [], [])))
        for number, row in enumerate(result.rows, 1):
            write(code, describe(number, row).values())

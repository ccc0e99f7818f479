"""A study's table, and its lines."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.spectra.annotate.judging import CO_ELUTING, Verdicts
from dshdb.spectra.annotate.samples import Samples
from dshdb.spectra.identify.run import IdentifyResult
from dshdb.spectra.metadata.inchi import BLOCK
from dshdb.spectra.provenance import Provenance

COLUMNS = (
    *("feature_id", "precursor_mz", "retention_time", "name", "confidence", "isomers", "in_blank"),
    *("inchikey", "formula", "adduct", "smiles", "match_q_value", "match_probability", "q_value", "probability"),
    *("error_ppm", "rt_error", "entropy", "matched_peaks", "scans", "library_id", "note"),
    *("time_unit", "abundance", "provenance"),
)
_ABOVE_BLANKS = 3  # times the highest blank, which some sample must reach
_OPEN = 0.02  # of the match probability, from which a rival stays open


class Rival(NamedTuple):
    record: Metadata  # of the library spectrum that names the compound
    probability: float


class StudyRow(NamedTuple):
    line: Line  # without the samples
    abundances: Array
    rivals: list[Rival]  # its compound first
    scans: list[int]  # the best few, as queries of `StudyResult.shown`


class StudyResult(NamedTuple):
    rows: list[StudyRow]
    samples: Samples
    measure: str
    shown: IdentifyResult
    provenance: Provenance
    caveats: list[str]
    counts: list[str]  # lines of the summary
    modes: list[str]  # the ion modes of the scans
    reason: str | None  # why no row is annotated
    columns: tuple[str, ...] = COLUMNS


def list_cells(abundances: Array) -> list[float | None]:
    """Return a row's abundances. Those of a feature table stay as they are, and ours keep five digits or more."""
    numbers = abundances.tolist()
    if abundances.dtype == np.float32:
        numbers = [float(f"{number:.5g}") if number < 1e5 else float(np.rint(number)) for number in numbers]
    return [None if math.isnan(number) else int(number) if number.is_integer() else number for number in numbers]


def to_id(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 19 and text == str(int(text)) else text


def round_places(value: float, places: int) -> float | None:
    return round(float(value), places) + 0.0 if math.isfinite(value) else None


def flag_blanks(abundances: Array, is_blank: Sequence[bool]) -> list[bool | None]:
    """Flag the rows that are not clearly above the blanks. Without blanks or without samples, that is unknown."""
    blanks = np.array(is_blank, bool)
    if blanks.all() or not blanks.any():
        return [None] * len(abundances)
    in_blanks, in_samples = (np.nan_to_num(abundances[:, some]).max(1) for some in (blanks, ~blanks))
    return list(((in_blanks > 0) & (in_samples < _ABOVE_BLANKS * in_blanks)).tolist())


def list_open(verdicts: Verdicts, row: int, window: float) -> list[int]:
    """Return the places of the row's compound, and of the rivals that stay open."""
    first, end = verdicts.bounds[row : row + 2].tolist()
    least = _OPEN * max(verdicts.probabilities[first:end].sum(), 1e-9)
    is_open = verdicts.probabilities[first:end] >= least
    is_open |= (np.abs(verdicts.rt_errors[first:end]) <= window) & (
        verdicts.probabilities[first:end] > CO_ELUTING * verdicts.probabilities[first]
    )
    if verdicts.probabilities[first] < _OPEN:  # nothing is known but what the spectra suit
        is_open |= verdicts.is_likely[first:end]
    return [first, *(at for at in range(first + 1, end) if is_open[at - first])]


def describe_verdict(verdicts: Verdicts, row: int) -> Line:
    first = verdicts.bounds[row]
    numbers = {
        "match_q_value": verdicts.match_q_value[row],
        "match_probability": verdicts.match[row],
        "q_value": verdicts.q_value[row],
        "probability": verdicts.probabilities[first],
    }
    return {name: round_places(value, 4) for name, value in numbers.items()}


def describe_compound(rivals: Sequence[Rival], hit: Mapping[str, object], precursor: float, level: int) -> Line:
    """`hit` is the library spectrum that matched best, with its scores. Only a standard shows the stereoisomer."""
    record, known = rivals[0].record, hit.get("precursor_mz")
    line: Line = {name: record.get(name) or hit.get(name) for name in ("name", "inchikey", "formula", "smiles")}
    if level > 1 and isinstance(key := line["inchikey"], str):
        line["inchikey"] = key[:BLOCK]
        if level == 2 and key[BLOCK + 1 :][:8] not in ("", "UHFFFAOY"):
            line["note"] = "the stereoisomer is open"
    if level == 3:
        line["name"] = f"{line['formula'] or f'm/z {precursor:.4f}'} ({line['name']} or an isomer)"
    line["isomers"] = "; ".join(str(rival.record["name"]) for rival in rivals) if level == 3 else None
    line["error_ppm"] = round_places((precursor / known - 1) * 1e6, 1) if isinstance(known, float) else None
    return line | {name: hit.get(name) for name in ("adduct", "entropy", "matched_peaks", "library_id")}

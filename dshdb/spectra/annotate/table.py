"""A study's table and its lines, and what an earlier table gives: the changes since, and a reviewer's marks."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import spreadsheet, textfile
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.spectra.annotate.apexes import SAME_ION
from dshdb.spectra.annotate.join import find_nearest
from dshdb.spectra.annotate.judging import CO_ELUTING, Verdicts
from dshdb.spectra.annotate.samples import Samples
from dshdb.spectra.identify.run import IdentifyResult
from dshdb.spectra.metadata import compound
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


CHANGE_COLUMNS = ("change", "old_name", "old_confidence")
_OPEN_NAME = re.compile(r"\A[^(]* \((.*) or an isomer\)\Z", re.DOTALL)
_NUMBERS, _TEXTS = ("precursor_mz", "retention_time", "confidence"), ("name", "inchikey")


def _read_json_lines(path: Path, texts: Sequence[str]) -> list[Line]:
    with textfile.open_binary(path) as stream:
        try:
            lines = [json.loads(line) for line in stream if line.strip()]
            return [{name: line[name] for name in (*_NUMBERS, *texts)} for line in lines]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is no table that annotate wrote: {error}") from None


def _read_lines(path: Path, texts: Sequence[str] = _TEXTS) -> list[Line]:
    if textfile.ending_of(path) in (".jsonl", ".ndjson"):
        return _read_json_lines(path, texts)
    needed = (*_NUMBERS, *texts)
    sheet = spreadsheet.open_sheet(
        path,
        textfile.open_lines(path),
        lambda cells: set(needed).issubset(map(str.lower, cells)),
        f"{', '.join((*_NUMBERS, *_TEXTS))}, as annotate writes them" + ", and a column review" * ("review" in texts),
    )
    places = {name: list(map(str.lower, sheet.header)).index(name) for name in needed}
    return [
        {name: round_places(spreadsheet.read_number(sheet, row, places[name]), 5) for name in _NUMBERS}
        | {name: spreadsheet.unguard(row.cells[places[name]]) or None for name in texts}
        for row in sheet.rows
    ]


def _locate(lines: Sequence[Line]) -> list[Array]:
    return [np.array([line.get(name) for line in lines], np.float64) for name in _NUMBERS[:2]]


def _label(line: Line) -> float:
    name = _OPEN_NAME.sub(r"\1", str(line.get("name") or ""))
    identity = compound.read_identity({"name": name, "inchikey": line.get("inchikey") or ""})
    return identity.name if math.isnan(identity.key) else identity.key


def compare(lines: Sequence[Line], path: Path, reach: float) -> tuple[dict[int, Line], list[Line]]:
    """Return the lines that have changed, by their place, and lines for the earlier annotations that are gone."""
    old = [line for line in _read_lines(path) if line["confidence"]]
    places = [at for at, line in enumerate(lines) if line.get("confidence")]
    (old_mz, old_times), (mz, times) = _locate(old), _locate([lines[at] for at in places])
    by_ion = find_nearest(mz, times, old_mz, old_times, np.full((len(old), 2), np.nan), reach)
    by_compound: dict[float, list[int]] = {}
    for at, line in enumerate(old):
        by_compound.setdefault(_label(line), []).append(at)
    changed, met = {}, set()
    for place, time, nearest in zip(places, times, by_ion.tolist(), strict=True):
        line = lines[place]
        same = [at for at in by_compound.get(_label(line), ()) if not abs(old_times[at] - time) > reach]
        before = min(same, key=lambda at: (at != nearest, abs(old_times[at] - time)), default=nearest)
        met.update([*same, before])
        if before < 0:
            changed[place] = line | {"change": "new"}
        elif not same or old[before]["confidence"] != line["confidence"]:
            changed[place] = line | _describe_old(old[before], "other confidence" if same else "other compound")
    gone = [line for at, line in enumerate(old) if at not in met]
    return changed, [{name: line[name] for name in _NUMBERS[:2]} | _describe_old(line, "gone") for line in gone]


def _describe_old(line: Line, change: str) -> Line:
    return {"change": change, "old_name": line["name"], "old_confidence": int(str(line["confidence"])[0])}


MARKS = ("accepted", "rejected")


def _may_be_stereoisomers(one: Line, other: Line) -> bool:
    """Of one compound, only level 1 names the stereoisomer. A row that is gone has lost its level."""
    return one["name"] != other.get("name") and not {one["confidence"], other.get("confidence")} <= {2, 3}


def read_marked(path: Path) -> list[Line]:
    """Return the lines of a table that have anything in the column review."""
    lines = _read_lines(path, (*_TEXTS, "review"))
    return [line | {"review": mark} for line in lines if (mark := str(line["review"] or "").strip().lower())]


def match_marks(lines: Sequence[Line], marked: Sequence[Line], window: float) -> tuple[dict[int, str], list[Line]]:
    """Return the marks by the place of their line, and the marked lines that are gone. A mark is for one compound, ion
    and time."""
    places: dict[float | None, list[int]] = {}
    for at, line in enumerate(lines):
        places.setdefault(_label(line) if line.get("name") else None, []).append(at)
    (mz, times), marks, gone = _locate(lines), {}, []
    for old in marked:
        (own_mz,), (time,) = _locate([old])
        same_compound = places.get(_label(old) if old["name"] else None, ())
        alike = np.array([at for at in same_compound if not _may_be_stereoisomers(old, lines[at])], int)
        apart = np.nan_to_num(np.abs(times[alike] - time))
        costs = np.where(
            (apart <= window) & (np.abs(mz[alike] - own_mz) <= SAME_ION), apart + np.abs(mz[alike] - own_mz), math.inf
        )
        if np.isfinite(costs).any():
            marks[int(alike[costs.argmin()])] = str(old["review"])
        else:
            gone.append(old)
    return marks, gone

"""Earlier tables of a study: what has changed since one, and the marks that a reviewer has made in one."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dshdb.base import spreadsheet, textfile
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.sheets import Line
from dshdb.spectra.annotate.apexes import SAME_ION
from dshdb.spectra.annotate.join import find_nearest
from dshdb.spectra.annotate.table import round_places
from dshdb.spectra.metadata import compound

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
        path, textfile.open_lines(path), set(needed).issubset, f"{', '.join(needed)}, as annotate writes them"
    )
    return [
        {name: round_places(spreadsheet.read_number(sheet, row, sheet.header.index(name)), 5) for name in _NUMBERS}
        | {name: spreadsheet.unguard(row.cells[sheet.header.index(name)]) or None for name in texts}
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


_MARKS = ("accepted", "rejected")


def match_marks(lines: Sequence[Line], path: Path, window: float) -> tuple[dict[int, str], list[Line]]:
    """Return the marks by the place of their line, and the marked lines that are gone. A mark is for one compound, ion
    and time."""
    places: dict[float | None, list[int]] = {}
    for at, line in enumerate(lines):
        places.setdefault(_label(line) if line.get("name") else None, []).append(at)
    (mz, times), marks, gone = _locate(lines), {}, []
    for old in _read_lines(path, (*_TEXTS, "review")):
        if not (mark := str(old["review"] or "").strip().lower()):
            continue
        if mark not in _MARKS:
            raise InputError(f"{path}: a review is 'accepted', 'rejected' or empty, and not {old['review']!r}")
        (own_mz,), (time,) = _locate([old])
        alike = np.array(places.get(_label(old) if old["name"] else None, ()), int)
        apart = np.nan_to_num(np.abs(times[alike] - time))
        costs = np.where(
            (apart <= window) & (np.abs(mz[alike] - own_mz) <= SAME_ION), apart + np.abs(mz[alike] - own_mz), math.inf
        )
        if np.isfinite(costs).any():
            marks[int(alike[costs.argmin()])] = mark
        else:
            gone.append(old | {"review": mark})
    return marks, gone

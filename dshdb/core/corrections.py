"""Reading a table of corrections: the findings of an audit, or a listing that somebody has edited."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.base import sheets, spreadsheet, textfile
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.storage.ids import Id

_DIGITS = 1e-9  # a spreadsheet keeps about ten of a number


class Correction(NamedTuple):
    """A field of the row `id` that changes from `old` to `new`."""

    id: Id
    field: str
    old: Any
    new: Any


class Cell(NamedTuple):
    value: object
    is_text: bool  # from a spreadsheet, whose cells have no types
    line: int


def _read_lines(path: Path) -> Iterator[tuple[int, Mapping[str, object], bool]]:
    if textfile.ending_of(path) in (".jsonl", ".ndjson"):
        with textfile.open_binary(path) as stream:
            for number, text in enumerate(textfile.read_lines(path, textfile.blocks(path, stream)), 1):
                with contextlib.suppress(ValueError, RecursionError):
                    if not text.strip():
                        continue
                    if isinstance(line := json.loads(text), dict) and "id" in line:
                        yield number, line, False
                        continue
                raise InputError(f'{path}, line {number}: a JSON object with an "id" is needed')
        return
    sheet = spreadsheet.open_sheet(path, lambda cells: "id" in map(str.lower, cells), "a column id", has_totals=False)
    names = [
        name.lower() if name.lower() in ("id", "field", "proposed") else spreadsheet.unguard(name)
        for name in sheet.header
    ]
    for name in (name for name in names if name and names.count(name) > 1):
        raise InputError(f"{path} has two columns {name!r}")
    for row in sheet.rows:
        yield (
            row.line,
            {name: spreadsheet.unguard(cell) for name, cell in zip(names, row.cells, strict=True) if name},
            True,
        )


def read_cells(path: Path, id_type: str | None) -> dict[Id, dict[str, Cell]]:
    """Return the cells of each row. Empty ones change nothing, and are left out."""
    found: dict[Id, dict[str, Cell]] = {}
    for number, line, is_text in _read_lines(path):
        is_finding = "field" in line and "proposed" in line
        given = (
            {str(line["field"] or ""): line["proposed"]}
            if is_finding
            else {name: value for name, value in line.items() if name != "id"}
        )
        for field, value in ((field, value) for field, value in given.items() if value not in ("", None)):
            id = str(line["id"] if line["id"] is not None else "")
            if not field or not id or (id_type == "int" and not id.removeprefix("-").isdecimal()):
                raise InputError(
                    f"{path}, line {number}: " + (f"{id!r} is no id of this database" if field else "no field is named")
                )
            other = found.setdefault(int(id) if id_type == "int" else id, {}).setdefault(
                field, Cell(value, is_text, number)
            )
            if other.value != value:
                raise InputError(f"{path}, lines {other.line} and {number} give different values for {field} of {id}")
    return found


def respell(cells: Mapping[str, Cell], fields: Sequence[str]) -> dict[str, Cell]:
    """Put the columns' names in lower case, and take one such as "Precursor m/z" for the field that it spells."""
    lowered = {name.lower(): cell for name, cell in cells.items()}
    if lowered.keys() <= set(fields):
        return lowered
    spelled = {spreadsheet.fold(field): field for field in fields if field not in lowered}
    return {
        name if name in fields else spelled.get(spreadsheet.fold(name), name): cell for name, cell in lowered.items()
    }


def _parse(text: str, old: object, is_number: bool) -> object:
    """Give a cell the type of the value that it replaces. One that a spreadsheet has only respelled is that value."""
    if text == sheets.on_one_line(old if isinstance(old, str) else sheets.as_json(old)).strip():
        return old
    if isinstance(old, bool) and text.lower() in ("true", "false", "wahr", "falsch"):
        return text.lower() in ("true", "wahr")
    if isinstance(old, list | dict):
        return json.loads(text)
    if is_number or type(old) in (int, float):
        signed = text[-1] + text[:-1] if text.endswith(("+", "-")) else text  # as a charge is written
        number = spreadsheet.parse_number(signed, "." if "." in text else ",")
        if isinstance(old, int | float) and (math.isclose(number, old, rel_tol=_DIGITS) or math.isnan(old)):
            return old if math.isnan(number) or not math.isnan(old) else number
        if math.isnan(number):
            raise ValueError(f"{text!r} is not a number")
        return (
            int(number) if number.is_integer() and not isinstance(old, float) and text.strip("+-").isdigit() else number
        )
    with contextlib.suppress(ValueError):
        if isinstance(old, str) and math.isclose(float(text.replace(",", ".")), float(old), rel_tol=_DIGITS):
            return old
    return text


def compare(
    path: Path, id: Id, cells: Mapping[str, Cell], stored: Metadata, numbers: frozenset[str]
) -> Iterator[Correction]:
    """Yield the cells that differ from a row's fields. The fields `numbers` hold numbers, even where a row lacks
    them."""
    for field, cell in cells.items():
        old = stored.get(field)
        try:
            new = _parse(str(cell.value), old, field in numbers) if cell.is_text else cell.value
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {cell.line}, {field} of {id}: {error}") from None
        if new is not old and (new != old or isinstance(new, bool) != isinstance(old, bool)):
            yield Correction(id, field, old, new)

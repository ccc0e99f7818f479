"""Reading a table of corrections: the findings of an audit, or a listing that somebody has edited.

A spreadsheet respells cells that nobody touched. Those change nothing. Any other cell gives the value that was typed,
or an error if that is not clear.
"""

import contextlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.base import metadata, sheets, spreadsheet, textfile
from dshdb.base.errors import InputError, warn
from dshdb.base.metadata import Metadata
from dshdb.core.history import ROW, VECTOR
from dshdb.storage.ids import Id

_DIGITS = 1e-9  # a spreadsheet keeps about ten of a float
_KEPT_DIGITS = 15  # and of a whole number, it turns the others into zeros
_TRUTHS = {"true": True, "wahr": True, "false": False, "falsch": False}
_ISO_DATE = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})")
_LOCAL_DATE = re.compile(r"([0-9]{1,4})[./]([0-9]{1,2})[./]([0-9]{1,4})")


class Correction(NamedTuple):
    """A field of the row `id` that changes from `old` to `new`."""

    id: Id
    field: str
    old: Any
    new: Any


class Cell(NamedTuple):
    value: object
    line: int
    is_text: bool  # from a spreadsheet, whose cells have no types
    is_guess: bool  # it has bytes that are not UTF-8
    point: str | None = None  # the decimal mark that its column shows


def _read_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, Mapping[str, object], bool]]:
    if textfile.ending_of(path) in (".jsonl", ".ndjson"):
        for number, text in enumerate(textfile.open_lines(path, encoding or "utf-8"), 1):
            with contextlib.suppress(ValueError, RecursionError):
                if not text.strip():
                    continue
                if isinstance(line := json.loads(text), dict) and "id" in line:
                    yield number, line, False
                    continue
            raise InputError(f'{path}, line {number}: a JSON object with an "id" is needed')
        return
    lines = textfile.open_lines(path, encoding, keep_strays=True)
    sheet = spreadsheet.open_sheet(
        path, lines, lambda cells: "id" in map(str.lower, cells), "a column id", has_totals=False
    )
    lowered = set(map(str.lower, sheet.header))
    if "field" in lowered and "proposed" not in lowered and len(lowered & {"before", "after"}) == 1:
        raise InputError(f"{path} has only one of a diff's columns before and after")
    own = {"id", "field", "proposed", *(("before", "after") if "field" in lowered else ())}
    names = [
        name.lower() if name.lower() in own else textfile.read_strays(spreadsheet.unguard(name))
        for name in sheet.header
    ]
    for name in (name for name in names if name and names.count(name) > 1):
        raise InputError(f"{path} has two columns {name!r}")
    for row in sheet.rows:
        cells = zip(names, row.cells, strict=True)
        yield row.line, {name: spreadsheet.unguard(cell) for name, cell in cells if name}, True


def read_cells(path: Path, id_type: str | None, encoding: str | None) -> dict[Id, dict[str, Cell]]:
    """Return the cells of each row. Empty ones change nothing, and are left out, unless the table is a diff."""
    found: dict[Id, dict[str, Cell]] = {}
    passed_over = 0
    for number, line, is_text in _read_lines(path, encoding):
        is_diff = line.keys() >= {"field", "before", "after"}
        if is_diff or line.keys() >= {"field", "proposed"}:
            given = {str(line["field"] or ""): line["after" if is_diff else "proposed"]}
        else:
            given = {name: value for name, value in line.items() if name != "id"}
        if is_diff and line["field"] in (ROW, VECTOR):
            passed_over += 1
            continue
        id = textfile.read_strays(str(line["id"] if line["id"] is not None else ""))
        for field, value in ((field, value) for field, value in given.items() if is_diff or value not in ("", None)):
            if not field or not id or (id_type == "int" and not re.fullmatch("-?[0-9]{1,19}", id)):
                problem = f"{id[:60]!r} is no id of this database" if field else "no field is named"
                raise InputError(f"{path}, line {number}: {problem}")
            read = textfile.read_strays(str(value)) if is_text else value
            cell = Cell(read, number, is_text, is_guess=is_text and read != value)
            other = found.setdefault(int(id) if id_type == "int" else id, {}).setdefault(field, cell)
            if other.value != cell.value:
                raise InputError(f"{path}, lines {other.line} and {number} give different values for {field} of {id}")
    if passed_over:
        warn(f"{passed_over:,} lines of {path} are about whole rows or their vectors, which update does not change")
    columns = list_columns(found)
    for field, texts in columns.items():
        if point := spreadsheet.choose_point(texts):
            for cells in (cells for cells in found.values() if field in cells):
                cells[field] = cells[field]._replace(point=point)
    return found


def list_columns(rows: Mapping[Id, Mapping[str, Cell]]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for cells in rows.values():
        for field, cell in cells.items():
            columns.setdefault(field, []).append(str(cell.value))
    return columns


def respell(cells: Mapping[str, Cell], fields: Sequence[str]) -> dict[str, Cell]:
    """Put the columns' names in lower case, and take one such as "Precursor m/z" for the field that it spells."""
    lowered = {name.lower(): cell for name, cell in cells.items()}
    if lowered.keys() <= set(fields):
        return lowered
    spelled = {spreadsheet.fold(field): field for field in fields if field not in lowered}
    return {
        name if name in fields else spelled.get(spreadsheet.fold(name), name): cell for name, cell in lowered.items()
    }


def _is_rounded(text: str, old: Decimal, *, is_float: bool) -> bool:
    """Tell whether a spreadsheet shows `old` so: as a float with its usual digits, or with an exponent."""
    if not spreadsheet.is_number(text) or not old.is_finite():
        return False
    shown = Decimal(spreadsheet.to_digits(text, "," if "," in text and "." not in text else "."))
    half_step = Decimal(5).scaleb(int(shown.as_tuple().exponent) - 1)
    if abs(shown - old) > half_step:
        return False
    is_close = math.isclose(shown, old, rel_tol=_DIGITS)
    return (is_float and is_close) or bool(re.search(r"E\+[1-9][0-9]", text)) or (shown == old and "E" in text)


def _require_all_digits(text: str, old: str) -> None:
    """Refuse a whole number that a spreadsheet may have made of the stored one, since it may also have been typed."""
    if text.isdecimal() and old.isdecimal():
        has_lost_digits = len(text) == len(old) > _KEPT_DIGITS and not text[_KEPT_DIGITS:].strip("0")
        if has_lost_digits and abs(Decimal(text) - Decimal(old)) < 10 ** (len(old) - _KEPT_DIGITS):
            raise ValueError(f"{text} may be {old} as a spreadsheet rounds it; load that column as text, or remove it")


def _parse_number(text: str, old: object, point: str | None) -> object:
    signed = text[-1] + text[:-1] if text.endswith(("+", "-")) else text  # as a charge is written
    if isinstance(old, float) and math.isnan(old) and spreadsheet.is_missing(text):
        return old
    if isinstance(old, int) and spreadsheet.AMBIGUOUS.fullmatch(signed):
        raise ValueError(f"the mark in {text!r} may be for decimals or for thousands; write it otherwise")
    if isinstance(old, int | float) and _is_rounded(signed, Decimal(repr(old)), is_float=isinstance(old, float)):
        return old
    digits = spreadsheet.to_digits(signed, point)
    _require_all_digits(digits.lstrip("+-"), str(old).lstrip("-"))
    if re.match(r"[-+]?0[0-9]", digits):
        raise ValueError(f"{text!r} would lose its leading zeros, since the field holds numbers")
    if isinstance(old, float) and abs(float(digits)) < 2**53:
        return float(digits)
    number = metadata.to_exact_number(Decimal(digits))
    if number is None and digits.lstrip("+-").isdecimal():
        raise ValueError(f"{text[:40]!r} has more digits than a number can keep")
    return old if number == old else float(digits) if number is None else number


def _is_same_day(text: str, old: str) -> bool:
    """Raise ValueError for another day that is spelled in a local order."""
    if not ((day := _ISO_DATE.match(old)) and (local := _LOCAL_DATE.match(text))):
        return False
    if sorted(int(part) % 100 for part in day.groups()) != sorted(int(part) % 100 for part in local.groups()):
        raise ValueError(f"{text!r} does not show which part is the day; write it as {day[0]} is written")
    times = [
        [int(part) for part in re.findall("[0-9]+", one[match.end() :])] for one, match in ((old, day), (text, local))
    ]
    if times[0][: len(times[1])] != times[1]:
        raise ValueError(f"{text!r} does not show which part is the day; write it as {old} is written")
    return True


def _is_respelled(text: str, old: str) -> bool:
    if old.lower() in _TRUTHS and text.isupper():
        return _TRUTHS.get(text.lower()) == _TRUTHS[old.lower()]
    if len(text) == len(old) and "?" in text and not old.isascii():  # for letters that its encoding lacks
        return all(new == was or (new == "?" and not was.isascii()) for new, was in zip(text, old, strict=True))
    if spreadsheet.is_number(old) and "," not in old and (len(text) <= len(old) or "E+" in text):
        _require_all_digits(text, old)
        if text.isdecimal() and old.isdecimal():  # it drops leading zeros, and adds none
            return text == (old.lstrip("0") or "0")
        return _is_rounded(text, Decimal(spreadsheet.to_digits(old)), is_float=not old.isdecimal())
    return _is_same_day(text, old)


def _parse(cell: Cell, old: object, kind: type) -> object:
    """Give a cell the type `kind`. One that a spreadsheet has only respelled is the stored value."""
    text = str(cell.value)
    if old is not None and text == sheets.on_one_line(old if isinstance(old, str) else sheets.as_json(old)).strip():
        return old
    if not text:  # which only a diff has
        return None
    if kind is bool and text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    if kind in (list, dict):
        return json.loads(text)
    if kind in (int, float):
        return _parse_number(text, old, cell.point)
    return old if isinstance(old, str) and _is_respelled(text, old) else text


def compare(
    path: Path, id: Id, cells: Mapping[str, Cell], stored: Metadata, find_type: Callable[[str], type]
) -> Iterator[Correction]:
    """Yield the cells that differ from a row's fields. `find_type` says what a field holds that this row lacks."""
    for field, cell in cells.items():
        old = None if (value := metadata.look_up(stored, field)) is metadata.ABSENT else value
        place = f"{path}, line {cell.line}, {field} of {id}"
        try:
            new = _parse(cell, old, find_type(field) if old is None else type(old)) if cell.is_text else cell.value
        except (ValueError, ArithmeticError, RecursionError) as error:
            raise InputError(f"{place}: {error}") from None
        if new is not old and (new != old or isinstance(new, bool) != isinstance(old, bool)):
            if cell.is_guess:
                raise InputError(
                    f"{place}: the cell is not UTF-8, so its letters are not certain; save the table as UTF-8, or name "
                    'its encoding, as in encoding="cp1250" (--text-encoding cp1250)'
                )
            yield Correction(id, field, old, new)

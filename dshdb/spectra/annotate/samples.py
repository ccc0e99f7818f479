"""The samples of a study: their names, their groups, and which are blanks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from dshdb.base import spreadsheet
from dshdb.base.errors import InputError, warn

_ENDINGS = re.compile(r"(?i)(\.(mzml|mzxml|mgf|msp|ms2|cdf|raw|d|wiff2?|abf|gz))+\Z")
_BLANK = re.compile(r"(?i:(?<![a-z])(?<!non.)(?<!not.)(?<!no.)(?:process|solvent|method)?blanks?(?![a-z]))|[a-z]Blank")
_YES = frozenset({"true", "yes", "y", "1", "x", "wahr"})
_GROUPING = ("group", "grup", "class", "type")  # in the header of the column of groups; an earlier one wins
_FREE_TEXT = ("comment", "note", "remark", "description")


class Samples(NamedTuple):
    names: list[str]
    groups: list[str]  # "" if unknown
    is_blank: list[bool]


def shorten(paths: Sequence[str]) -> list[str]:
    """Name each file by as few of its folders as tell it from the others."""
    parts = [PurePath(path).parts or ("spectra",) for path in paths]
    depths = [1] * len(paths)
    while True:
        names = ["/".join(some[-depth:]) for some, depth in zip(parts, depths, strict=True)]
        counts = Counter(names)
        shared = [at for at, name in enumerate(names) if counts[name] > 1 and depths[at] < len(parts[at])]
        if not shared:
            return names
        for at in shared:
            depths[at] += 1


def _fold(name: str) -> str:
    return _ENDINGS.sub("", re.sub(r"(?i) peak (area|height)\Z", "", name.replace("\\", "/"))).casefold()


class FileNames:
    """Finds files by the names that people give them: with or without their folders and endings, in any case."""

    def __init__(self, files: Sequence[str]) -> None:
        self._places: dict[str, list[int]] = {}
        self._exact = {file: [place] for place, file in enumerate(files)}
        for place, file in enumerate(files):
            parts = _fold(file).split("/")
            for depth in range(len(parts)):
                self._places.setdefault("/".join(parts[depth:]), []).append(place)

    def find(self, name: str) -> list[int]:
        parts = _fold(name).split("/")
        found = (self._places.get("/".join(parts[depth:])) for depth in range(len(parts)))
        return self._exact.get(name) or next(filter(None, found), [])


def _marks_a_blank(sheet: spreadsheet.Sheet, cells: list[str], name_column: int) -> bool:
    for at, (column, cell) in enumerate(zip(map(spreadsheet.fold, sheet.header), cells, strict=True)):
        if column in ("blank", "isblank") and cell:
            return cell.lower() in _YES or bool(_BLANK.search(cell))
        if at != name_column and _BLANK.search(cell) and not column.startswith(_FREE_TEXT):
            return True
    return False


def _read_table(path: Path, names: list[str]) -> dict[int, tuple[str, bool]]:
    """Return the group of each sample that the table lists, and whether it is a blank."""
    files = FileNames(names)

    def could_be_header(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and not any(files.find(cell) for cell in cells if cell)

    def is_header(cells: list[str]) -> bool:
        return any(re.search("file|sample|name|run", spreadsheet.fold(cell)) for cell in cells) and could_be_header(
            cells
        )

    needed = "two columns or more, such as file and group"
    try:
        sheet = spreadsheet.open_sheet(path, is_header, needed)
    except InputError:  # it may be in another language
        sheet = spreadsheet.open_sheet(path, could_be_header, needed)
    rows, columns = list(sheet.rows), range(len(sheet.header))
    column = max(columns, key=lambda at: sum(bool(row.cells[at] and files.find(row.cells[at])) for row in rows))
    rows = [row for row in rows if row.cells[column]]
    strangers = [row.cells[column] for row in rows if not files.find(row.cells[column])]
    listed = [(place, row) for row in rows for place in files.find(row.cells[column])]
    absent = [names[place] for place in sorted(set(range(len(names))) - {place for place, _ in listed})]
    if absent and (strangers or not listed):
        raise InputError(
            f"{path} does not fit the study: it lacks {len(absent):,} of the {len(names):,} samples, such as "
            f"{absent[0]!r}" + (f", and lists {len(strangers):,} others, such as {strangers[0]!r}" if strangers else "")
        )
    if absent or strangers:
        kind = "lacks" if absent else "lists, beside the study's,"
        warn(f"{path} {kind} {len(absent or strangers):,} samples, such as {(absent or strangers)[0]!r}")
    varied = [at for at in columns if at != column and 1 < len({row.cells[at] for row in rows}) < max(len(rows), 3)]
    group = min(varied, key=lambda at: [word not in sheet.header[at].lower() for word in _GROUPING], default=None)
    found: dict[int, tuple[str, bool]] = {}
    for place, row in listed:
        entry = "" if group is None else row.cells[group], _marks_a_blank(sheet, row.cells, column)
        if found.setdefault(place, entry) != entry:
            raise InputError(f"{path}, line {row.line}: an earlier line says otherwise of {names[place]!r}")
    return found


def describe_samples(names: list[str], table: Path | None, marked: Collection[str] = ()) -> Samples:
    """A sample is a blank if the table or `marked` says so. If neither marks any, its name decides."""
    listed = {} if table is None else _read_table(table, names)
    groups, is_blank = ([listed.get(at, ("", False))[part] for at in range(len(names))] for part in (0, 1))
    blanks = [bool(flag) or name in marked for name, flag in zip(names, is_blank, strict=True)]
    if not any(blanks):
        blanks = [bool(_BLANK.search(PurePath(name).name)) for name in names]
    return Samples(names, list(map(str, groups)), blanks)

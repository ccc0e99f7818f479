"""The samples of a study: their names, their groups, and which are blanks."""

import re
from collections.abc import Collection, Sequence
from itertools import chain
from pathlib import Path, PurePath
from typing import NamedTuple

from dshdb.base import spreadsheet, textfile
from dshdb.base.errors import InputError, warn
from dshdb.base.spreadsheet import Sheet, SheetRow

_ENDINGS = re.compile(r"(?i)(\.(mzml|mzxml|mgf|msp|ms2|cdf|raw|d|wiff2?|abf|gz))+\Z")
_BLANK = re.compile(r"(?i:(?<![a-z])(?<!non.)(?<!not.)(?<!no.)(?:process|solvent|method)?blanks?(?![a-z]))|[a-z]Blank")
_YES = frozenset({"true", "yes", "y", "1", "x", "wahr"})
_NO = frozenset({"false", "no", "n", "0", "falsch", ""})
# What folded headers contain.
_GROUP = re.compile("group|grup")
_CONDITION = re.compile("condition|treatment|factorvalue|class|genotype|phenotype|disease|diet|tissue")
_TYPE = re.compile("type|kind|role|category")
_TECHNICAL = re.compile("batch|replicate|subject|patient|animal|vial|well|plate|position|inj|order|date|operator")
_COUNTER = re.compile(r"vial|well|position|inj|order|replicate|batch|\A(row|index|no|nr|x|unnamed0)\Z")
_ABOUT_OTHERS = re.compile("comment|note|remark|description|path|folder|dir|blank|control|match|ref|method")


class Samples(NamedTuple):
    names: list[str]
    groups: list[str]  # "" if unknown
    is_blank: list[bool]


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


def _find_files(sheet: Sheet, rows: Sequence[SheetRow], files: FileNames) -> int:
    """Return the column that names the most files. Files may be named by numbers, which other columns hold too."""
    found, ranks = {}, {}
    for at, name in enumerate(map(spreadsheet.fold, sheet.header)):
        cells = [row.cells[at] for row in rows]
        counts_up = cells in ([str(number + first) for number in range(len(cells))] for first in (0, 1))
        is_counter = counts_up if not name else all(map(str.isdigit, filter(None, cells))) and _COUNTER.search(name)
        found[at] = [[] if is_counter or not cell else files.find(cell) for cell in cells]
        ranks[at] = (
            len(set(chain.from_iterable(found[at]))),
            any(map(_ENDINGS.search, cells)),
            "file" in name,
            bool(re.search("sample|name|run", name)),
        )
    best, *rivals = (at for at in ranks if ranks[at] == max(ranks.values()))
    for rival in (rival for rival in rivals if found[rival] != found[best]):
        raise InputError(
            f"{sheet.path}: the columns {sheet.header[best]!r} and {sheet.header[rival]!r} both fit the files, and "
            'disagree; head the right one "file"'
        )
    return best if ranks[best][0] else -1


def _find_blanks(sheet: Sheet, rows: Sequence[SheetRow], file_column: int) -> list[bool]:
    """A column of yes and no decides, or else those of types and groups if they mark a blank, or else any other."""
    deciding: list[list[bool]] = []
    others: list[list[bool]] = []
    for at, name in enumerate(map(spreadsheet.fold, sheet.header)):
        cells = [row.cells[at].lower() for row in rows]
        if name in ("blank", "isblank") and set(cells) <= _YES | _NO | {"blank"} and set(cells) - _NO:
            return [cell not in _NO for cell in cells]
        marks = [bool(_BLANK.search(re.split(r"[/\\]", row.cells[at])[-1])) for row in rows]
        if at != file_column and not _ABOUT_OTHERS.search(name) and any(marks):
            is_deciding = _GROUP.search(name) or _TYPE.search(name) or _CONDITION.search(name)
            (deciding if is_deciding else others).append(marks)
    chosen = deciding or [marks for marks in others if not all(marks)]
    return list(map(any, zip(*chosen, strict=True))) if chosen else [False] * len(rows)


def _find_groups(sheet: Sheet, rows: Sequence[SheetRow], file_column: int) -> int | None:
    ranks = {}
    for at, name in enumerate(map(spreadsheet.fold, sheet.header)):
        distinct = len({row.cells[at] for row in rows})
        is_group = name in ("group", "groups", "samplegroup") and any(row.cells[at] for row in rows)
        is_named = _GROUP.search(name) or _CONDITION.search(name)
        if at != file_column and (is_group or (distinct > 1 and (is_named or distinct < max(len(rows), 3)))):
            kinds = (bool(kind.search(name)) for kind in (_GROUP, _CONDITION, _TYPE))
            ranks[at] = (is_group, not _TECHNICAL.search(name), *kinds, not _ABOUT_OTHERS.search(name))
    return max(ranks, key=ranks.__getitem__, default=None)


def _open_table(path: Path, encoding: str | None, files: FileNames) -> Sheet:
    def could_be_header(cells: list[str]) -> bool:
        return sum(map(bool, cells)) > 1 and not any(files.find(cell) for cell in cells if cell)

    def is_header(cells: list[str]) -> bool:
        names_files = any(re.search("file|sample|name|run", spreadsheet.fold(cell)) for cell in cells)
        return names_files and could_be_header(cells)

    lines = list(textfile.open_lines(path, encoding))
    is_english = spreadsheet.find_header(lines[: spreadsheet.HEAD_LINES], is_header)
    needed = "two columns or more, such as file and group"
    return spreadsheet.open_sheet(path, iter(lines), is_header if is_english else could_be_header, needed)


def _read_table(path: Path, encoding: str | None, names: list[str]) -> tuple[dict[int, tuple[str, bool]], str | None]:
    """Return the group of each sample that the table lists and whether it is a blank, and the column of groups."""
    files = FileNames(names)
    sheet = _open_table(path, encoding, files)
    rows = list(sheet.rows)
    if (column := _find_files(sheet, rows, files)) < 0:
        raise InputError(f"{path} does not fit the study: it lacks all {len(names):,} samples, such as {names[0]!r}")
    rows = [row for row in rows if row.cells[column]]
    strangers = [row.cells[column] for row in rows if not files.find(row.cells[column])]
    listed = {place for row in rows for place in files.find(row.cells[column])}
    absent = [name for place, name in enumerate(names) if place not in listed]
    if absent and strangers:
        raise InputError(
            f"{path} does not fit the study: it lacks {len(absent):,} of the {len(names):,} samples, such as "
            f"{absent[0]!r}, and lists {len(strangers):,} others, such as {strangers[0]!r}"
        )
    if absent or strangers:
        kind = "lacks" if absent else "lists, beside the study's,"
        warn(f"{path} {kind} {len(absent or strangers):,} samples, such as {(absent or strangers)[0]!r}")
    group = _find_groups(sheet, rows, column)
    found: dict[int, tuple[str, bool]] = {}
    for row, is_blank in zip(rows, _find_blanks(sheet, rows, column), strict=True):
        entry = "" if group is None else row.cells[group], is_blank
        for place in files.find(row.cells[column]):
            if found.setdefault(place, entry) != entry:
                raise InputError(f"{path}, line {row.line}: an earlier line says otherwise of {names[place]!r}")
    return found, None if group is None else sheet.header[group]


def describe_samples(
    names: list[str], table: Path | None, encoding: str | None, marked: Collection[str]
) -> tuple[Samples, str | None]:
    """Return the samples, and the table's column of groups.

    A sample is a blank if the table or `marked` says so. Its name decides if neither marks any, or the table lacks it.
    """
    listed, grouped_by = ({}, None) if table is None else _read_table(table, encoding, names)
    by_name = [bool(_BLANK.search(PurePath(name).name)) for name in names]
    blanks = [name in marked or (at in listed and listed[at][1]) for at, name in enumerate(names)]
    if not any(blanks):
        blanks = by_name
    elif table is not None:
        blanks = [blank or (at not in listed and by_name[at]) for at, blank in enumerate(blanks)]
    groups = [listed[at][0] if at in listed else "" for at in range(len(names))]
    return Samples(names, groups, blanks), grouped_by

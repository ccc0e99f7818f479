"""Numbers as the cells of a table spell them: with a decimal point or comma, and with groups of digits."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "n.d.", "nd"})
_GROUPED = {
    point: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{marks} '’][0-9]{{3}})+([{point}][0-9]*)?")
    for point, marks in ((".", ","), (",", "."))
}
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_AS_WRITTEN = re.compile(r"-?(?:0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")  # "007" is text
AMBIGUOUS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # its mark may be decimal, or group thousands


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def find_point(cell: str) -> str | None:
    """Return the decimal mark that a number shows by itself."""
    marks = [mark for mark in cell if mark in ".,"]
    if not marks or AMBIGUOUS.fullmatch(cell):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]


def to_digits(cell: str, point: str | None = None) -> str:
    """Return a number as Python spells it, or raise ValueError. `point` is the table's decimal mark, if known."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    point = find_point(text) or point
    if point is None and "," in text:
        raise ValueError(f"the comma in {cell[:40]!r} may mark decimals or thousands; save it without a comma")
    point = point or "."
    if _GROUPED[point].fullmatch(text):
        text = re.sub(f"[^-+0-9{point}]", "", text)
    text = text.replace(point, ".")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return text


def parse(cell: str, point: str | None = None) -> float:
    """Read a number as `to_digits` does. A missing one is NaN."""
    return math.nan if is_missing(cell) else float(to_digits(cell, point))


def is_number(cell: str) -> bool:
    try:
        to_digits(cell, ".")
    except ValueError:
        return False
    return True


def choose_point(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of a table, if its numbers with commas agree on one."""
    points = {find_point(cell) for cell in cells if "," in cell and is_number(cell)} - {None}
    return points.pop() if len(points) == 1 else None


def type_column(cells: Sequence[str]) -> list[object]:
    """Return a column as numbers, if all its cells are empty or spelled as a program spells numbers."""
    if not all(_AS_WRITTEN.fullmatch(cell) for cell in cells if cell):
        return list(cells)
    return [cell and (int(cell) if cell.lstrip("-").isdigit() else float(cell)) for cell in cells]

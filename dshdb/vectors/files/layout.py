"""What the readers of vector files yield, and which columns of a table hold the ids, the vectors and the fields."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dshdb.base import spreadsheet
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.storage.ids import Id
from dshdb.vectors.inputs import SparseTable

ID_NAMES = ("id", "ids", "query_id", "_id")


def find_id_name(names: list[str]) -> str | None:
    return next((name for known in ID_NAMES for name in names if name.lower() == known), None)


class Chunk(NamedTuple):
    """Some rows of a file, from its row `first` on. `ids` is None if the file has none."""

    first: int
    size: int
    ids: list[Id] | None
    vectors: Array | SparseTable
    metadata: list[Metadata] | None = None
    columns: list[str] | None = None  # their names, if a header gives them


class Expected(NamedTuple):
    """What the database needs of a file, and how to read it."""

    length: int
    alphabet: int
    array: str | None = None
    encoding: str | None = None
    columns: list[str] | None = None
    packed: bool = False  # `length` then counts bytes
    floats: bool = False  # there is then no alphabet


TRUTHS = {"true": 1, "false": 0}
LIST = re.compile(
    r"[\[{(]([-+0-9.,eE\s]*[0-9][-+0-9.,eE\s]*)[\]})]"
)  # as Python, numpy, DuckDB and PostgreSQL print one
_ID_HEADERS = {*ID_NAMES, "name", "key", "index", ""}
_NUMBERED = re.compile(r"(\D*)([0-9]{1,9})")


class Layout(NamedTuple):
    width: int
    places: list[int]  # of the vector's values, or of the one cell that lists them all
    id: int | None
    fields: dict[str, int]
    is_listed: bool = False
    is_id_assumed: bool = False  # no header says that this column holds ids
    columns: list[str] | None = None  # the names of `places`


def is_value(cell: str) -> bool:
    return cell.lower() in TRUTHS or spreadsheet.is_number(cell)


def is_name(cell: str) -> bool:
    return not (is_value(cell) or spreadsheet.is_missing(cell) or cell.lower() in ("inf", "?", "."))


def is_fraction(cell: str) -> bool:
    return not cell.isalnum() and spreadsheet.is_number(cell) and not spreadsheet.parse(cell, ",").is_integer()


def split_list(cell: str) -> list[str] | None:
    return match[1].replace(",", " ").split() if (match := LIST.fullmatch(cell)) else None


def is_header(place: str, cells: list[str], below: Sequence[list[str]], wanted: Expected) -> bool:
    length = wanted.length
    if below and any(map(LIST.fullmatch, below[0])):
        return not any(map(LIST.fullmatch, cells))
    last = cells[-length:]
    if sum(map(is_name, last)) > len(last) / 2 and not any(map(LIST.fullmatch, cells)):
        return True
    counts = [[str(number) for number in range(first, first + length)] for first in (0, 1)]  # as pandas and R name them
    has_id = len(cells) > length
    if has_id and cells[:length] in counts and all(map(is_name, cells[length:])):
        return True
    if last not in counts:
        return False
    if has_id and cells[0].lower() in _ID_HEADERS:
        return True
    if (wanted.packed or wanted.floats) and length > 3:  # no such vector counts up like that
        return True
    could_be_vector = wanted.floats or int(last[-1]) < wanted.alphabet
    if could_be_vector and length > 1 and not has_id:
        raise InputError(f"{place}: this could be a header or a vector; add a header of names")
    return not could_be_vector


def match_names(place: str, names: Sequence[str], known: Sequence[str]) -> list[int]:
    """Return the place of each column that the database knows by name, in any case."""
    folded = [name.casefold() for name in names]
    places = []
    for name in known:
        if names.count(name) == 1:
            places.append(names.index(name))
        elif folded.count(name.casefold()) == 1:
            places.append(folded.index(name.casefold()))
        else:
            raise InputError(
                f"{place}: the database has the column {name!r}, and this table does not have it once; name the "
                f"columns {', '.join(known[:5])}{', ...' * (len(known) > 5)}, or give them in that order without names"
            )
    return places


def _find_series(names: Sequence[str], length: int) -> list[int] | None:
    """Return the places of columns such as e0, e1 and e2, if there are just as many as a vector has values."""
    by_stem = defaultdict(list)
    for at, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name):
            by_stem[match[1]].append(at)
    series = [places for places in by_stem.values() if len(places) == length]
    return series[0] if len(series) == 1 and length > 1 else None


def _find_list(place: str, names: Sequence[str], first: list[str], wanted: Expected) -> int | None:
    lists = {at: values for at, cell in enumerate(first) if (values := split_list(cell))}
    if wanted.array is not None and wanted.array in names:
        return names.index(wanted.array)
    fitting = [at for at, values in lists.items() if len(values) == wanted.length]
    if len(fitting) > 1:
        raise InputError(f"{place}: several columns hold vectors; choose one by its name, with --array")
    is_wide = sum(map(is_value, first)) >= wanted.length
    return next(iter(fitting or (() if is_wide else lists)), None)


def _find_values(
    place: str, names: list[str], id: int | None, below: Sequence[list[str]], wanted: Expected
) -> list[int]:
    others = [at for at in range(len(names)) if at != id]
    known, length = wanted.columns, wanted.length
    if known and len(set(known)) == len(known) and any(is_name(names[at]) for at in others[-length:]):
        return match_names(place, names, known)
    if len(others) == length:
        return others
    if len(others) < length:
        raise InputError(
            f"{place}: besides the id there are {len(others)} columns, and the database has the length {length}"
        )
    if series := _find_series(names, length):
        return series
    numeric = [at for at in others if not below or any(at < len(row) and is_value(row[at]) for row in below)]
    if len(numeric) == length:
        return numeric
    if id is None and len(others) == length + 1:
        return others[1:]
    raise InputError(
        f"{place}: there are {len(others)} columns besides the id, and the database has the length {length}; remove "
        "the extra columns, or name those of the vector x0, x1 and so on"
    )


def of_header(place: str, names: list[str], below: Sequence[list[str]], wanted: Expected) -> Layout:
    if below and len(names) == wanted.length == len(below[0]) - 1:
        names = ["", *names]  # R leaves the column of row names out of its header
    id = next((at for at, name in enumerate(names) if name.lower() in ID_NAMES), None)
    listed = _find_list(place, names, below[0], wanted) if below else None
    places = _find_values(place, names, id, below, wanted) if listed is None else [listed]
    others = sorted(set(range(len(names))) - {id, *places})
    is_assumed = False
    if id is None and others:
        id = next((at for at in others if names[at].lower() in _ID_HEADERS), None)
        is_only_other = len(others) == 1 and listed is None
        has_text = all(others[0] < len(row) and is_name(row[others[0]]) for row in below)
        if id is None and is_only_other and (others == [0] or (has_text and wanted.columns)):
            id, is_assumed = others[0], True
    fields = {names[at]: at for at in others if at != id and names[at]}
    if len(fields) < sum(at != id and bool(names[at]) for at in others):
        raise InputError(f"{place}: two columns have the same name")
    columns = [names[at] for at in places]
    has_names = listed is None and not any(map(is_value, columns))
    return Layout(len(names), places, id, fields, listed is not None, is_assumed, columns if has_names else None)


def without_header(place: str, first: list[str], wanted: Expected) -> Layout:
    if (listed := _find_list(place, [], first, wanted)) is not None:
        if len(first) > 2:
            raise InputError(f"{place}: a header is needed, to name the columns beside the vector")
        return Layout(len(first), [listed], 1 - listed if first[1:] else None, {}, is_listed=True, is_id_assumed=True)
    if len(first) != wanted.length + 1:
        return Layout(wanted.length, list(range(wanted.length)), None, {})
    id = wanted.length if is_name(first[-1]) and is_value(first[0]) else 0
    return Layout(len(first), [at for at in range(len(first)) if at != id], id, {}, is_id_assumed=True)

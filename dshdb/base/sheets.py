"""Tables, such as those of hits, as TSV, CSV or JSON Lines."""

import contextlib
import csv
import json
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

from dshdb.base.errors import InputError

Line = dict[str, Any]  # one row of a table: its cells by column name

FORMATS = {".tsv": "tsv", ".txt": "tsv", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_ROWS_AT_A_TIME = 256
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# A spreadsheet may split a line at other separators than ours. There, a sign alone is usually part of a name.
_AFTER_A_SEPARATOR = re.compile(r"""([;,])(?=[ "]*+(?:[=@]|[-+][\w .+*-]{1,99}[(|!]))""")
_NUMBER = re.compile(r"[-+][0-9]+(\.[0-9]+)?")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]+")


def format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in .tsv, .csv or .jsonl")
    return FORMATS[path.suffix.lower()]


def as_json(value: object, indent: int | None = None) -> str:
    """Serialise as strict JSON: NaN and infinities become null, and bytes become hexadecimal."""
    with contextlib.suppress(TypeError, ValueError):
        return json.dumps(value, ensure_ascii=False, indent=indent, allow_nan=False)
    loose = json.dumps(value, default=lambda item: item.hex() if isinstance(item, bytes) else item.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), ensure_ascii=False, indent=indent)


def on_one_line(text: str) -> str:
    return _CONTROLS.sub(" ", text)


def _guard_text(value: str) -> str:
    text = value if value.isprintable() else on_one_line(value)
    if "," in text or ";" in text:
        text = _AFTER_A_SEPARATOR.sub(r"\1'", text)
    if text[:1].isalnum():
        return text
    return "'" + text if (_FORMULA.match(value) or _FORMULA.match(text)) and not _NUMBER.fullmatch(value) else text


def guard(value: object) -> object:
    """Format a cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, dict | list | bytes):
        value = as_json(value)
    return _guard_text(value) if isinstance(value, str) else value


def _guard_column(cells: Sequence[Any]) -> Iterable[object]:
    kinds = set(map(type, cells))
    if kinds <= {int, float, bool, type(None)}:
        return cells
    if not kinds <= {str, type(None)}:
        return map(guard, cells)
    guarded = {text: text and _guard_text(text) for text in set(cells)}
    return map(guarded.__getitem__, cells)


def write(file: IO[str], kind: str, columns: Sequence[str], rows: Iterable[Line]) -> None:
    """Write a table. JSON Lines gets every key of each row; TSV and CSV get only `columns`."""
    if kind == "jsonl":
        file.writelines(as_json(row) + "\n" for row in rows)
        return
    writer = csv.writer(file, delimiter="\t" if kind == "tsv" else ",", lineterminator="\n")
    writer.writerow(map(guard, columns))
    cells = (list(map(row.get, columns)) for row in rows)
    while some := list(islice(cells, _ROWS_AT_A_TIME)):
        writer.writerows(zip(*map(_guard_column, zip(*some, strict=True)), strict=True))

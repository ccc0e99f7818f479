"""Tables, such as those of hits, as TSV, CSV or JSON Lines."""

import csv
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from dshdb.base.errors import InputError

Line = dict[str, Any]  # one row of a table: its cells by column name

FORMATS = {".tsv": "tsv", ".txt": "tsv", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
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
    loose = json.dumps(value, default=lambda item: item.hex() if isinstance(item, bytes) else item.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), ensure_ascii=False, indent=indent)


def on_one_line(text: str) -> str:
    return _CONTROLS.sub(" ", text)


def guard(value: object) -> object:
    """Format a cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, dict | list | bytes):
        value = as_json(value)
    if not isinstance(value, str):
        return value
    text = _AFTER_A_SEPARATOR.sub(r"\1'", on_one_line(value))
    return "'" + text if (_FORMULA.match(value) or _FORMULA.match(text)) and not _NUMBER.fullmatch(value) else text


def write(file: IO[str], kind: str, columns: Sequence[str], rows: Iterable[Line]) -> None:
    """Write a table. JSON Lines gets every key of each row; TSV and CSV get only `columns`."""
    if kind == "jsonl":
        file.writelines(as_json(row) + "\n" for row in rows)
        return
    writer = csv.writer(file, delimiter="\t" if kind == "tsv" else ",", lineterminator="\n")
    writer.writerow(map(guard, columns))
    writer.writerows([guard(row.get(column)) for column in columns] for row in rows)

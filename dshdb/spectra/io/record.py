"""What the parsers of all formats hand over."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

from dshdb.base import limits, textfile
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.spectra.metadata.implied import split_sequence
from dshdb.spectra.metadata.normalize import Item

Peaks = tuple[ArrayLike, ArrayLike]  # m/z and intensities
STARTS_A_PEAK = frozenset("0123456789.+-([{")
MINUTES = 60.0
_LONGEST_HEAD = 50_000  # characters
_MOST_FORMS = 50  # each takes a millisecond to compile


class ReadOptions(NamedTuple):
    level: int | None = 2
    skip_damaged: bool = False
    isolation_target: bool = False
    time_unit: float | None = None  # in seconds
    encoding: str | None = None
    is_ei: bool = False
    ion_mode: str | None = None  # of spectra that state none


class File(NamedTuple):
    """What a parser is given."""

    name: Path  # for messages
    path: Path  # where the bytes are, which differs for a member of an archive
    blocks: Iterator[str]  # its text, unless it is binary
    choices: ReadOptions

    def lines(self) -> Iterator[str]:
        return textfile.read_lines(self.name, self.blocks)


class Damage(InputError):
    """A parse error in one record, with its line if that is known."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class Record:
    """One spectrum, not yet interpreted. A parse error is kept in `damage`, so that the parser can go on."""

    line: int | None
    peaks_from: Callable[["Record"], Peaks]
    items: list[Item] = field(default_factory=list)
    peak_lines: list[str] = field(default_factory=list)
    peak_line_numbers: list[int] = field(default_factory=list)
    declared: int | None = None  # the number of peaks that it says it has
    time_unit: float = 1.0  # the seconds in a retention time that names no unit
    unit_in_doubt: bool = False  # matchms writes this format, with times in whatever unit it was given
    damage: Damage | None = None
    skip: str | None = None  # why it is left out
    size: int = 0
    first_items: list[Item] | None = None  # those that release 1 gave, if they differ. Ids are hashes of them.
    typed: Metadata | None = None  # fields that are not text
    checked: tuple[Array, Array] | None = None  # peaks that are already parsed and validated
    warning: str | None = None  # about the whole file, and given once

    def fail(self, message: str, line: int | None) -> None:
        self.damage = self.damage or Damage(message, line)

    def require_peaks(self, line: int) -> None:
        """For a file's last record, in a format that marks no end."""
        if not self.peak_lines and self.declared is None:
            self.fail("the record is cut off before its peaks", line)

    def grow(self, text: str, line: int) -> None:
        """Count a line towards the limit on a record's size. Exceeding it ends the reading of the whole file."""
        self.size += len(text) + 16  # about what Python needs to hold a line
        if self.size > limits.RECORD_CHARACTERS:
            raise Damage(f"the record is longer than the limit of {limits.RECORD_CHARACTERS:,} characters", line)

    def add_item(self, key: str, value: str, line: int) -> None:
        if len(self.items) >= limits.RECORD_FIELDS:
            raise Damage(f"the record has more fields than the limit of {limits.RECORD_FIELDS:,}", line)
        self.items.append((key, value))

    def continue_value(self, text: str) -> None:
        """Add a line to the last value. One that is too long to store grows no further, and is refused later."""
        key, value = self.items[-1]
        if len(value) <= limits.METADATA_BYTES:
            self.items[-1] = key, f"{value} {text}"

    def mend(self, items: list[Item] | None) -> None:
        """Replace the items that release 1 gave with better ones."""
        if items is not None and items != self.items:
            self.first_items, self.items = self.first_items or self.items, items

    def add_peak_line(self, text: str, line: int) -> None:
        self.peak_lines.append(text)
        self.peak_line_numbers.append(line)

    def declare(self, text: str, line: int) -> None:
        if re.fullmatch(r"[0-9]{1,12}", text.strip()):
            self.declared = int(text)
        elif text.strip():
            self.fail(f"{shown(text.strip())} is no number of peaks", line)


class PlainRecords(NamedTuple):
    """Short records with nothing but items and valid peaks. They are kept as few objects, to spare the collector."""

    lines: list[int]
    keys: list[tuple[str, ...]]
    texts: list[tuple[str, ...]]
    mz: list[Array]
    intensity: list[Array]
    time_unit: float

    @staticmethod
    def new(time_unit: float = 1.0) -> "PlainRecords":
        return PlainRecords([], [], [], [], [], time_unit)

    def append(self, line: int, keys: tuple[str, ...], texts: tuple[str, ...], mz: Array, intensity: Array) -> None:
        self.lines.append(line)
        self.keys.append(keys)
        self.texts.append(texts)
        self.mz.append(mz)
        self.intensity.append(intensity)


class HeadForm(NamedTuple):
    """Patterns for what stands above the peaks of a plain record."""

    frame: str  # around the items
    key: str
    separator: str


class Heads:
    """Reads the items of plain records. Each set of keys gets a pattern, and the last one is tried first."""

    def __init__(self, form: HeadForm) -> None:
        self._frame, self._value = form.frame, rf"{form.separator}(?!\t)(.*+)\n"
        self._any_head = re.compile(form.frame.format(rf"(?>(?:{form.key}{self._value})*)"))
        self._item = re.compile(rf"^([^{form.separator}\n]*+){self._value}", re.MULTILINE)
        self._patterns: dict[tuple[str, ...], re.Pattern[str]] = {}
        self._keys: tuple[str, ...] = ()
        self._pattern = re.compile(form.frame.format(""))

    def read(self, piece: str) -> tuple[tuple[str, ...], tuple[str, ...], int] | None:
        """Return the keys, their values, and where the peaks start."""
        if head := self._pattern.match(piece, 0, _LONGEST_HEAD):
            return (self._keys, head.groups(), head.end()) if head.end() < _LONGEST_HEAD else None
        if not (head := self._any_head.match(piece)) or head.end() >= _LONGEST_HEAD:
            return None
        parts = self._item.split(head[0])
        keys = tuple(parts[1::3])
        if keys not in self._patterns and len(self._patterns) < _MOST_FORMS and len(keys) < 100:
            self._patterns[keys] = re.compile(self._frame.format("".join(re.escape(key) + self._value for key in keys)))
        if keys in self._patterns:
            self._keys, self._pattern = keys, self._patterns[keys]
        return keys, tuple(parts[2::3]), head.end()


Records = Record | PlainRecords


def is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] == '"' and '"' not in text[1:-1].replace('""', "")


def unquote(text: str) -> str:
    """Remove the quotes that a spreadsheet puts around a line."""
    return text[1:-1].replace('""', '"').strip() if is_quoted(text) else text


def without_quotes(items: list[Item]) -> list[Item] | None:
    """Remove a spreadsheet's quotes from around lines or values. Return None if no item has any."""
    mended = []
    for key, value in items:
        if key.startswith('"') and is_quoted(f'"{value.strip()}'):
            mended.append((key[1:], unquote(f'"{value.strip()}')))
        elif value.startswith('\t"'):  # the value had a cell of its own
            mended.append((key, unquote(value.strip())))
        else:
            mended.append((key, value))
    return None if mended == items else mended


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _to_items(values: Mapping[str, object]) -> dict[str, str]:
    found = {key: str(value).strip() for key, value in values.items() if not isinstance(value, bytes | None)}
    found = {key: text for key, text in found.items() if text and (text != "NA" or key == "sequence")}
    if modified := found.get("modified_sequence", found.get("sequence", "")).strip("_"):
        sequence, modifications = split_sequence(modified)
        found["modified_sequence"] = modified
        found.setdefault("sequence", sequence)
        found.setdefault("modifications", modifications)
        found.setdefault("name", f"{modified}/{found['charge']}" if "charge" in found else modified)
        found.setdefault("title", found["name"])
    return found


def to_record(
    values: Mapping[str, object],
    peaks_from: Callable[[Record], Peaks],
    decoy: bool | None = None,
    line: int | None = None,
    more: Mapping[str, object] | None = None,
) -> Record:
    """Make an entry from its values under our names. A peptide is named by its modified sequence and its charge.

    `values` are those that release 2 read, and give the id. `more` adds to them, or corrects them.
    """
    first = _to_items(values)
    record = Record(line, peaks_from, list(first.items()), typed=None if decoy is None else {"decoy": decoy})
    if more:
        better = _to_items({**values, **more}) | {"title": first.get("title", "")}
        record.mend(list(better.items()))
    return record

"""What the parsers of all formats hand over."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from dshdb.base import limits
from dshdb.base.errors import InputError

Peaks = tuple[Any, Any]  # m/z and intensities
STARTS_A_PEAK = frozenset("0123456789.+-([{")


class Damage(InputError):
    """Something wrong within one record, at a line if that is known."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


@dataclass(slots=True)
class Record:
    """One spectrum, not yet interpreted. A fault that a parser meets is kept in `damage`, so that the parser can go
    on to the next record."""

    line: int | None
    peaks_from: Callable[["Record"], Peaks]
    items: list[tuple[str, str]] = field(default_factory=list)
    peak_lines: list[str] = field(default_factory=list)
    peak_line_numbers: list[int] = field(default_factory=list)
    declared: int | None = None  # the number of peaks that it says it has
    time_unit: float = 1.0
    damage: Damage | None = None
    skip: str | None = None  # why it is left out
    size: int = 0

    def fail(self, message: str, line: int | None) -> None:
        self.damage = self.damage or Damage(message, line)

    def grow(self, text: str, line: int) -> None:
        """Count a line towards the limit on a record's size, which ends the reading of the whole file."""
        self.size += len(text) + 16  # about what Python needs to hold a line
        if self.size > limits.RECORD_CHARACTERS:
            raise Damage(f"the record is longer than the limit of {limits.RECORD_CHARACTERS:,} characters", line)

    def add_peak_line(self, text: str, line: int) -> None:
        self.peak_lines.append(text)
        self.peak_line_numbers.append(line)

    def declare(self, text: str, line: int) -> None:
        if re.fullmatch(r"[0-9]{1,12}", text.strip()):
            self.declared = int(text)
        elif text.strip():
            self.fail(f"{shown(text.strip())} is no number of peaks", line)


Parser = Callable[[Iterator[str]], Iterator[Record]]


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")

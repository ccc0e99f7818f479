"""Mascot generic format."""

import re
from collections.abc import Iterable, Iterator
from itertools import repeat

from dshdb.base import limits, textfile
from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import (
    File,
    HeadForm,
    Heads,
    PlainRecords,
    Record,
    Records,
    is_quoted,
    shown,
    unquote,
    without_quotes,
)
from dshdb.spectra.metadata import aliases, values
from dshdb.spectra.metadata.normalize import Item

_COMMENT = "#;!/"


# Mascot's parameters for a whole file. They can come again further down, where files were joined.
_GLOBAL = re.compile("charge|com|i?tolu?|mass|(it_)?mods|cle|username|useremail|instrument|search")
_END = "END IONS\n"
_FORM = HeadForm(r"\n*+BEGIN IONS\n{}(?=[0-9]|\Z)", r"[A-Za-z_][^\n=]*+", "=")


def _close(record: Record, defaults: list[Item]) -> Record:
    """Finish a record, adding the file's global parameters that it does not set itself."""
    if defaults:
        own = {aliases.resolve(key).best for key, _ in record.items}
        if any(key.strip().lower() == "pepmass" and values.find_charge(value.split()) for key, value in record.items):
            own.add("charge")
        record.items += [(key, value) for key, value in defaults if aliases.resolve(key).best not in own]
    record.unit_in_doubt = True
    return record


def _add_line(record: Record, line: str, number: int) -> None:
    record.grow(line, number)
    if is_quoted(line) and line[1].isdigit():
        line = unquote(line)
    key, equals, value = line.partition("=")
    is_field = equals and len(key.split()) == 1  # a key may start with a digit
    if (line[0].isdigit() or line[0] in ".+-") and not is_field:
        record.add_peak_line(line, number)
    elif not equals:
        record.fail(f"{shown(line)} is neither a field nor a peak", number)
    else:
        opens = key.strip().lower() in ("title", "pepmass")
        if record.peak_lines and opens and any(key == seen for seen, _ in record.items):
            record.fail(f"a second {key} follows the peaks: END IONS is missing", number)
        record.add_item(key, value, number)


class _Parser:
    """A parser that takes plain records whole, with their peaks in bulk, and anything else line by line."""

    def __init__(self) -> None:
        self._header = Record(1, peaks.in_columns)  # the parameters since the last record
        self._defaults: list[Item] = []
        self._record: Record | None = None
        self._started = False
        self._heads = Heads(_FORM)
        self.lines = 0  # read so far

    def take(self, text: str) -> Iterator[Records]:
        """Yield the records that end in `text`, which must consist of whole lines."""
        *pieces, rest = text.split(_END)
        heads = list(map(self._heads.read, pieces))
        is_whole = all(map(str.endswith, pieces, repeat("\n"))) and len(text) < limits.RECORD_CHARACTERS // 8
        bulk = is_whole and peaks.in_bulk(
            [one[head[2] :] if head else "" for one, head in zip(pieces, heads, strict=True)]
        )
        if not bulk:
            yield from self._line_by_line(text.split("\n")[:-1])
            return
        plain = PlainRecords.new()
        for piece, head, mz, intensity in zip(pieces, heads, *bulk, strict=True):
            if head is None or self._record or self._header.items:
                yield plain
                plain = PlainRecords.new()
                yield from self._line_by_line((piece + _END).split("\n")[:-1])
                continue
            line, (keys, texts, _) = self.lines + piece.index("B") + 1, head
            self.lines, self._started = line + len(keys) + len(mz) + 1, True
            if self._defaults:
                items = _close(
                    Record(line, peaks.in_columns, list(zip(keys, texts, strict=True))), self._defaults
                ).items
                keys, texts = zip(*items, strict=True)
            plain.append(line, keys, texts, mz, intensity)
        yield plain
        yield from self._line_by_line(rest.split("\n")[:-1])

    def _line_by_line(self, lines: Iterable[str]) -> Iterator[Record]:
        for line in lines:
            self.lines += 1
            line = line.strip()
            if not line or line[0] in _COMMENT:
                continue
            marker = " ".join(line.upper().split()) if line[-1] in "sS" else ""
            if marker == "BEGIN IONS":
                yield from self.finish("END IONS is missing")
                self._defaults = self._header.items or self._defaults
                self._header.items = []
                self._record = Record(self.lines, peaks.in_columns)
                self._started = True
            elif self._record is None:
                self._between_records(line, marker)
            elif marker == "END IONS":
                record = _close(self._record, self._defaults)
                record.mend(without_quotes(record.items))
                self._record = None
                yield record
            else:
                _add_line(self._record, line, self.lines)

    def _between_records(self, line: str, marker: str) -> None:
        key, equals, value = line.partition("=")
        own = aliases.resolve(key).own
        if equals and (_GLOBAL.fullmatch(own) or not (self._started or own in aliases.ACCESSIONS + aliases.TITLES)):
            self._header.grow(line, self.lines)
            self._header.add_item(key.strip(), value, self.lines)
        elif self._started or equals or marker == "END IONS" or line[0].isdigit():  # and not a title above them
            self._record = Record(self.lines, peaks.in_columns)
            self._record.fail(f"{shown(line)} stands outside a record: BEGIN IONS is missing", self.lines)
            self._header.items = []

    def finish(self, problem: str) -> Iterator[Record]:
        """Yield the record that is still open, if there is one, marked as damaged."""
        if self._record is not None:
            self._record.fail(problem, self.lines)
            yield self._record


def parse(file: File) -> Iterator[Records]:
    parser = _Parser()
    held = ""  # the start of a record, which goes with the next block
    for lines in textfile.whole_lines(file.name, file.blocks):
        end = lines.rfind("\n" + _END) + 1
        end = end + len(_END) if end else len(lines)
        yield from parser.take(held + lines[:end])
        held = lines[end:]
    yield from parser.take(held)
    yield from parser.finish("the record is cut off: END IONS is missing")

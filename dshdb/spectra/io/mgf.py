"""Mascot generic format."""

import re
from collections.abc import Iterable, Iterator

from dshdb.base import limits, textfile
from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import File, Record, is_quoted, shown, unquote, without_quotes
from dshdb.spectra.metadata import aliases, values
from dshdb.spectra.metadata.normalize import Item

_COMMENT = "#;!/"


# Mascot's parameters for a whole file. They can come again further down, where files were joined.
_GLOBAL = re.compile("charge|com|i?tolu?|mass|(it_)?mods|cle|username|useremail|instrument|search")
_END = "END IONS\n"
_PLAIN_HEAD = re.compile(r"\n*+BEGIN IONS\n((?:[A-Za-z_][^\n=]*+=(?!\t).*+\n)*+)(?=[0-9]|\Z)")
_ITEM = re.compile(r"([^=]*+)=(.*+)\n")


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
        self.lines = 0  # read so far

    def take(self, text: str) -> Iterator[Record]:
        """Yield the records that end in `text`, which must consist of whole lines."""
        *pieces, rest = text.split(_END)
        heads = [_PLAIN_HEAD.match(piece) if piece.endswith("\n") else None for piece in pieces]
        bulk = peaks.in_bulk([head.string[head.end() :] for head in heads if head])
        if bulk is None or not all(
            piece.endswith("\n") and len(piece) < limits.RECORD_CHARACTERS // 8 for piece in pieces
        ):
            yield from self._line_by_line(text.split("\n")[:-1])
            return
        found = iter(bulk)
        for piece, head in zip(pieces, heads, strict=True):
            checked = next(found) if head else None
            if head is None or self._record is not None or self._header.items:
                yield from self._line_by_line((piece + _END).split("\n")[:-1])
                continue
            first_line = self.lines + piece.count("\n", 0, head.start(1))
            record = Record(first_line, peaks.in_columns, _ITEM.findall(head[1]), checked=checked)
            self.lines += piece.count("\n") + 1
            self._started = True
            yield _close(record, self._defaults)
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


def parse(file: File) -> Iterator[Record]:
    parser = _Parser()
    for text in textfile.whole_lines(file.name, file.blocks):
        yield from parser.take(text)
    yield from parser.finish("the record is cut off: END IONS is missing")

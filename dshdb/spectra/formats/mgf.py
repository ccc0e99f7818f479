"""Mascot generic format."""

from collections.abc import Iterator

from dshdb.spectra import fields
from dshdb.spectra.formats import peaks
from dshdb.spectra.formats.records import Record, shown

_COMMENT = "#;!/"


def _close(record: Record, defaults: list[tuple[str, str]]) -> Record:
    """Parameters above the first record hold for each that does not set them itself."""
    if defaults:
        own = {name or key for key, name in (fields.names_of(key) for key, _ in record.items)}
        if any(key.strip().lower() == "pepmass" and len(value.split()) > 2 for key, value in record.items):
            own.add("charge")
        record.items += [item for item in defaults if (fields.names_of(item[0])[1] or item[0].lower()) not in own]
    return record


def parse(lines: Iterator[str]) -> Iterator[Record]:
    header: Record | None = Record(1, peaks.in_columns)
    defaults: list[tuple[str, str]] = []
    record, number = None, 0
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if not line or line[0] in _COMMENT:
            continue
        if record is not None and (line[0].isdigit() or line[0] in ".+-"):
            record.grow(line, number)
            key, equals, value = line.partition("=")
            if equals and len(key.split()) == 1:  # a key may start with a digit
                record.items.append((key, value))
            else:
                record.add_peak_line(line, number)
            continue
        key, equals, value = line.partition("=")
        marker = "" if equals else " ".join(line.upper().split())
        if marker == "BEGIN IONS":
            if record is not None:
                record.fail("END IONS is missing", number)
                yield record
            header, record = None, Record(number, peaks.in_columns)
        elif marker == "END IONS" and record is not None:
            yield _close(record, defaults)
            record = None
        elif equals and header is not None:
            header.grow(line, number)
            if fields.names_of(key)[0] not in fields.ACCESSIONS + fields.TITLES:
                defaults.append((key.strip(), value))
            else:
                header, record = None, Record(number, peaks.in_columns)
                record.fail(f"{shown(line)} stands outside a record: BEGIN IONS is missing", number)
        elif record is None:
            if header is not None and not line[0].isdigit():  # a title above the records
                continue
            header, record = None, Record(number, peaks.in_columns)
            record.fail(f"{shown(line)} stands outside a record: BEGIN IONS is missing", number)
        elif equals:
            record.grow(line, number)
            record.items.append((key, value))
        else:
            record.fail(f"{shown(line)} is neither a field nor a peak", number)
    if record is not None:
        record.fail("the record is cut off: END IONS is missing", number)
        yield record

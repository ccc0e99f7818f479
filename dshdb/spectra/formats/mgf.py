"""Mascot generic format."""

from collections.abc import Iterator

from dshdb.spectra import fields
from dshdb.spectra.formats import peaks
from dshdb.spectra.formats.records import Record, shown

_COMMENT = "#;!/"


# Mascot's parameters for a whole file. They can come again further down, where files were joined.
_GLOBAL = frozenset(
    {
        "charge",
        "com",
        "itol",
        "itolu",
        "tol",
        "tolu",
        "mass",
        "mods",
        "it_mods",
        "cle",
        "username",
        "useremail",
        "instrument",
        "search",
    }
)


def _close(record: Record, defaults: list[tuple[str, str]]) -> Record:
    """Parameters above the records hold for each that does not set them itself."""
    if defaults:
        own = {name or key for key, name in (fields.names_of(key) for key, _ in record.items)}
        if any(key.strip().lower() == "pepmass" and fields.charge_in(value.split()) for key, value in record.items):
            own.add("charge")
        record.items += [item for item in defaults if (fields.names_of(item[0])[1] or item[0].lower()) not in own]
    return record


def _add_line(record: Record, line: str, number: int) -> None:
    record.grow(line, number)
    key, equals, value = line.partition("=")
    if (line[0].isdigit() or line[0] in ".+-") and not (
        equals and len(key.split()) == 1
    ):  # a key may start with a digit
        record.add_peak_line(line, number)
    elif not equals:
        record.fail(f"{shown(line)} is neither a field nor a peak", number)
    else:
        if (
            record.peak_lines
            and key.strip().lower() in ("title", "pepmass")
            and any(key == seen for seen, _ in record.items)
        ):
            record.fail(f"a second {key} follows the peaks: END IONS is missing", number)
        record.items.append((key, value))


def parse(lines: Iterator[str]) -> Iterator[Record]:
    header = Record(1, peaks.in_columns)  # the parameters since the last record
    defaults: list[tuple[str, str]] = []
    record = None
    started = False
    number = 0
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if not line or line[0] in _COMMENT:
            continue
        marker = " ".join(line.upper().split()) if line[-1] in "sS" else ""
        if marker == "BEGIN IONS":
            if record is not None:
                record.fail("END IONS is missing", number)
                yield record
            defaults = header.items or defaults
            header.items = []
            record = Record(number, peaks.in_columns)
            started = True
        elif record is not None and marker == "END IONS":
            yield _close(record, defaults)
            record = None
        elif record is not None:
            _add_line(record, line, number)
        else:
            key, equals, value = line.partition("=")
            own = fields.names_of(key)[0]
            if equals and (own in _GLOBAL or not (started or own in fields.ACCESSIONS + fields.TITLES)):
                header.grow(line, number)
                header.items.append((key.strip(), value))
            elif started or equals or marker == "END IONS" or line[0].isdigit():  # and not a title above the records
                record = Record(number, peaks.in_columns)
                header.items = []
                record.fail(f"{shown(line)} stands outside a record: BEGIN IONS is missing", number)
    if record is not None:
        record.fail("the record is cut off: END IONS is missing", number)
        yield record

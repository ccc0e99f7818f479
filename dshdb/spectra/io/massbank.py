"""MassBank records, one or several to a file."""

from collections.abc import Iterator

from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import MINUTES, File, Record, shown, unquote
from dshdb.spectra.metadata.normalize import Item

# In these, the first word of the value names the field.
_WITH_SUBTAGS = frozenset(
    {
        "CH$LINK",
        "SP$LINK",
        "AC$MASS_SPECTROMETRY",
        "AC$CHROMATOGRAPHY",
        "AC$ION_MOBILITY",
        "MS$FOCUSED_ION",
        "MS$DATA_PROCESSING",
    }
)
DEPRECATED = "deprecated"
_RENAMED = {"CH$IUPAC": "inchi"}


def parse_item(tag: str, value: str) -> Item:
    if tag in _WITH_SUBTAGS:
        subtag, rest = [*value.split(None, 1), "", ""][:2]
        return subtag or tag, rest
    return _RENAMED.get(tag, tag.rpartition("$")[2]), value


def _add_field(record: Record, tag: str, value: str, line: int) -> None:
    if tag == "DEPRECATED":
        record.skip = DEPRECATED
    elif tag == "PK$NUM_PEAK":
        record.declare("" if value.upper() == "N/A" else value, line)
    elif tag != "PK$PEAK":
        record.add_item(*parse_item(tag, value), line)


def parse(file: File) -> Iterator[Record]:
    record = None
    tag = ""
    number = 0
    for number, line in enumerate(file.lines(), 1):
        text = line.strip()
        if text[:1] == '"' and (line[0] == '"' or tag == "PK$PEAK"):
            line = line.strip()[1:] or " "
            text = unquote(text)
        if not text or text[0] == "#":
            continue
        if text == "//":
            if record is not None:
                yield record
            record = None
            tag = ""
            continue
        if text[:10].upper() == "ACCESSION:" and record is not None:
            record.fail("the closing // is missing", number)
            yield record
            record = None
        record = record or Record(number, peaks.in_columns, time_unit=MINUTES)
        record.grow(text, number)
        key, colon, value = text.partition(":")
        if tag == "PK$PEAK" and (line[0].isspace() or text[0].isdigit()):
            if text.upper() != "N/A":
                record.add_peak_line(text, number)
        elif (
            colon
            and key[:1].isalpha()
            and len(key.split()) == 1
            and not (line[0].isspace() and tag == "PK$ANNOTATION" and "$" not in key)
        ):
            tag = key.strip().upper()
            _add_field(record, tag, value.strip(), number)
        elif tag and (line[0].isspace() or tag == "PK$ANNOTATION"):
            record.add_item(tag.rpartition("$")[2], text, number)
        else:
            record.fail(f"{shown(text)} is neither a field nor a peak", number)
    if record is not None:
        record.fail("the record is cut off: the closing // is missing", number)
        yield record

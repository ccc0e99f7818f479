"""Structure-data files with peaks, as NIST's and SCIEX's programs export them."""

import re
from collections.abc import Iterator

from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import MINUTES, File, Record

_TAG = re.compile(r">[^<]*+<([^>]++)>.*")
_PLAIN_TAG = re.compile(r"> *<")  # which is one even where the empty line before it is missing
_PEAKS = "mass spectral peaks"
_KEYS = {"id": "library_id"}  # a number within the library


def _finish(record: Record, title: str, has_peaks: bool) -> Record:
    for items in (record.items, record.first_items):
        if items is not None and not any(key == "name" for key, _ in items):
            items.insert(0, ("name", title))
    if not has_peaks:
        record.skip = "structures without a spectrum"
    return record


def _to_key(tag: str) -> str:
    return _KEYS.get(tag, tag.replace(" ", "_"))


def parse(file: File) -> Iterator[Record]:
    record = None
    title = tag = ""
    first_tag = ""  # ids are hashed from a reading that took a value such as ">95% <by NMR>" for a tag
    has_peaks = False
    number = 0
    for number, line in enumerate(file.lines(), 1):
        line = line.strip()
        if record is None:
            record = Record(number, peaks.in_any_layout, time_unit=MINUTES)
            title, tag, has_peaks = line, "", False
        record.grow(line, number)
        match = _TAG.fullmatch(line) if line[:1] == ">" else None
        if line.startswith("$$$$"):
            yield _finish(record, title, has_peaks)
            record = None
        elif match and (tag in ("", _PEAKS, "num peaks") or _PLAIN_TAG.match(line)):
            tag = first_tag = " ".join(match[1].lower().split())
            if tag == _PEAKS and has_peaks:
                record.fail("a second list of peaks follows: $$$$ is missing", number)
            has_peaks |= tag == _PEAKS
        elif not line:
            tag = tag if tag == _PEAKS else ""
        elif tag == _PEAKS:
            record.add_peak_line(line, number)
        elif tag == "num peaks":
            record.declare(line, number)
        elif tag:
            if match:
                first_tag = " ".join(match[1].lower().split())
                record.first_items = list(record.items) if record.first_items is None else record.first_items
            elif record.first_items is not None:
                record.first_items.append((_to_key(first_tag), line))
            record.add_item(_to_key(tag), line, number)
    if record is not None and (record.items or has_peaks or title):
        record.fail("the record is cut off: the closing $$$$ is missing", number)
        yield record

"""MSP in the dialects of NIST, MoNA, MS-DIAL, RIKEN and Golm, and SpectraST's sptxt.

Records are told apart by their fields, since real files have blank lines both too often and too seldom.
"""

import re
from collections.abc import Iterator

from dshdb.spectra import fields
from dshdb.spectra.formats import peaks
from dshdb.spectra.formats.records import STARTS_A_PEAK, Record, shown

_MINUTES = 60.0
_COUNT = re.compile(r"num(ber)?[ _]*(of[ _]*)?peaks")
_KEY_WITH_A_DIGIT = re.compile(r"[0-9]+[A-DF-Za-df-z_][^:]*:")
_MODIFICATION = re.compile(r"\[[^\[\]]*\]|\([^()]*\)|[-+][0-9.]+(?=[A-Z/])")
_PEPTIDE_ION = re.compile(r"[n_-]*[A-Z][A-Za-z.]+[_-]*/([0-9]{1,2})(?:_.*)?")
_CAS_AND_NIST = re.compile(r"([^;]*);\s*NIST#\s*:(.*)", re.IGNORECASE)  # NIST writes these two on one line
_ITEM = re.compile(r'"(?P<whole>[^"]*)"|(?<![^\s;])(?P<key>[^\s="]+)=(?:"(?P<quoted>[^"]*)"|(?P<bare>\S*))')


def _from_comment(text: str) -> Iterator[tuple[str, str]]:
    """All quoted `key=value` items, and of the bare ones those that we know."""
    for item in _ITEM.finditer(text):
        if item["whole"] is not None:
            key, equals, value = item["whole"].partition("=")
            if equals and key.strip():
                yield key, value
        elif item["key"].lower() == "parent":
            yield "precursor_mz", (item["quoted"] or item["bare"] or "").rstrip(";,")
        elif item["quoted"] is not None or fields.names_of(item["key"])[1] in ("charge", "smiles", "inchikey"):
            yield item["key"], item["quoted"] or (item["bare"] or "").rstrip(";,")


def _close(record: Record) -> Record:
    """Add what the comment and the name say, where no field says it."""
    found: list[tuple[str, str]] = []
    for key, value in record.items:
        own, name = fields.names_of(key)
        if own in ("comment", "comments") and "=" in value:
            found += _from_comment(value)
        elif name == "name" and (ion := _PEPTIDE_ION.fullmatch(_MODIFICATION.sub("", value.strip()))):
            found.append(("charge", ion[1]))
    if found:
        present = {
            name or own for key, value in record.items if fields.is_known(value) for own, name in [fields.names_of(key)]
        }
        for key, value in found:
            own, name = fields.names_of(key)
            if (name or own) not in present and (name != "precursor_mz" or re.fullmatch(fields.NUMBER, value)):
                present.add(name or own)
                record.items.append((key, value))
    return record


class _Splitter:
    """Collects fields into records."""

    def __init__(self) -> None:
        self.record = Record(None, peaks.in_any_layout, time_unit=_MINUTES)
        self.counted = self.counts_are_usual = False
        self.last_line = 0  # of the count or a peak
        self.gap: tuple[int, int] | None = None  # the fields before the last blank line, and the line after it

    def start(self, line: int, keep_from: int | None = None) -> Record:
        """Begin a record, which takes over the fields from `keep_from` on. Returns the finished one."""
        done = self.record
        self.record = Record(line, peaks.in_any_layout, time_unit=_MINUTES)
        if keep_from is not None:
            done.items, self.record.items = done.items[:keep_from], done.items[keep_from:]
        self.counts_are_usual = self.counted
        self.counted = False
        self.gap = None
        return _close(done)

    def _repeats(self, key: str) -> bool:
        """Whether the record has this field already, and can have it only once."""
        own, name = fields.names_of(key)
        once = own == "name" or own in fields.ACCESSIONS or name == "precursor_mz"
        return once and any(fields.names_of(other)[0] == own for other, _ in self.record.items)

    def field(self, key: str, value: str, line: int) -> Iterator[Record]:
        record = self.record
        own = fields.names_of(key)[0]
        is_count = own.startswith("num") and bool(_COUNT.fullmatch(own))
        if record.peak_lines or record.declared == 0:
            opens = own == "name" or not record.items or own == fields.names_of(record.items[0][0])[0]
            if not (opens or is_count or (self.gap and self.gap[1] > self.last_line)):
                record.grow(value, line)
                record.items.append((key, value))  # it trails the peaks
                return
            yield self.start(line)
        elif self._repeats(key) or (is_count and self.counted):
            if self.gap:
                yield self.start(self.gap[1], self.gap[0])
            elif self.counted:
                yield self.start(line)
            elif own == "name":
                record.fail("the record has two names, or the one before has no peaks and no blank line after it", line)
        elif self.counted and self.gap and self.gap[0] == len(record.items) and self.gap[1] > self.last_line:
            yield self.start(line)
        record = self.record
        record.line = record.line or line
        record.grow(value, line)
        if is_count:
            self.counted = True
            self.last_line = line
            record.declare(value, line)
        elif own == "cas#" and (both := _CAS_AND_NIST.fullmatch(value)):
            record.items += [(key, both[1]), ("NIST#", both[2])]
        else:
            record.items.append((key, value))


def parse(lines: Iterator[str]) -> Iterator[Record]:
    splitter = _Splitter()
    number = 0
    for number, line in enumerate(lines, 1):
        line = line.strip()
        record = splitter.record
        if not line:
            if record.line:
                splitter.gap = len(record.items), number + 1
        elif line[0] in STARTS_A_PEAK and (splitter.counted or not _KEY_WITH_A_DIGIT.match(line)):
            record.line = record.line or number
            splitter.last_line = number
            record.grow(line, number)
            record.add_peak_line(line, number)
        elif line[0] not in "#;" and not line.startswith("//"):
            key, colon, value = line.partition(":")
            if colon and key.strip():
                yield from splitter.field(key, value, number)
            elif record.items and not (record.peak_lines or splitter.counted):  # a value that goes on
                record.grow(line, number)
                record.items[-1] = record.items[-1][0], f"{record.items[-1][1]} {line}"
            elif record.line is not None:
                record.fail(f"{shown(line)} is neither a field nor a peak", number)
    if (last := splitter.record).line is not None:
        if splitter.counts_are_usual and not (splitter.counted or last.peak_lines):
            last.fail("the record is cut off before its peaks", number)
        yield _close(last)

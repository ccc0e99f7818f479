"""MSP in the dialects of NIST, MoNA, MS-DIAL, RIKEN and Golm, SpectraST's sptxt, and MS-FINDER's .mat.

Records are told apart by their fields, since real files have blank lines both too often and too seldom.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dshdb.base import limits, textfile
from dshdb.spectra.io import massbank, peaks
from dshdb.spectra.io.record import (
    MINUTES,
    STARTS_A_PEAK,
    Damage,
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

_FORM = HeadForm("{}(?=[0-9])", r"[A-Za-z_][^\n:$]*+", ":")
_COUNT = re.compile(r"num(ber)?[ _]*(of[ _]*)?peaks")
_KEY_WITH_A_DIGIT = re.compile(r"[0-9]++[A-DF-Za-df-z_][^:]*+:")
_MZVAULT = re.compile(r"(?:MS:[0-9]{7}\|)?(?P<key>[^=:]*+)(?:=(?P<value>.*))?")
_MZVAULT_KEYS = {"selected ion m/z": "PrecursorMZ", "scan start time": "RetentionTime"}
_TWO_NUMBERS = re.compile(rf"{values.NUMBER}\s++{values.NUMBER}\Z")
_THREE_TIMES = re.compile(r"(?<!\S)RetentionTime=[0-9.]++,[0-9.]++,([0-9.]++)(?!\S)")
_CAS_AND_NIST = re.compile(r"([^;]*);\s*NIST#\s*:(.*)", re.IGNORECASE)  # NIST writes these two on one line
_ITEM = re.compile(r'"(?P<whole>[^"]*)"|(?<![^\s;])(?P<key>[^\s="]++)=(?:"(?P<quoted>[^"]*)"|(?P<bare>\S*))')


def _from_comment(text: str) -> Iterator[tuple[str, str]]:
    """Yield a comment's quoted `key=value` items, and those of the unquoted ones that we know."""
    for item in _ITEM.finditer(text):
        if item["whole"] is not None:
            key, equals, value = item["whole"].partition("=")
            if equals and key.strip():
                yield key, value
        elif item["key"].lower() == "parent":
            yield "precursor_mz", (item["quoted"] or item["bare"] or "").rstrip(";,")
        elif item["quoted"] is not None or aliases.resolve(item["key"])[1] in ("charge", "smiles", "inchikey"):
            yield item["key"], item["quoted"] or (item["bare"] or "").rstrip(";,")


def _implied(items: list[Item]) -> Iterator[Item]:
    """Yield the items that the comment and the name contain."""
    for key, value in items:
        own, name = aliases.resolve(key)
        if own in ("comment", "comments") and "=" in value:
            yield from _from_comment(value)
        elif name == "name" and (charge := values.charge_in_name(value) or "").isdigit():
            yield "charge", charge


def _tagged(items: list[Item]) -> Iterator[Item]:
    """Yield the items under MassBank's tags, such as MS$FOCUSED_ION."""
    for tag, text in items:
        if "$" in tag:
            key, value = massbank.parse_item(tag.strip().upper(), text.strip())
            if aliases.resolve(key).shared or key == "MS_TYPE":
                yield key, value


def _spectrast_time(items: list[Item]) -> Iterator[Item]:
    """Yield the median of SpectraST's three retention times (latest, earliest, median), which are in seconds."""
    for key, text in items:
        if "RetentionTime=" in text and key.strip().lower() == "comment" and (times := _THREE_TIMES.search(text)):
            yield "rtinseconds", times[1]


def _extended(items: list[Item], more: Iterable[Item]) -> list[Item]:
    """Return the items, with those of `more` whose fields they lack."""
    if not (more := list(more)):
        return items
    present = {aliases.resolve(key).best for key, value in items if aliases.is_known(value)}
    extended = list(items)
    for key, value in more:
        name = aliases.resolve(key).best
        if name not in present and (name != "precursor_mz" or re.fullmatch(values.NUMBER, value)):
            present.add(name)
            extended.append((key, value))
    return extended


def _close(record: Record) -> Record:
    mended = without_quotes(record.items)
    record.items = _extended(record.items, _implied(record.items))
    mended = record.items if mended is None else _extended(mended, _implied(mended))
    mended = _extended(mended, _tagged(mended))
    mended = _extended(mended, _spectrast_time(mended))
    record.unit_in_doubt = True
    record.mend(mended)
    return record


class _Gap(NamedTuple):
    """The last blank line within a record."""

    items: int  # before it
    line: int  # after it


class _Splitter:
    def __init__(self) -> None:
        self.record = Record(None, peaks.in_any_layout, time_unit=MINUTES)
        self.counted = False
        self.last_line = 0  # of the count or a peak
        self.gap: _Gap | None = None
        self.lines = 0  # read so far
        self._heads = Heads(_FORM)

    def start(self, line: int, keep_from: int | None = None) -> Record:
        """Begin a record, which takes over the fields from `keep_from` on. Return the finished one."""
        done = self.record
        self.record = Record(line, peaks.in_any_layout, time_unit=MINUTES)
        if keep_from is not None:
            done.items, self.record.items = done.items[:keep_from], done.items[keep_from:]
        self.counted = False
        self.gap = None
        return _close(done)

    def _repeats(self, key: str) -> bool:
        """Return whether the record has this field already, and can have it only once."""
        own, name = aliases.resolve(key)
        once = own == "name" or own in aliases.ACCESSIONS or name == "precursor_mz"
        return once and self._has(own)

    def _has(self, own: str) -> bool:
        return any(aliases.resolve(other).own == own for other, _ in reversed(self.record.items))

    def unwrap(self) -> None:
        """Append to the previous value any lines above the count that start like peaks but are not peaks."""
        record = self.record
        if record.items and not self.gap and not any(map(_TWO_NUMBERS.match, record.peak_lines)):
            try:
                record.peaks_from(record)
            except Damage:
                record.continue_value(" ".join(record.peak_lines))
                record.peak_lines.clear()
                record.peak_line_numbers.clear()

    def _next_level(self, line: int) -> Record:
        """Start a record with the same header, since MS-FINDER puts an MS1 and an MS2 block under one."""
        head = [item for item in self.record.items if aliases.resolve(item[0]).own != "mstype"]
        done = self.start(line)
        self.record.items = head
        return done

    def field(self, key: str, value: str, line: int) -> Iterator[Record]:
        record = self.record
        own = aliases.resolve(key.lstrip('"')).own
        is_count = own.startswith("num") and bool(_COUNT.fullmatch(own))
        if record.peak_lines and not self.counted and own != "name":
            self.unwrap()
        if own == "mstype" and self.counted and self._has(own) and aliases.resolve(record.items[0][0]).own != own:
            yield self._next_level(line)
        elif record.peak_lines or record.declared == 0:
            opens = own == "name" or not record.items or own == aliases.resolve(record.items[0][0].lstrip('"')).own
            if not (opens or is_count or (self.gap and self.gap.line > self.last_line)):
                record.grow(value, line)
                record.add_item(key, value, line)  # it trails the peaks
                return
            yield self.start(line)
        elif self._repeats(key) or (is_count and self.counted):
            if self.gap:
                yield self.start(self.gap.line, self.gap.items)
            elif self.counted:
                yield self.start(line)
            elif own == "name":
                record.fail("the record has two names, or the one before has no peaks and no blank line after it", line)
        elif self.counted and self.gap and self.gap.items == len(record.items) and self.gap.line > self.last_line:
            yield self.start(line)
        record = self.record
        record.line = record.line or line
        record.grow(value, line)
        if is_count:
            self.counted = True
            self.last_line = line
            record.declare(value.strip('" \t'), line)
        elif own == "cas#" and (both := _CAS_AND_NIST.fullmatch(value)):
            record.items += [(key, both[1]), ("NIST#", both[2])]
        else:
            record.add_item(key, value, line)

    def take_lines(self, lines: Iterable[str]) -> Iterator[Record]:
        for number, line in enumerate(lines, self.lines + 1):
            self.lines = number
            line = line.strip()
            if line[:1] == '"' and line[1:2] in STARTS_A_PEAK and self.counted and is_quoted(line):
                line = unquote(line)
            record = self.record
            if not line:
                if record.line:
                    self.gap = _Gap(len(record.items), number + 1)
            elif line[0] in STARTS_A_PEAK and (self.counted or not _KEY_WITH_A_DIGIT.match(line)):
                record.line = record.line or number
                self.last_line = number
                record.grow(line, number)
                record.add_peak_line(line, number)
            elif line[0] not in "#;" and not line.startswith("//"):
                key, colon, value = line.partition(":")
                if colon and key.strip():
                    yield from self.field(key, value, number)
                    continue
                if record.peak_lines and not self.counted:
                    self.unwrap()
                if record.items and not (record.peak_lines or self.counted):  # a value that goes on
                    record.grow(line, number)
                    record.continue_value(line)
                elif record.line is not None:
                    record.fail(f"{shown(line)} is neither a field nor a peak", number)

    def take(self, text: str) -> Iterator[Records]:
        """Take plain records whole, with their peaks in bulk. A record is plain if it has as many lines of two numbers
        as it says, and the next one starts with its fields."""
        *pieces, rest = text.split("\n\n")
        heads = list(map(self._heads.read, pieces))
        tails = [piece[head[2] :] + "\n" if head else "" for piece, head in zip(pieces, heads, strict=True)]
        if len(text) > limits.RECORD_CHARACTERS // 8 or not (bulk := peaks.in_bulk(tails, only_two=True)):
            yield from self.take_lines(text.split("\n")[:-1])
            return
        plain = PlainRecords.new(MINUTES)
        for piece, head, following, mz, intensity in zip(pieces, heads, [*heads[1:], None], *bulk, strict=False):
            is_between = self.record.line is None or (self.counted and self.record.peak_lines and self.gap)
            if not (head and following and is_between and _are_plain(head[0]) and _are_plain(following[0])) or (
                head[1][-1].strip() != str(len(mz))
            ):
                yield plain
                plain = PlainRecords.new(MINUTES)
                yield from self.take_lines([*piece.split("\n"), ""])
                continue
            if self.record.line is not None:
                yield self.start(0)
                self.record.line = None
            keys, texts, line = head[0][:-1], head[1][:-1], self.lines + 1
            self.lines += len(keys) + len(mz) + 2
            if any(mark in texts[at] for at, mark in _list_telling(keys)):
                yield plain
                plain = PlainRecords.new(MINUTES)
                items = list(zip(keys, texts, strict=True))
                yield _close(Record(line, peaks.in_columns, items, time_unit=MINUTES, checked=(mz, intensity)))
            else:
                plain.append(line, keys, texts, mz, intensity)
        yield plain
        yield from self.take_lines(rest.split("\n")[:-1])

    def finish(self) -> Iterator[Record]:
        if self.record.line is not None:
            self.record.require_peaks(self.lines)
            yield _close(self.record)


@functools.lru_cache(256)
def _are_plain(keys: tuple[str, ...]) -> bool:
    """Tell whether the count comes last, and no key could end the record or hold other fields."""
    names = [aliases.resolve(key).own for key in keys]
    is_counted = [bool(_COUNT.fullmatch(name)) for name in names] == [False] * (len(keys) - 1) + [True]
    single = [name for name in names if name not in ("synon", "synonyms")]
    return is_counted and len(keys) > 1 and len(set(single)) == len(single) and {"mstype", "cas#"}.isdisjoint(names)


@functools.lru_cache(256)
def _list_telling(keys: tuple[str, ...]) -> list[tuple[int, str]]:
    """Return the places of the values that may imply further fields, and a character that they then have."""
    names = enumerate(map(aliases.resolve, keys))
    return [(at, "/" if name == "name" else "=") for at, (own, name) in names if name == "name" or "comment" in own]


def parse(file: File) -> Iterator[Records]:
    splitter = _Splitter()
    held = ""  # the start of a record, which goes with the next block
    for lines in textfile.whole_lines(file.name, file.blocks):
        end = lines.rfind("\n\n") + 2 if "\n\n" in lines else len(lines)
        yield from splitter.take(held + lines[:end])
        held = lines[end:]
    yield from splitter.take(held)
    yield from splitter.finish()


def _from_mzvault(line: str) -> str:
    """Rewrite a line of mzVault, such as "MS:1009003|Name = caffeine" or "MS:1000130|Positive scan", as MSP."""
    line = unquote(line.strip())
    if not line[:1].isalpha() or not (match := _MZVAULT.fullmatch(line)):
        return line
    key = match["key"].strip()
    if match["value"] is not None:
        return f"{_MZVAULT_KEYS.get(key.lower(), key)}: {match['value']}"
    if key.lower() in ("positive scan", "negative scan"):
        return f"IonMode: {key.split()[0]}"
    return f"Terms: {key}" if line.startswith("MS:") else line


def parse_mzvault(file: File) -> Iterator[Record]:
    splitter = _Splitter()
    yield from splitter.take_lines(map(_from_mzvault, file.lines()))
    yield from splitter.finish()

"""JCAMP-DX with peak tables, as the NIST WebBook and Agilent's programs write it. A file can have many blocks."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import MINUTES, Damage, File, Peaks, ReadOptions, Record, shown
from dshdb.spectra.metadata import values

# Labels are compared without case, spaces, hyphens, slashes and underscores, as the standard says.
_KEYS = {"TITLE": "name", "NAMES": "synonyms", "CASREGISTRYNO": "cas", ".IONIZATIONMODE": "ionization"}
_TABLES = ("PEAKTABLE", "XYDATA", "XYPOINTS", "DATATABLE")
_ABOUT_THE_TABLE = re.compile(r"JCAMPDX|DATACLASS|BLOCKS|BLOCKID|[XY](UNITS|LABEL)|(FIRST|LAST|MAX|MIN|DELTA)[XY]")
_MASS_UNIT = re.compile(r"(?i).*(m ?/ ?[ze]|mass|dalton|thomson).*|amu|da|u|th|mz|")
_PAIRS = re.compile(r"\((X[YI])(\.\.\1)?\)")


def _peaks(factors: dict[str, float], record: Record) -> Peaks:
    mz, intensity = peaks.in_pairs(record)
    return np.multiply(mz, factors.get("XFACTOR", 1)), np.multiply(intensity, factors.get("YFACTOR", 1))


class _JcampBlock:
    def __init__(self, line: int) -> None:
        self.factors: dict[str, float] = {}
        self.record = Record(line, functools.partial(_peaks, self.factors), time_unit=MINUTES)
        self.is_link = self.has_table = False
        self.labels: dict[str, str] = {}
        self._key: str | None = None  # of the value that a line without a label continues; None in a table

    def add_label(self, label: str, text: str, line: int) -> None:
        record = self.record
        plain = re.sub(r"[\s/_-]", "", label).upper()
        self._key = ""
        self.labels[plain] = text
        if plain in _TABLES:
            if self.has_table or not _PAIRS.match(text.replace(" ", "").upper()):
                record.fail(f"only one table of the form (XY..XY) can be read in a block, not {shown(text)}", line)
            self.has_table, self._key = True, None
        elif plain == "NPOINTS":
            record.declare(text, line)
        elif plain in ("XFACTOR", "YFACTOR"):
            if not (factor := values.parse_number(text)):
                record.fail(f"{shown(text)} is no factor", line)
            self.factors[plain] = factor or 1
        elif plain == "DATATYPE":
            self.is_link = text.upper() == "LINK"
            record.skip = None if "MASS" in text.upper() else "blocks that are no mass spectra"
        elif plain == "MOLFORM":
            record.add_item("formula", text.replace(" ", ""), line)
        elif plain and not _ABOUT_THE_TABLE.fullmatch(plain):
            self._key = _KEYS.get(plain) or re.sub(r"[\s/]+", "_", label.strip(" .$").lower())
            record.add_item(self._key, text, line)

    def _apply_variables(self, line: int) -> None:
        """An NTUPLES block lists the symbol, the unit and the factor of each variable."""
        symbols, units, factors = (
            [part.strip() for part in self.labels.get(label, "").split(",")] for label in ("SYMBOL", "UNITS", "FACTOR")
        )
        symbols = symbols if any(symbols) else ["X", "Y"]
        for symbol, text in zip(symbols, factors, strict=False):
            if text and symbol.upper() in ("X", "Y", "I"):
                if not (factor := values.parse_number(text)):
                    self.record.fail(f"{shown(text)} is no factor", line)
                self.factors["XFACTOR" if symbol.upper() == "X" else "YFACTOR"] = factor or 1
        unit = self.labels.get("XUNITS") or dict(zip(symbols, units, strict=False)).get("X", "")
        if not _MASS_UNIT.fullmatch(unit):
            self.record.fail(f"the table's X values are in {shown(unit)}, and not m/z", line)

    def _name_time_unit(self) -> None:
        """The standard's time is in seconds. One under a maker's own label, which starts with $, may be in any unit."""
        if "$RETENTIONTIME" in self.labels:
            self.record.unit_in_doubt = True
            return
        unit = self.labels.get("SCANTIMEUNITS") or "s"
        self.record.mend(
            [
                (key, f"{text} {unit}" if key == "retention_time" and text[-1:].isdigit() else text)
                for key, text in self.record.items
            ]
        )

    def finish(self, line: int, choices: ReadOptions) -> Record:
        if not self.has_table:
            self.record.fail("the block ends before its table of peaks", line)
        self._apply_variables(line)
        if choices.time_unit is None:
            self._name_time_unit()
        return self.record

    def add_line(self, text: str, line: int) -> None:
        if self._key is None:
            self.record.add_peak_line(text, line)
        elif self._key:
            self.record.continue_value(text)


def parse(file: File) -> Iterator[Record]:
    block = None
    number = 0
    has_ends = True
    for number, line in enumerate(file.lines(), 1):
        line = line.partition("$$")[0].strip()
        label, _, text = line[2:].partition("=") if line.startswith("##") else (None, "", line)
        marker = (label or "").strip().upper()
        if marker == "TITLE":
            if block is not None and not block.is_link:  # Agilent's libraries have no ##END between their blocks
                has_ends = False
                yield block.finish(number, file.choices)
            block = _JcampBlock(number)
        if block is None:
            if line and marker != "END":
                raise Damage(f"{shown(line)} stands outside a block: ##TITLE is missing", number)
        elif marker == "END":
            if not block.is_link:
                yield block.finish(number, file.choices)
            block = None
        elif line:
            block.record.grow(line, number)
            if label is None:
                block.add_line(text, number)
            else:
                block.add_label(label, text.strip(), number)
    if block is not None and not block.is_link:
        if has_ends:
            block.record.skip = None
            block.record.fail("the block is cut off: ##END is missing", number)
        yield block.finish(number, file.choices)

"""The formats that `read` knows, and how it tells them by their content. A new one gets a line here."""

import functools
import re
from collections.abc import Callable, Generator, Iterator
from itertools import chain
from pathlib import Path

from dshdb.base import textfile
from dshdb.base.errors import InputError
from dshdb.spectra.io import (
    jcamp,
    json_formats,
    massbank,
    mgf,
    ms2,
    msp,
    mzml,
    mzspeclib,
    mzxml,
    sdf,
    sirius,
    sqlite,
    transitions,
)
from dshdb.spectra.io.archives import InputFile
from dshdb.spectra.io.record import File, ReadOptions, Records

Parser = Callable[[File], Iterator[Records]]

_NAMES = (
    "MGF, MSP, sptxt, .mat, MassBank, mzML, mzXML, MS2, mzSpecLib, JCAMP-DX, SDF with peaks, SIRIUS's .ms, the JSON of "
    "GNPS, MZmine or MoNA, an SQLite library or a transition table"
)
_sign = functools.partial(re.compile, flags=re.IGNORECASE | re.MULTILINE)
_BLANK = _sign(r'\A\s*+(\Z|<!doctype html|<html|<\?xml[^>]*+>\s*+<Error|\{\s*+"(error|message|detail)"|[45][0-9]{2}\b)')

# Formats that show at the start of a file. The first that matches counts.
_BY_START: list[tuple[Parser, re.Pattern[str]]] = [
    (mzspeclib.parse_text, _sign(r"\A\s*+<mzSpecLib")),
    (mzml.parse, _sign(r"\A\s*+(?=<)[\s\S]*?<(\w++:)?(indexed)?mzML[\s>]")),
    (mzxml.parse, _sign(r"\A\s*+(?=<)[\s\S]*?<(\w++:)?(mzXML|msRun)[\s>]")),
    (json_formats.parse_gnps, _sign(r'\A\s*+(?=[\[{])([\s\S]*?"peaks_json"|\[\s*+\]\s*+\Z)')),
    (mzspeclib.parse_json, _sign(r'\A\s*+(?=\{)[\s\S]*?("format_version"|"MS:1003186")')),
    (
        json_formats.parse_mona,
        _sign(r'\A[\s\[]*+(?=\{)(?=[\s\S]*?"(?-i:metaData|compound)")[\s\S]*?"spectrum"\s*+:\s*+"'),
    ),
    (json_formats.parse_gnps, _sign(r'\A[\s\[]*+(?=\{)[\s\S]*?"(signals|peaks)"\s*+:\s*+"?\[')),
    (jcamp.parse, _sign(r"\A(?>(\s|\$\$.*+)*)##[ \t]*+TITLE[ \t]*+=")),
    (sdf.parse, _sign(r"(?=(?:[^<]*+<)+?MASS SPECTRAL PEAKS>)[\s\S]*?^[ \t]*+M\s++END")),
    (sirius.parse, _sign(r"\A(?>(\s|#.*+|>(?!compound\s|feature\s|parentmass\s).*+)*)>")),
    (ms2.parse, _sign(r"\A(?>(\s|#.*+|H[ \t].*+)*)S[ \t]++[0-9]++[ \t]++[0-9]++[ \t]++[0-9]")),
]
# Formats that show in some line. The earliest line counts, since a later one may be part of a field's text.
_BY_LINE: list[tuple[Parser, re.Pattern[str]]] = [
    (mgf.parse, _sign(r"^[ \t]*+BEGIN[ \t]++IONS[ \t]*+$")),
    (massbank.parse, _sign(r'\A(?>(\s|#.*+\n)*)ACCESSION:[\s\S]*?^[ \t"]*+((PK|CH|AC|MS)\$\w++|DEPRECATED):')),
    (msp.parse, _sign(r"^[ \t]*+Num[ _]?Peaks[ \t]*+:")),
    (msp.parse, _sign(r'^[ \t"]*+Name[ \t]*+:.*+(\n.*+){0,200}?\n[ \t(\[]*+[0-9.,]{1,40}[ \t:,]++[0-9]')),
    (msp.parse_mzvault, _sign(r'^[ \t"]*+MS:100900[36]\|')),
]


def _choose_parser(name: Path, head: str) -> Parser | None:
    for parser, sign in _BY_START:
        if sign.match(head):
            return parser
    earliest = None
    end = len(head)
    for parser, sign in _BY_LINE:
        if match := sign.search(head, 0, end):
            earliest = parser
            end = match.end() - 1
    if earliest:
        return earliest
    if transitions.is_table(head):
        return transitions.parse
    only_remarks = head.strip() and all(line[:1] in "#" for line in head.split("\n"))  # as an empty export has
    if only_remarks or (
        textfile.ending_of(name) in (".msp", ".sptxt", ".mat") and re.search(r"(?im)^[ \t]*+name *:", head)
    ):
        return msp.parse
    return None


class NoSpectra(InputError):
    """A file is in none of the formats."""

    is_blank = False  # it is empty or a web page


def find_problem(path: Path) -> str | None:
    """Return why a file is not text with spectra, or None if it starts as such."""
    with textfile.open_binary(path) as stream:
        try:
            head = next(textfile.blocks(path, stream), "")
        except InputError as error:
            return str(error)
    return None if _choose_parser(path, head) else _describe_unknown(path, head)


def _describe_unknown(name: Path, head: str) -> str:
    return f"{name} is not {_NAMES}" if head.strip() else f"{name} is empty"


def parse_records(source: InputFile, choices: ReadOptions) -> Generator[Records]:
    """Detect a file's format and yield its records. Raise NoSpectra, before any record, if the format is unknown."""
    name = source.name
    with textfile.open_binary(source.path, name) as stream:
        if stream.peek(len(sqlite.MAGIC)).startswith(sqlite.MAGIC):
            try:
                yield from sqlite.parse(File(name, source.path, iter(()), choices))
            except sqlite.OtherDatabase as error:
                raise NoSpectra(str(error)) from None
            return
        blocks = textfile.blocks(name, stream, choices.encoding)
        try:
            head = next(blocks, "")
        except InputError as error:
            if name.suffix.lower() == ".gz":  # it may well hold spectra, and be cut off
                raise
            raise NoSpectra(str(error)) from None
        if (parser := _choose_parser(name, head)) is None:
            unknown = NoSpectra(_describe_unknown(name, head))
            unknown.is_blank = bool(_BLANK.match(head))
            raise unknown
        yield from parser(File(name, source.path, chain([head], blocks), choices))

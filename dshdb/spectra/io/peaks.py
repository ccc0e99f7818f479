"""Peak lines. Where a record can be read in two ways, its count of peaks decides, or else it is an error."""

import contextlib
import io
import re
from itertools import accumulate, pairwise, starmap, takewhile

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.spectra.io.record import Damage, Peaks, Record, shown
from dshdb.spectra.metadata.values import NUMBER

_NUMBER = re.compile(NUMBER)
_QUOTED = re.compile(r'"[^"]*"?')
_MORE_PEAKS = re.compile(r'^[0-9.,:(\[{]|;|",')
_BETWEEN_PEAKS = re.compile(r'"\s*+,|[)\]}][\s,]*+(?=[(\[{])')
_SEPARATORS = re.compile(r"[\s,:()\[\]{}]+")
_TWO_COLUMNS = re.compile(rf"\s*{NUMBER}\s+{NUMBER}(\s|$)")
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9])")

Pairs = list[tuple[float, float]]


def _plain(rows: list[list[str]]) -> Peaks | None:
    """Parse the usual case quickly, in which two numbers start each line. Return None for any other."""
    with contextlib.suppress(ValueError, IndexError):
        return [float(row[0]) for row in rows], [float(row[1]) for row in rows]
    return None


def in_bulk(texts: list[str], *, only_two: bool = False) -> list[list[Array]] | None:
    """Return the m/z of many records, and their intensities. Return None unless every line starts with a valid peak."""
    counts = [text.count("\n") for text in texts]
    table = np.empty((0, 2))
    if sum(counts):
        try:
            table = np.loadtxt(
                io.StringIO("".join(texts)), comments=None, usecols=None if only_two else (0, 1), ndmin=2
            )
        except ValueError:
            return None
        if (
            table.shape != (sum(counts), 2)
            or max(counts) > limits.PEAKS
            or not 0 <= table.min() <= table.max() < np.inf
        ):
            return None
    spans = list(starmap(slice, pairwise([0, *accumulate(counts)])))
    return [list(map(np.ndarray.copy, map(column.__getitem__, spans))) for column in table.T]


def _unreadable(record: Record, place: int) -> Damage:
    text = shown(record.peak_lines[place])
    return Damage(f"{text} is no peak: an m/z and an intensity are needed", record.peak_line_numbers[place])


def _with_points(text: str) -> str:
    """Turn decimal commas into points. Beside a point, a comma could group thousands, so it is left to fail."""
    return text if "." in "".join(text.split()[:2]) else _DECIMAL_COMMA.sub(".", text)


def in_columns(record: Record) -> Peaks:
    """Parse one peak from each line. Further columns, such as a charge or an annotation, are ignored."""
    if (peaks := _plain([line.split(None, 2) for line in record.peak_lines])) is not None:
        return peaks
    rows = [_with_points(line).split(None, 2)[:2] for line in record.peak_lines]
    for place, row in enumerate(rows):
        if len(row) < 2 or not all(map(_NUMBER.fullmatch, row)):
            raise _unreadable(record, place)
    return [float(row[0]) for row in rows], [float(row[1]) for row in rows]


def _line(text: str, several: bool) -> Pairs | None:
    """Parse one line, or return None. With `several`, further numbers are more peaks and not extra columns."""
    pairs: Pairs = []
    annotated = False
    for piece in text.split(";"):
        tokens = [token for token in _SEPARATORS.split(piece) if token]
        numbers = [float(token) for token in takewhile(_NUMBER.fullmatch, tokens)]
        if len(numbers) < 2:
            if tokens and not annotated:
                return None
            continue
        annotated = len(tokens) > len(numbers)
        if len(numbers) > 2 and (len(numbers) % 2 if several else not _TWO_COLUMNS.match(piece)):
            return None
        pairs += zip(numbers[::2], numbers[1 : None if several else 2 : 2], strict=False)
    return pairs


def in_any_layout(record: Record) -> Peaks:
    """Parse peaks as MSP allows them: several on a line, with almost any punctuation."""
    rows = [line.split(None, 2) for line in record.peak_lines]
    if not any(len(row) == 3 and _MORE_PEAKS.search(row[2]) for row in rows) and (peaks := _plain(rows)) is not None:
        return peaks
    lines = [_BETWEEN_PEAKS.sub(" note;", _QUOTED.sub('"', line)).replace('"', " note ") for line in record.peak_lines]
    readings: list[Pairs] = []
    furthest = 0
    for spelled in (lines, [_with_points(line) for line in lines]):
        for several in (False, True):
            parsed = list(takewhile(lambda pairs: pairs is not None, (_line(line, several) for line in spelled)))
            furthest = max(furthest, len(parsed))
            if (
                len(parsed) == len(lines)
                and (pairs := [pair for line in parsed for pair in line or ()]) not in readings
            ):
                readings.append(pairs)
    if not readings:
        raise _unreadable(record, furthest)
    if len(readings) > 1 and len(readings := [pairs for pairs in readings if len(pairs) == record.declared]) != 1:
        raise Damage(
            f"peak lines such as {shown(record.peak_lines[0])} can be read in two ways, and Num Peaks does not say "
            "which; write one peak on a line, with decimal points",
            record.peak_line_numbers[0],
        )
    return [pair[0] for pair in readings[0]], [pair[1] for pair in readings[0]]


def in_pairs(record: Record) -> Peaks:
    """Parse numbers that alternate between m/z and intensity. Commas are separators, and never decimal."""
    numbers: list[float] = []
    for place, line in enumerate(record.peak_lines):
        tokens = line.replace(",", " ").replace(";", " ").split()
        if len(tokens) % 2 or not all(map(_NUMBER.fullmatch, tokens)):
            raise _unreadable(record, place)
        numbers += map(float, tokens)
    return numbers[::2], numbers[1::2]

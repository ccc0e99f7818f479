"""Where a command's table goes: to a file, to a pipe as TSV, or to the terminal."""

import sys
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import typer

from dshdb.base import output, sheets
from dshdb.base.errors import InputError
from dshdb.base.sheets import Line
from dshdb.cli import arguments, terminal


class _Shown(NamedTuple):
    header: str
    form: str = ""  # of a number


# The columns of hits that a terminal shows.
_SHOWN = {
    "query_id": _Shown("query"),
    "rank": _Shown("#", "d"),
    "id": _Shown("id"),
    "probability": _Shown("probability", ".3f"),
    "q_value": _Shown("q", ".3f"),
    "match_q_value": _Shown("match q", ".3f"),
    "note": _Shown("note"),
    "score": _Shown("score", ".2f"),
    "distance": _Shown("distance", ".7g"),
    "vector_rank": _Shown("by vector", "d"),
    "text_rank": _Shown("by text", "d"),
    "entropy": _Shown("entropy", ".3f"),
    "cosine": _Shown("cosine", ".3f"),
    "weighted_cosine": _Shown("weighted", ".3f"),
    "reverse_cosine": _Shown("reverse", ".3f"),
    "ri_difference": _Shown("Δ RI", ".0f"),
    "matched_peaks": _Shown("peaks", "d"),
    "precursor_difference": _Shown("Δ m/z", ".4f"),
    "name": _Shown("name"),
    "decoy": _Shown("decoy"),
    "metadata": _Shown("metadata"),
}
_DISPENSABLE = ["cosine", "Δ m/z", "peaks", "#", "entropy"]  # in a narrow window, first to last
_SHOWN_LINES = 2000


def _cell(line: Line, name: str) -> str:
    value = line.get(name)
    if value is None or (name == "query_id" and line.get("rank", 1) != 1):
        return ""
    return sheets.as_json(value) if name == "metadata" else format(value, _SHOWN[name].form)


def _show(lines: Iterator[Line], columns: Sequence[str]) -> None:
    first = list(islice(lines, _SHOWN_LINES + 1))
    names = [name for name in columns if name in _SHOWN and any(line.get(name) is not None for line in first)]
    if first:
        terminal.table(
            [_SHOWN[name].header for name in names],
            [[_cell(line, name) for name in names] for line in first[:_SHOWN_LINES]],
            numeric=[shown.header for shown in _SHOWN.values() if shown.form],
            optional=_DISPENSABLE,
        )
    if len(first) > _SHOWN_LINES:
        terminal.note(f"these are the first {_SHOWN_LINES:,} hits; use -o or a pipe for all")


def _show_plain(lines: Iterator[Line], columns: Sequence[str]) -> None:
    first = list(islice(lines, _SHOWN_LINES + 1))
    numeric = [name for name in columns if all(isinstance(line.get(name), int | float | None) for line in first)]

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.7g}"
        return "" if value is None else value if isinstance(value, str) else sheets.as_json(value)

    terminal.table(
        columns, [[cell(line.get(name)) for name in columns] for line in first[:_SHOWN_LINES]], numeric=numeric
    )
    if len(first) > _SHOWN_LINES:
        terminal.note(f"these are the first {_SHOWN_LINES:,} rows; use -o or a pipe for all")


def check(out: Path | None, inputs: list[Path]) -> None:
    """Refuse a wrong -o before any work is done."""
    if out:
        with arguments.wrong_call("-o"):
            sheets.format_of(out)
        arguments.check_output(out, inputs)


def check_report(report: Path | None) -> None:
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise typer.BadParameter(f"{report} must end in .html", param_hint="--report")
    if report and not report.absolute().parent.is_dir():
        raise InputError(f"cannot write {report}: there is no folder {report.parent}")


def emit(lines: Iterator[Line], columns: Sequence[str], out: Path | None, *, plain: bool = False) -> None:
    """On a terminal, a `plain` table has all its columns, and one of hits those that matter most."""
    if out:
        with output.atomic_write_text(out) as text:
            sheets.write(text, sheets.format_of(out), columns, lines)
        terminal.note(f"wrote {out}")
    elif terminal.is_interactive() and plain:
        _show_plain(lines, columns)
    elif terminal.is_interactive():
        _show(lines, columns)
    else:
        first = list(islice(lines, 1))  # so that no header comes before an error
        sheets.write(sys.stdout, "tsv", columns, chain(first, lines))

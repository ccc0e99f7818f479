"""What `annotate` returns."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dshdb.base import output, sheets
from dshdb.base.errors import InputError
from dshdb.base.output import PathLike
from dshdb.base.sheets import Line
from dshdb.core import results
from dshdb.spectra import provenance
from dshdb.spectra.annotate import exports, table
from dshdb.spectra.annotate.drift import TIGHTEST
from dshdb.spectra.annotate.table import StudyResult, StudyRow
from dshdb.spectra.engine.candidates import SYNONYMS
from dshdb.spectra.identify.report_data import PageData, Pool, describe_scans, to_text
from dshdb.spectra.report import page

if TYPE_CHECKING:
    from pandas import DataFrame


def _describe_for_report(result: StudyResult, columns: Sequence[str]) -> PageData:
    smiles = Pool()
    rows = [
        [
            [row.line.get(name) for name in result.columns],
            [0 if cell is None else cell or "0" for cell in table.list_cells(row.abundances)],
            [[to_text(r["name"]), round(p, 4), smiles.number(to_text(r.get("smiles")))] for r, p in row.rivals],
            row.scans,
            [to_text(name) for rival in row.rivals for name in rival.record.get(SYNONYMS, ())],
        ]
        for row in result.rows
    ]
    study = {"columns": columns, "rows": rows, "measure": result.measure, "samples": result.samples._asdict()}
    return describe_scans(result.shown, np.arange(len(result.shown.queries)), smiles) | {
        "study": study,
        "reason": result.reason,
        "caveats": [*result.caveats, *result.shown.advice],
        "provenance": result.provenance,
        "madeBy": provenance.describe(result.provenance),
        "structures": smiles.lay_out(),
    }


def check_format(path: Path, layout: str) -> str:
    kind = "mztab" if path.suffix.lower() == ".mztab" else sheets.format_of(path)
    if layout != "table" and (layout != "matrix" or kind not in ("tsv", "csv")):
        raise InputError(f'layout must be "table", or "matrix" for .tsv and .csv; not {layout!r} for {path.name}')
    return kind


class Study:
    """A table of compounds by sample. Iterating gives each row as a dict, with the keys `columns`.

    `samples` names the last columns, and `blanks` those of them that are blanks. `provenance` has the release, the
    library's digest and the settings. `warnings` lists reasons why the probabilities may not hold.
    """

    def __init__(self, result: StudyResult) -> None:
        self._result = result
        self.samples = [f"{name} (sample)" if name in result.columns else name for name in result.samples.names]
        self.blanks = [name for name, is_blank in zip(self.samples, result.samples.is_blank, strict=True) if is_blank]
        self.columns = [*result.columns, *self.samples]
        self.provenance = result.provenance
        self.warnings = result.caveats

    def __len__(self) -> int:
        return len(self._result.rows)

    def __iter__(self) -> Iterator[Line]:
        result = self._result
        common = {"time_unit": "s", "abundance": result.measure, "provenance": provenance.describe(result.provenance)}
        for row in result.rows:
            cells = dict(zip(self.samples, table.list_cells(row.abundances), strict=True))
            yield dict.fromkeys(result.columns) | row.line | common | cells

    def __repr__(self) -> str:
        return f"<Study: {len(self):,} rows, {len(self.samples):,} samples>"

    def summary(self) -> str:
        """Return a text that counts the samples, the rows at each confidence, and what is in the blanks."""
        lines = [row.line for row in self._result.rows]
        levels = Counter(line.get("confidence") for line in lines)
        by_level = ", ".join(f"level {level}: {levels[level]:,}" for level in (1, 2, 3))
        flagged = sum(bool(line.get("confidence") and line.get("in_blank")) for line in lines)
        blanks = ", ".join(self.blanks[:5]) + (" and others" if self.blanks[5:] else "")
        share = f"{len(lines) - levels[None]:,}" + (f" of {len(lines):,}" if levels[None] else "")
        return "\n".join(
            [
                *self._result.counts,
                f"{share} rows are annotated ({by_level})",
                *([f"{flagged:,} of them are flagged in_blank; the blanks are {blanks}"] if self.blanks else []),
                f"the cell of a sample is its {self._result.measure}, and times are in seconds",
                *filter(None, [self._result.reason]),
                *self._result.shown.advice,
            ]
        )

    def to_pandas(self) -> "DataFrame":
        """Return the table as a DataFrame, with the provenance also in its `attrs`."""
        frame = results.to_frame(list(self), self.columns)
        frame = frame.astype(dict.fromkeys(self.samples, float))
        frame.attrs |= self.provenance
        return frame

    def write(self, file: PathLike, *, layout: str = "table") -> None:
        """Write the table as .tsv, .csv or .jsonl, or as mzTab-M 2.0 if the file ends in .mztab.

        The `layout` "matrix" has features by sample under a row of groups, as MetaboAnalyst reads it.
        """
        kind = check_format(Path(file), layout)
        if lost := self._count_lost_marks(Path(file)):
            raise InputError(
                f"{file} has {lost:,} reviewed rows, whose marks would be lost; write to another file, and take the "
                f"marks along with reviewed (--reviewed {file})"
            )
        with output.atomic_write_text(file) as text:
            if kind == "mztab":
                exports.write_mztab(text, self._result)
            elif layout == "matrix":
                exports.write_matrix(text, kind, self._result)
            else:
                sheets.write(text, kind, self.columns, self)

    def _match_marks(self, marked: Sequence[Line]) -> tuple[dict[int, str], list[Line]]:
        lines = [row.line for row in self._result.rows]
        return table.match_marks(lines, marked, TIGHTEST * self.provenance["rt_tolerance"])

    def _count_lost_marks(self, path: Path) -> int:
        try:
            marks, gone = self._match_marks(table.read_marked(path) if path.is_file() else [])
        except InputError:  # it is no reviewed table
            return 0
        return len(gone) + sum(not self._result.rows[at].line.get("review") for at in marks)

    def reviewed(self, file: PathLike) -> "Study":
        """Return the table with the column `review`, which has the marks of a table that a report gave.

        A mark stays with its compound, ion and time. One whose row is gone gets a row of its own, with a note.
        """
        result = self._result
        marked = table.read_marked(Path(file))
        if odd := [line["review"] for line in marked if line["review"] not in table.MARKS]:
            raise InputError(f"{file}: a review is 'accepted', 'rejected' or empty, and not {odd[0]!r}")
        marks, gone = self._match_marks(marked)
        rows = [row._replace(line=row.line | {"review": marks.get(at)}) for at, row in enumerate(result.rows)]
        lost = {"confidence": None, "note": "this reviewed annotation is no longer made"}
        rows += [StudyRow(line | lost, np.full(len(self.samples), math.nan), [], []) for line in gone]
        said = (
            f"{len(marks):,} rows have a mark from {Path(file).name}"
            + f", and {len(gone):,} marked rows are gone" * bool(gone)
        )
        columns = tuple(dict.fromkeys(("review", *result.columns)))
        return Study(result._replace(rows=rows, columns=columns, counts=[*result.counts, said]))

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page, in which the rows can be reviewed."""
        page.write(path, _describe_for_report(self._result, self.columns))

    def changed_from(self, file: PathLike) -> "Study":
        """Return the rows that differ from those of an earlier table, and its annotations that are gone.

        The columns `change`, `old_name` and `old_confidence` say how.
        """
        result = self._result
        reach = result.provenance["rt_tolerance"]
        changed, gone = table.compare([row.line for row in result.rows], Path(file), reach)
        rows = [result.rows[at]._replace(line=line) for at, line in changed.items()]
        rows += [StudyRow(line, np.full(len(self.samples), math.nan), [], []) for line in gone]
        kinds = Counter(str(row.line["change"]) for row in rows)
        said = f"since {Path(file).name}: " + (", ".join(f"{n:,} {kind}" for kind, n in kinds.items()) or "no change")
        columns = (*table.CHANGE_COLUMNS, *result.columns)
        return Study(result._replace(rows=rows, columns=columns, counts=[*result.counts, said]))

"""What `audit` returns."""

import dataclasses
import itertools
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dshdb.base import output, sheets
from dshdb.base.output import PathLike
from dshdb.core import results

if TYPE_CHECKING:
    from pandas import DataFrame

ERROR, DOUBT = "error", "doubt"


@dataclasses.dataclass(frozen=True)
class Finding:
    """One thing about the row `id`. `severity` is "error" or "doubt", and `detail` gives the evidence.

    If a `field` is at fault, `value` is what it holds, and `proposed` what it should hold, where that follows.
    """

    id: str
    problem: str
    severity: str
    detail: str
    field: str | None = None
    proposed: Any = None
    value: Any = None
    name: str | None = None


_FIELDS = [field.name for field in dataclasses.fields(Finding)]


class Findings:
    """The findings of an audit, errors first. They wait in a temporary file, and can be iterated again."""

    def __init__(self, found: Iterable[Finding]) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.execute(f"CREATE TABLE findings ({', '.join(_FIELDS)})")
        self._database.executemany(f"INSERT INTO findings VALUES (:{', :'.join(_FIELDS)})", map(vars, found))

    def __iter__(self) -> Iterator[Finding]:
        rows = self._database.execute("SELECT * FROM findings ORDER BY severity DESC, problem, id")
        yield from itertools.starmap(Finding, rows)

    def __len__(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM findings").fetchone()[0])

    def __repr__(self) -> str:
        return f"<Findings: {len(self):,}>"

    def summary(self) -> str:
        """Return a text that counts the findings of each problem, and those that propose a value."""
        query = (
            "SELECT severity, problem, count(*), count(proposed) FROM findings GROUP BY 1, 2 ORDER BY 1 DESC, 3 DESC"
        )
        lines = [
            f"{severity}: {problem}, {count:,} {'row' if count == 1 else 'rows'}"
            + (f", {proposed:,} with a proposed value" if proposed else "")
            for severity, problem, count, proposed in self._database.execute(query)
        ]
        return "\n".join(lines) or "nothing was found"

    def to_pandas(self) -> "DataFrame":
        """Return the findings as a DataFrame."""
        return results.to_frame(list(map(vars, self)), _FIELDS)

    def write(self, file: PathLike) -> None:
        """Write the findings as .tsv, .csv or .jsonl, which `update_from` can apply."""
        kind = sheets.format_of(Path(file))
        with output.atomic_write_text(file) as text:
            sheets.write(text, kind, COLUMNS, map(vars, self))


COLUMNS = ("id", "name", "severity", "problem", "field", "value", "proposed", "detail")

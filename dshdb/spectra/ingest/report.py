"""What an import or a sync did."""

from collections import Counter
from dataclasses import dataclass, field

from dshdb.base.errors import InputError

DUPLICATE = "already there"
MAX_REMOVED = 0.2  # the share of an origin's rows that a sync may remove unasked
_SHOWN = 10  # of the conflicts, and of the lost corrections


@dataclass
class Summary:
    """What an import or a sync did: how many spectra it `added`, `replaced` and `removed`.

    `reasons` counts the skipped records by reason. Of the spectra written, `renamed` got a hash appended to an id that
    was taken, and `without_peaks` and `without_precursor` lack those. `conflicts` has the id and field of each
    correction that was kept although the source changed that field too. `lost_corrections` has the ids of the corrected
    rows that a sync removed; their corrections apply again if they return.
    `left_out` has each file that `add_runs` could not add, and the cause.
    """

    added: int = 0
    replaced: int = 0
    renamed: int = 0
    without_peaks: int = 0
    without_precursor: int = 0
    reasons: Counter[str] = field(default_factory=Counter)  # for skipping
    removed: int = 0
    conflicts: tuple[tuple[str, str], ...] = ()
    lost_corrections: tuple[str, ...] = ()
    left_out: tuple[tuple[str, str], ...] = ()

    @property
    def skipped(self) -> int:
        """The number of records that were skipped, for any reason."""
        return self.reasons.total()

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(*(getattr(self, name) + getattr(other, name) for name in self.__dataclass_fields__))

    def __str__(self) -> str:
        why = ", ".join(f"{count:,} {reason}" for reason, count in self.reasons.items())
        removed = f", removed {self.removed:,}" if self.removed else ""
        counts = f"added {self.added:,}, replaced {self.replaced:,}{removed}, skipped {self.skipped:,}"
        lines = [f"{counts} ({why})" if why else counts]
        notes = {
            "had an id that another spectrum has, and got a hash appended": self.renamed,
            "have no peaks, so no search finds them": self.without_peaks,
            "have no precursor m/z, so identity search does not find them": self.without_precursor,
            "of your corrections stayed, in conflict with the source's change to the field:": len(self.conflicts),
        }
        lines += [f"{count:,} {note}" for note, count in notes.items() if count]
        lines += [f"  {name} of {id}" for id, name in self.conflicts[:_SHOWN]]
        if self.lost_corrections:
            shown = ", ".join(self.lost_corrections[:_SHOWN])
            lines.append(
                f"{len(self.lost_corrections):,} removed rows had your corrections, kept for their return: {shown}"
            )
        if self.left_out:
            shown = ", ".join(file for file, _ in self.left_out[:_SHOWN])
            lines.append(f"{len(self.left_out):,} runs are damaged or unfinished, and were left out: {shown}")
        return "\n".join(lines)


class TooManyRemovals(InputError):
    """A sync would remove more rows than `max_removed` allows. `problem` says how many; `summary` has all counts."""

    def __init__(self, summary: Summary, origin: str, rows: int) -> None:
        super().__init__(summary, origin, rows)
        self.summary = summary
        self.problem = f"this would remove {summary.removed:,} of the {rows:,} rows of the origin {origin!r}"

    def __str__(self) -> str:
        return (
            f"{self.problem}, which is more than max_removed allows; nothing was changed, and max_removed=1 allows it"
        )

"""A hit in a spectral library."""

from collections.abc import Sequence
from typing import ClassVar

from dshdb.core.results import About, Hit
from dshdb.spectra.engine.encoding import decode_details
from dshdb.spectra.metadata import aliases
from dshdb.spectra.spectrum import Spectrum, file_of

QUERY_COLUMNS = ("query_file", "query_name", "query_precursor_mz", "query_retention_time", "query_scan")


def query_cells(query: Spectrum) -> tuple[object, ...]:
    fields = query.metadata
    scan = aliases.find_value(fields, "scan") or fields.get("title")  # as the file has it, whatever the id has become
    return file_of(query), fields.get("name"), query.precursor_mz, fields.get("retention_time"), scan


def about(queries: Sequence[Spectrum]) -> About:
    return About(QUERY_COLUMNS, list(map(query_cells, queries)))


class SpectrumHit(Hit):
    """`score` is in the measure that the search ranked by. The others count the peaks that its mode matches."""

    __slots__ = ("_details",)
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score", "entropy", "cosine", "matched_peaks", "precursor_difference")
    id: str

    def __init__(self, id: str, score: float, packed: bytes, *details: int) -> None:
        self.id = id
        self.score = score
        self._metadata = packed
        self._details = details

    @property
    def entropy(self) -> float:
        return decode_details(*self._details)[0]

    @property
    def cosine(self) -> float:
        return decode_details(*self._details)[1]

    @property
    def matched_peaks(self) -> int:
        return decode_details(*self._details)[2]

    @property
    def precursor_difference(self) -> float | None:
        """The query's precursor m/z less the hit's; None if either has none."""
        return decode_details(*self._details)[3]

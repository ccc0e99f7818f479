"""A hit in a spectral library."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, cast

from dshdb.core.results import FIRST_COLUMNS, About, Hit
from dshdb.spectra.engine.encoding import decode_details
from dshdb.spectra.metadata import aliases
from dshdb.spectra.spectrum import Spectrum, file_of

EI_COLUMNS = ("weighted_cosine", "reverse_cosine", "ri_difference")
QUERY_COLUMNS = ("query_file", "query_name", "query_precursor_mz", "query_retention_time", "query_scan")


def list_columns(ionization: str | None) -> list[str]:
    """Return the columns of a table of hits."""
    if ionization:
        own = [*EI_COLUMNS, "matched_peaks", "name", "inchikey", "smiles", "formula", "retention_index"]
    else:
        own = [*SpectrumHit._COLUMNS[2:], "name", "inchikey", "smiles", "precursor_mz"]
    return [*FIRST_COLUMNS, *own, *QUERY_COLUMNS[:-1], "decoy", QUERY_COLUMNS[-1]]


def query_cells(query: Spectrum) -> tuple[object, ...]:
    fields = query.metadata
    scan = aliases.find_value(fields, "scan") or fields.get("title")  # as the file has it, whatever the id has become
    return file_of(query), fields.get("name"), query.precursor_mz, fields.get("retention_time"), scan


class _QueryCells:
    """The cells of each query. Most results never become a table, so they are made when they are asked for."""

    def __init__(self, queries: Sequence[Spectrum]) -> None:
        self._queries = queries

    def __getitem__(self, number: int) -> tuple[object, ...]:
        return query_cells(self._queries[number])

    def __reduce__(self) -> tuple[object, ...]:
        return list, (list(map(query_cells, self._queries)),)


def about(queries: Sequence[Spectrum]) -> About:
    return About(QUERY_COLUMNS, cast("Sequence[tuple[object, ...]]", _QueryCells(queries)))


class SpectrumHit(Hit):
    """A library spectrum that a search found, with its `id` and `metadata`. `score` is in the measure that the search
    ranked by. The other measures use the peaks that the search's mode matches."""

    __slots__ = ("_details",)
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score", "entropy", "cosine", "matched_peaks", "precursor_difference")
    id: str

    def __init__(self, id: str, score: float, packed: bytes, *details: int) -> None:
        self.id = id
        self.score = score
        self._metadata = packed
        self._details = details

    def _list_scores(self) -> Iterable[object]:
        return self.id, self.score, *decode_details(*self._details)

    @property
    def entropy(self) -> float:
        """The entropy similarity of the query and the hit, from 0 to 1."""
        return decode_details(*self._details)[0]

    @property
    def cosine(self) -> float:
        """The cosine similarity of the query and the hit, from 0 to 1."""
        return decode_details(*self._details)[1]

    @property
    def matched_peaks(self) -> int:
        """The number of the query's peaks that are paired with a peak of the hit."""
        return decode_details(*self._details)[2]

    @property
    def precursor_difference(self) -> float | None:
        """The query's precursor m/z minus the hit's, or None if either has no precursor."""
        return decode_details(*self._details)[3]

    @property
    def weighted_cosine(self) -> float | None:
        """In an EI library, the cosine of intensity^0.53 × m/z^1.3 over all peaks. In any other, None."""
        return None

    @property
    def reverse_cosine(self) -> float | None:
        """In an EI library, the weighted cosine without the query's peaks that the hit lacks."""
        return None

    @property
    def ri_difference(self) -> float | None:
        """In an EI library, the query's retention index minus the hit's, if both have one."""
        return None


class EIHit(SpectrumHit):
    """A hit in an EI library. Its `score` is the cosine of the peaks as the library's model weighs them."""

    __slots__ = ("_own",)
    _COLUMNS: ClassVar[tuple[str, ...]] = ("id", "score", *EI_COLUMNS, "matched_peaks")

    def __init__(self, id: str, score: float, packed: bytes, *details: Any) -> None:
        super().__init__(id, score, packed, *details[:-1])
        self._own: tuple[float, float, float | None] = details[-1]

    def _list_scores(self) -> Iterable[object]:
        return self.id, self.score, *self._own, self.matched_peaks

    @property
    def weighted_cosine(self) -> float | None:
        return self._own[0]

    @property
    def reverse_cosine(self) -> float | None:
        return self._own[1]

    @property
    def ri_difference(self) -> float | None:
        return self._own[2]

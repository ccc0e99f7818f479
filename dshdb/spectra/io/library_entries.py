"""What the library formats of proteomics and Thermo have in common."""

from collections.abc import Callable, Mapping

from dshdb.spectra.io.record import Peaks, Record
from dshdb.spectra.metadata.peptides import split_sequence


def _to_items(values: Mapping[str, object]) -> dict[str, str]:
    found = {key: str(value).strip() for key, value in values.items() if not isinstance(value, bytes | None)}
    found = {key: text for key, text in found.items() if text and (text != "NA" or key == "sequence")}
    if modified := found.get("modified_sequence", found.get("sequence", "")).strip("_"):
        sequence, modifications = split_sequence(modified)
        found["modified_sequence"] = modified
        found.setdefault("sequence", sequence)
        found.setdefault("modifications", modifications)
        found.setdefault("name", f"{modified}/{found['charge']}" if "charge" in found else modified)
        found.setdefault("title", found["name"])
    return found


def to_record(
    values: Mapping[str, object],
    peaks_from: Callable[[Record], Peaks],
    decoy: bool | None = None,
    line: int | None = None,
    more: Mapping[str, object] | None = None,
) -> Record:
    """Make an entry from its values under our names. A peptide is named by its modified sequence and its charge.

    `values` are those that release 2 read, and give the id. `more` adds to them, or corrects them.
    """
    first = _to_items(values)
    record = Record(line, peaks_from, list(first.items()), typed=None if decoy is None else {"decoy": decoy})
    if more:
        better = _to_items({**values, **more}) | {"title": first.get("title", "")}
        record.mend(list(better.items()))
    return record

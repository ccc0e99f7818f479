"""What the library formats of proteomics and Thermo have in common."""

from collections.abc import Callable, Mapping

from dshdb.spectra.formats.records import Peaks, Record
from dshdb.spectra.metadata.peptides import split_sequence


def record_of(
    values: Mapping[str, object],
    peaks_from: Callable[[Record], Peaks],
    decoy: bool | None = None,
    line: int | None = None,
) -> Record:
    """An entry, from its values under our names. A peptide is named by its modified sequence and its charge."""
    found = {key: str(value).strip() for key, value in values.items() if not isinstance(value, bytes | None)}
    found = {key: text for key, text in found.items() if text and (text != "NA" or key == "sequence")}
    if modified := found.get("modified_sequence", found.get("sequence", "")).strip("_"):
        sequence, modifications = split_sequence(modified)
        found["modified_sequence"] = modified
        found.setdefault("sequence", sequence)
        found.setdefault("modifications", modifications)
        found.setdefault("name", f"{modified}/{found['charge']}" if "charge" in found else modified)
        found.setdefault("title", found["name"])
    return Record(line, peaks_from, list(found.items()), typed=None if decoy is None else {"decoy": decoy})

"""What the library formats of proteomics and Thermo have in common."""

import re
from collections.abc import Callable, Mapping

from dshdb.spectra.formats.records import Peaks, Record

_TOKEN = re.compile(r"\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]|\((?:[^()]|\([^()]*+\))*+\)|\{[^{}]*+\}|.")


def split_sequence(modified: str) -> tuple[str, str]:
    """The bare sequence, and its modifications as "position:text", where 0 is the N-terminus."""
    residues: list[str] = []
    modifications = []
    for token in _TOKEN.findall(modified):
        if len(token) > 1:
            modifications.append(f"{len(residues)}:{token[1:-1]}")
        elif token.isupper():
            residues.append(token)
    return "".join(residues), ";".join(modifications)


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

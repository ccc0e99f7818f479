"""A peptide's sequence and modifications, as libraries spell them."""

import re
from collections.abc import Mapping

_TOKEN = re.compile(r"\[(?>(?:[^\[\]]|\[[^\[\]]*+\])*)\]|\((?>(?:[^()]|\([^()]*+\))*)\)|\{[^{}]*+\}|.")
# "AASGTLK/2", and NIST's "AACLK/2_1(2,C,CAM)_46eV", which lists the modifications and the energy.
_ION = re.compile(r"(?P<sequence>[n_]?[A-Z\[(](?>(?:[A-Z]|\[[^\]]*+\]|\([^)]*+\))+)_?)/[0-9]{1,2}(?:_(?P<rest>.*+))?")
_MODS = re.compile(r"(?<![\w-])Mods=(\S++)")
# "/4,C,ICAT-C:13C(9)" or "(4,C,CAM)": a position from 0, the residue, and a name.
_MODIFICATION = re.compile(r"[/(](-?[0-9]{1,5}),[A-Za-z],((?>(?:[^/()]|\([^(),]*+\))+))")


def split_sequence(modified: str) -> tuple[str, str]:
    """Return the bare sequence, and its modifications as "position:text", where 0 is the N-terminus."""
    residues: list[str] = []
    modifications = []
    for token in _TOKEN.findall(modified):
        if len(token) > 1:
            modifications.append(f"{len(residues)}:{token[1:-1]}")
        elif token.isupper():
            residues.append(token)
    return "".join(residues), ";".join(modifications)


def sequence_from_name(metadata: Mapping[str, object]) -> str | None:
    """Return the modified sequence of an entry of NIST or SpectraST, such as "AAS[Phospho]GTLK"."""
    name = metadata.get("name")
    if not isinstance(name, str) or "/" not in name or not (ion := _ION.fullmatch(name.strip())):
        return None
    stated = _MODS.search(str(metadata.get("comment") or metadata.get("comments") or ""))
    listed = _MODIFICATION.findall(stated[1] if stated else str(metadata.get("mods") or ion["rest"] or ""))
    if not listed:
        return ion["sequence"].strip("_")
    residues = list(split_sequence(ion["sequence"])[0])
    before = after = ""
    for place, modification in sorted((int(place), modification) for place, modification in listed):
        if place == -1:  # SpectraST's N-terminus. Its C-terminus is -2.
            before += f"[{modification}]-"
        elif 0 <= place < len(residues):
            residues[place] += f"[{modification}]"
        else:
            after += f"-[{modification}]"
    return before + "".join(residues) + after

"""The connectivity block of an InChIKey, which is its first 14 characters, from a key, an InChI or a SMILES."""

import functools
import hashlib
import importlib.util
import re
from itertools import product
from string import ascii_uppercase

from dshdb.base import forks

BLOCK = 14
_KEY = re.compile(r"(?<![A-Z])[A-Z]{14}-[A-Z]{10}(?:-[A-Z])?\b")
# The formula and the layers of connections, hydrogens and charge. Protons, stereochemistry and isotopes follow.
_MAIN_LAYERS = re.compile(
    r'"?(?:InChI=)*1S?/(?P<layers>(?P<formula>[0-9A-Za-z.]++)(?>(?:/[chq][^/\s"]*+)*))(?:[/\s"]|\Z)'
)
_LONGEST_SMILES = 2000  # characters; InChI itself stops at 1,024 atoms


def find_key(text: str) -> str | None:
    """Return the InChIKey that stands anywhere in the text."""
    match = _KEY.search(text)
    return match[0] if match else None


def formula_in(inchi: str) -> str | None:
    match = _MAIN_LAYERS.match(inchi.strip())
    return match["formula"] if match else None


@functools.cache
def _triplets() -> list[str]:
    """List the 16,384 triplets by which an InChIKey spells 14 bits: all but E.. and TAA to TTV."""
    spelled = map("".join, product(ascii_uppercase, repeat=3))
    return [letters for letters in spelled if letters[0] != "E" and not "TAA" <= letters <= "TTV"]


@functools.lru_cache(1 << 16)
def block_from_inchi(inchi: str) -> str | None:
    """Compute the connectivity block, which spells the first 65 bits of the SHA-256 of the main layers."""
    if not (match := _MAIN_LAYERS.match(inchi.strip())):
        return None
    bits = int.from_bytes(hashlib.sha256(match["layers"].encode()).digest()[:9], "little")
    first, second = divmod(bits >> 56 & 0x1FF, 26)
    triplets = (_triplets()[bits >> shift & 0x3FFF] for shift in range(0, 56, 14))
    return "".join((*triplets, ascii_uppercase[first], ascii_uppercase[second]))


@functools.cache
def has_rdkit() -> bool:
    return importlib.util.find_spec("rdkit") is not None


def inchi_from_smiles(smiles: str) -> str | None:
    """Convert a SMILES with RDKit. Return None if that fails, or if the extra `chem` is not installed."""
    return _convert(smiles) if has_rdkit() and len(smiles) <= _LONGEST_SMILES else None


@functools.lru_cache(1 << 16)
def _convert(smiles: str) -> str | None:
    with forks.guard():
        from rdkit import Chem, rdBase

    with rdBase.BlockLogs():
        molecule = Chem.MolFromSmiles(smiles) if smiles.isascii() else None
        return (molecule and Chem.MolToInchi(molecule, options="-SNon")) or None

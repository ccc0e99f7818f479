"""Putting the page together, with its data, style and script inside. Users' text reaches it only as JSON."""

import base64
import datetime
import hashlib
import json
from collections.abc import Mapping
from importlib import resources

from dshdb.base import forks, output
from dshdb.base.output import PathLike
from dshdb.spectra.metadata import inchi

_MOST_ATOMS = 150
_UNITS = 10  # to an ångström


def lay_out(smiles: object) -> list[list[object]] | None:
    """Return the atoms as x, y and label, and the bonds as two atoms and an order. None without the extra `chem`."""
    if not (inchi.has_rdkit() and isinstance(smiles, str) and smiles.isascii() and 0 < len(smiles) < 10 * _MOST_ATOMS):
        return None
    with forks.guard():
        from rdkit import Chem, rdBase
        from rdkit.Chem import rdDepictor

    with rdBase.BlockLogs():
        molecule = Chem.MolFromSmiles(smiles)
        if molecule is None or not 0 < molecule.GetNumAtoms() <= _MOST_ATOMS:
            return None
        Chem.Kekulize(molecule)
        rdDepictor.Compute2DCoords(molecule)
    atoms: list[object] = []
    for number, (x, y, _) in enumerate((molecule.GetConformer().GetPositions() * _UNITS).round().tolist()):
        atom = molecule.GetAtomWithIdx(number)
        symbol, charge, label = atom.GetSymbol(), atom.GetFormalCharge(), ""
        if symbol != "C" or charge or not atom.GetDegree():
            hydrogens = ("", "H", "H₂", "H₃", "H₄")[min(atom.GetTotalNumHs(), 4)]
            label = symbol + hydrogens + ("⁺" if charge > 0 else "⁻") * min(abs(charge), 3)
        atoms += int(x), -int(y), label
    bonds: list[object] = []
    for bond in map(molecule.GetBondWithIdx, range(molecule.GetNumBonds())):
        bonds += bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), int(bond.GetBondTypeAsDouble())
    return [atoms, bonds]


_SCRIPTS = ("elements", "rows", "marks", "plot", "structure", "detail", "table")
_ESCAPES = {ord(character): f"\\u{ord(character):04x}" for character in "<>&\u2028\u2029"}


def _hash(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _read(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def write(path: PathLike, data: Mapping[str, object]) -> None:
    style, script = _read("report.css"), '"use strict";\n' + "".join(_read(f"{name}.js") for name in _SCRIPTS)
    policy = f"default-src 'none'; script-src 'sha256-{_hash(script)}'; style-src 'sha256-{_hash(style)}'"
    page = _read("report.html").replace("@policy@", policy).replace("@style@", style).replace("@script@", script)
    before, after = page.split("@data@")
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).translate(_ESCAPES)
    head = json.dumps({"key": _hash(text), "date": datetime.date.today().isoformat()})
    with output.atomic_write(path) as file:
        file.write(f"{before}{head[:-1]},{text[1:]}{after}".encode())

"""Structures for the page to draw, laid out by RDKit. They are numbers and symbols, so no markup comes from a file."""

from dshdb.base import forks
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

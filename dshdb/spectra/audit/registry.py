"""What the checks need to know of all rows. It is kept in a temporary SQLite file, so that memory stays bounded."""

import functools
import hashlib
import math
import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dshdb.base.metadata import Metadata
from dshdb.spectra.chemistry import formulas
from dshdb.spectra.metadata import compound, inchi
from dshdb.spectra.metadata.values import split_name
from dshdb.spectra.spectrum import Spectrum

FEWEST_PEAKS = 3  # fewer can be the same by chance
_TABLES = """
    CREATE TABLE names AS SELECT compound, label, name, key, count(*) AS size FROM spectra
        WHERE compound NOT NULL AND label NOT NULL GROUP BY 1, 2, 3, 4;
    CREATE INDEX names_of_compounds ON names (compound);
    CREATE INDEX compounds_of_names ON names (label);
    CREATE TABLE formulas AS SELECT compound, formula, mode, count(*) AS size FROM spectra GROUP BY 1, 2, 3;
    CREATE INDEX formulas_of_compounds ON formulas (compound);
    CREATE INDEX by_peaks ON spectra (peaks, id);
"""


class Labels(NamedTuple):
    compound: float | None  # by structure or sequence
    name: float | None

    @property
    def best(self) -> float | None:
        return self.name if self.compound is None else self.compound


class Naming(NamedTuple):
    compound: float
    label: float
    name: str
    key: str | None
    size: int


class Twin(NamedTuple):
    id: str
    compound: float | None
    label: float | None
    name: str | None
    formula: str | None
    precursor: float | None


@functools.lru_cache(1 << 14)
def _label_texts(*values: str | None) -> Labels:
    fields = {name: value for name, value in zip(compound.IDENTIFYING_FIELDS, values, strict=True) if value}
    key, _, name = compound.read_identity(fields)
    return Labels(None if math.isnan(key) else key, None if math.isnan(name) else name)


def read_labels(fields: Metadata) -> Labels:
    return _label_texts(*[str(fields[name]) if name in fields else None for name in compound.IDENTIFYING_FIELDS])


def read_name(fields: Metadata) -> str | None:
    return split_name(str(fields["name"]))[0] if fields.get("name") else None


def digest_peaks(spectrum: Spectrum) -> bytes | None:
    """The same for peaks that were only scaled, sorted or rounded otherwise."""
    if len(spectrum.mz) < FEWEST_PEAKS or not (top := spectrum.intensity.max()):
        return None
    order = spectrum.mz.argsort()
    content = np.rint(spectrum.mz[order] * 1e4).tobytes() + np.rint(spectrum.intensity[order] * (100 / top)).tobytes()
    return hashlib.blake2b(content, digest_size=10).digest()


@functools.lru_cache(1 << 14)
def spell_formula(text: str) -> str | None:
    formula = formulas.parse_formula(text)
    return formula and str(formula.without_labels()._replace(charge=0))


class Registry:
    def __init__(self, spectra: Iterable[Spectrum]) -> None:
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE spectra (id, compound, label, name, formula, precursor, key, mode, peaks)")
        self._database.executemany(
            "INSERT INTO spectra VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", map(self._describe, spectra)
        )
        self._database.executescript(_TABLES)
        self.list_names = functools.lru_cache(4096)(functools.partial(self._list_namings, "compound"))
        self.list_compounds = functools.lru_cache(4096)(functools.partial(self._list_namings, "label"))
        self.list_formulas = functools.lru_cache(4096)(self._list_formulas)

    def close(self) -> None:
        self._database.close()

    @staticmethod
    def _describe(one: Spectrum) -> tuple[object, ...]:
        fields = one.metadata
        formula, key = spell_formula(str(fields.get("formula"))), inchi.find_key(str(fields.get("inchikey")))
        return (
            one.id,
            *read_labels(fields),
            read_name(fields),
            formula,
            one.precursor_mz,
            key,
            one.ion_mode,
            digest_peaks(one),
        )

    def _list_namings(self, column: str, value: float) -> list[Naming]:
        query = f"SELECT * FROM names WHERE {column} = ? ORDER BY size DESC, length(name), name LIMIT 200"
        return list(map(Naming._make, self._database.execute(query, [value])))

    def _list_formulas(self, label: float) -> list[tuple[str | None, str | None, int]]:
        """Return how many spectra a compound has with each formula and ion mode."""
        return self._database.execute("SELECT formula, mode, size FROM formulas WHERE compound = ?", [label]).fetchall()

    def list_twins(self) -> Iterable[tuple[Twin, Twin]]:
        """Yield each row whose peaks another has too, with the first of those; for that one, with one that differs."""
        shared = "SELECT peaks FROM spectra WHERE peaks NOT NULL GROUP BY 1 HAVING count(*) > 1"
        query = f"SELECT {', '.join(Twin._fields)} FROM spectra WHERE peaks = ? ORDER BY id"
        for (peaks,) in self._database.execute(shared):
            twins = map(Twin._make, self._database.execute(query, [peaks]))
            first, stranger = next(twins), None
            for twin in twins:
                stranger = stranger or (twin if are_strangers(first, twin) else None)
                yield twin, first
            if stranger:
                yield first, stranger


def are_strangers(one: Twin, other: Twin) -> bool:
    """Tell whether two rows say that they are of different compounds."""
    if one.compound is not None and other.compound is not None:
        return one.compound != other.compound
    return None not in (one.label, other.label) and one.label != other.label

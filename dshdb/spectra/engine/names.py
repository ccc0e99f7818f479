"""The name that a library most often gives to a compound."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from dshdb.base.metadata import Metadata
from dshdb.core.docvalues import FieldValues
from dshdb.core.table import AnyTable
from dshdb.spectra.metadata import compound

# By the labels of a compound and of a name: how many rows have both, and the first in alphabetical order.
NameCounts = tuple[Counter[tuple[float, float]], dict[tuple[float, float], Metadata]]


def _order(row: Metadata) -> tuple[object, ...]:
    name = str(row.get("name"))
    return "smiles" not in row, len(name), name, str(row.get("inchikey")), str(row.get("smiles"))


def count_names(table: AnyTable, labels: Sequence[float]) -> NameCounts:
    """Count the names among the rows whose InChIKey has one of the labels."""
    counts, rows = Counter[tuple[float, float]](), dict[tuple[float, float], Metadata]()
    reader, snapshot = table.read()
    with reader:
        for member in snapshot.members:
            values = FieldValues(reader, member.rows)
            keys = values.convert("inchikey", compound.label_key)
            chosen = np.flatnonzero(np.isin(keys, labels) & member.mask())
            spellings = np.stack([keys, *(values.convert(field, compound.label) for field in ("name", "smiles"))])
            _, firsts, sizes = np.unique(np.nan_to_num(spellings[:, chosen]), True, False, True, axis=1)
            for key, row, size in zip(keys[chosen[firsts]].tolist(), values.decode(chosen[firsts]), sizes, strict=True):
                if not np.isnan(name := compound.label_name(row.get("name"))):
                    counts[key, name] += int(size)
                    rows[key, name] = min(rows.get((key, name), row), row, key=_order)
    return counts, rows


def choose_commonest(parts: Iterable[NameCounts]) -> dict[float, Metadata]:
    """Return a row for each compound, out of the counts of all shards. Of names that tie, the shortest wins."""
    counts, rows = Counter[tuple[float, float]](), dict[tuple[float, float], Metadata]()
    for some, examples in parts:
        counts.update(some)
        rows |= {pair: min(rows.get(pair, row), row, key=_order) for pair, row in examples.items()}
    ranked = sorted(counts, key=lambda pair: (-counts[pair], _order(rows[pair])), reverse=True)
    return {key: rows[key, name] for key, name in ranked}

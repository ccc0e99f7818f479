"""The data of a report, as lists that `rows.js` gives names to."""

from itertools import pairwise
from typing import Any

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.metadata import Metadata
from dshdb.spectra import provenance
from dshdb.spectra.engine import encoding, peak_match
from dshdb.spectra.engine.hit import query_cells
from dshdb.spectra.identify.run import CAUSES, IdentifyResult
from dshdb.spectra.metadata import compound, implied
from dshdb.spectra.provenance import shorten
from dshdb.spectra.report import page
from dshdb.spectra.spectrum import as_text
from dshdb.spectra.tolerance import UNITS
from dshdb.theory.weights import SCALE

_PEAKS = 80  # the strongest of a spectrum that are drawn, beside all that match
_CANDIDATES = 5
_TEXT = 300  # characters of a field
_THERMO = "controllerType=0 controllerNumber=1 "  # before the number of each of its scans
# All that a report shows of a library's record. It is made to be sent on, and any other field may be private.
_FIELDS = (
    *("name", "formula", "inchikey", "smiles", "modified_sequence", "precursor_mz", "adduct", "charge", "ion_mode"),
    *("collision_energy", "instrument_type", "retention_time", "method", "contributor", "license"),
)
_MOST_STRUCTURES = 4000  # each takes half a millisecond

PageData = dict[str, object]


def to_text(value: object) -> str:
    return "" if value is None else as_text(value)[:_TEXT]


def _number(value: object) -> float | None:
    return round(value, 4) if isinstance(value, int | float) and abs(value) < 1e15 else None


class Pool:
    """Numbers the distinct things that many rows refer to."""

    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}

    def number(self, item: object) -> int:
        return self.numbers.setdefault(item, len(self.numbers))

    def lay_out(self) -> list[object]:
        return [page.lay_out(smiles) for smiles in list(self.numbers)[:_MOST_STRUCTURES]]


def _draw(cleaned: Any, matched: Array) -> tuple[list[list[object]], Array]:
    """Return the cleaned peaks of each spectrum, which are those that were scored, and each peak's place among the
    drawn.

    A spectrum is its m/z in steps of 0.0001, its heights in thousandths, and how many weak peaks are left out.
    """
    counts = cleaned.heads["count"]
    owners, starts = np.repeat(np.arange(len(counts)), counts), offsets_of(counts)
    heights = cleaned.entries["unit"].astype(np.float64)
    order = np.lexsort((-heights, owners))
    kept = np.zeros(len(owners), bool)
    kept[order] = np.arange(len(owners)) - starts[owners] < _PEAKS
    kept[matched] = True
    heights = np.rint(1000 * heights / heights[order[starts[owners]]]).astype(int)[kept].tolist()
    mz = np.rint(cleaned.entries["position"][kept] / (UNITS / 10_000)).astype(int).tolist()
    bounds = offsets_of(np.bincount(owners[kept], minlength=len(counts)))
    spans = zip(pairwise(bounds.tolist()), counts.tolist(), strict=True)
    drawn = [[mz[first:end], heights[first:end], count - (end - first)] for (first, end), count in spans]
    return drawn, np.cumsum(kept) - 1 - bounds[owners]


def describe_scans(outcome: IdentifyResult, places: Array, smiles: Pool) -> PageData:
    counts = np.minimum(np.diff(outcome.bounds)[places], _CANDIDATES)
    firsts = offsets_of(counts)
    shown = np.repeat(outcome.bounds[places] - firsts[:-1], counts) + np.arange(firsts[-1])
    best, asking = outcome.best[shown], np.repeat(np.arange(len(places)), counts)
    references, rows = np.unique(best["reference"], return_inverse=True)
    stored = [outcome.rows[reference] for reference in references.tolist()]
    rules = outcome.codec.rules
    ours = encoding.encode(rules, encoding.pack_peaks([outcome.queries[place] for place in places]))
    theirs = encoding.encode(rules, Ragged.of([encoding.original_peaks(row.record) for row in stored]))
    pairs = peak_match.matches(ours.take(asking), theirs.take(rows))
    (our_peaks, our_places), (their_peaks, their_places) = _draw(ours, pairs.query), _draw(theirs, pairs.stored)
    matched = np.stack([our_places[pairs.query], their_places[pairs.stored]], 1).reshape(-1).tolist()
    bounds = (2 * np.searchsorted(pairs.pair, np.arange(len(rows) + 1))).tolist()
    scores = (np.array([best[name] for name in ("score", "entropy", "product")]) / SCALE).round(3).T.tolist()
    numbers = zip(rows.tolist(), outcome.probability[shown].tolist(), scores, best["precursor"].tolist(), strict=True)
    candidates = [
        [row, round(probability, 4), *measures, round(difference / UNITS, 5), matched[first:end]]
        for (row, probability, measures, difference), (first, end) in zip(numbers, pairwise(bounds), strict=True)
    ]
    files, texts, queries = Pool(), Pool(), []
    for number, place in enumerate(places.tolist()):
        query = outcome.queries[place]
        file, name, precursor, time, scan = query_cells(query)
        label = to_text(scan or query.id or place).removeprefix(_THERMO)
        cells = [
            files.number(file or ""),
            to_text(query.id or place),
            label,
            to_text(name),
            _number(precursor),
            _number(time),
        ]
        certainty = outcome.q_value[place], outcome.match_q_value[place], outcome.match_probability[place].round(4)
        own = candidates[firsts[number] : firsts[number + 1]]
        queries.append([*cells, *map(float, certainty), int(outcome.causes[place]), our_peaks[number], own])
    described: list[Metadata] = [metadata.decode(row.metadata) for row in stored]
    _, compounds = np.unique(compound.label_compounds(described, outcome.group_by), False, True, equal_nan=False)
    for row in rows[firsts[:-1][counts > 0]].tolist():  # the hits get their structures first
        smiles.number(to_text(described[row].get("smiles")))
    records = []
    for row, number, fields, peaks in zip(stored, compounds.tolist(), described, their_peaks, strict=True):
        known = fields | implied.find_missing(fields)
        listed = [texts.number(to_text(part)) for name in _FIELDS if name in known for part in (name, known[name])]
        records.append([row.id.decode(), number, listed, smiles.number(to_text(fields.get("smiles"))), peaks])
    names = shorten(list(files.numbers))
    return {"files": names, "queries": queries, "records": records, "texts": list(texts.numbers), "causes": CAUSES}


def describe_identifications(outcome: IdentifyResult, places: Array, fdr: float, level: str) -> PageData:
    smiles = Pool()
    return describe_scans(outcome, places, smiles) | {
        "fdr": fdr,
        "level": level,
        "caveats": [*outcome.caveats, *outcome.advice],
        "provenance": outcome.provenance,
        "madeBy": provenance.describe(outcome.provenance or {}),
        "structures": smiles.lay_out(),
    }

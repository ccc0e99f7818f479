"""The report: one page with its data, style and script inside. Users' text reaches it only as JSON."""

import base64
import hashlib
import json
import os
from collections.abc import Sequence
from importlib import resources
from itertools import pairwise

import numpy as np

from dshdb.base import metadata, output
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.output import PathLike
from dshdb.spectra.engine import encoding, peak_match
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.hit import query_cells
from dshdb.spectra.identify.run import IdentifyResult
from dshdb.spectra.metadata import compound
from dshdb.spectra.spectrum import as_text
from dshdb.spectra.tolerance import UNITS
from dshdb.theory.weights import SCALE

_PEAKS = 120  # the strongest of a spectrum that are drawn
_CANDIDATES = 5
_TEXT = 300  # characters of a field
_ESCAPES = {ord(character): f"\\u{ord(character):04x}" for character in "<>&\u2028\u2029"}


def _drawn(mz: Array, intensity: Array) -> list[list[float]]:
    """Return the m/z of the strongest peaks, and their heights in thousandths of the base peak."""
    kept = np.sort(np.argsort(-intensity, kind="stable")[:_PEAKS])
    heights = (intensity[kept] / (intensity.max(initial=0) or 1) * 1000).round().astype(int)
    return [np.minimum(mz[kept], 1e9).round(4).tolist(), heights.tolist()]


def _text(value: object) -> str:
    return "" if value is None else as_text(value)[:_TEXT]


def _number(value: object) -> float | None:
    return round(value, 4) if isinstance(value, int | float) and abs(value) < 1e15 else None


def _matches(
    outcome: IdentifyResult, places: Array, queries: Array, raws: Sequence[bytes], rows: Array
) -> list[list[list[float]]]:
    """Return the m/z of the matching cleaned peaks, for each pair of indices in `queries` and `rows`."""
    rules = SpectralCodec(outcome.settings).rules
    asked = encoding.encode(rules, encoding.pack_peaks([outcome.queries[place] for place in places]))
    stored = encoding.encode(rules, Ragged.of(raws))
    found = peak_match.matches(asked.take(queries), stored.take(rows))
    ours = (asked.entries["position"][found.query] / UNITS).round(4).tolist()
    theirs = (stored.entries["position"][found.stored] / UNITS).round(4).tolist()
    bounds = np.searchsorted(found.pair, np.arange(len(rows) + 1)).tolist()
    return [[ours[first:end], theirs[first:end]] for first, end in pairwise(bounds)]


def _short_names(files: list[str]) -> list[str]:
    """Drop the folders unless they tell the files apart, since the page may be sent to others."""
    names = [os.path.basename(file) for file in files]
    return names if len(set(names)) == len(names) else files


def _data(outcome: IdentifyResult, places: Array, fdr: float, level: str) -> dict[str, object]:
    counts = np.minimum(np.diff(outcome.bounds)[places], _CANDIDATES)
    firsts = offsets_of(counts)
    shown = np.repeat(outcome.bounds[places] - firsts[:-1], counts) + np.arange(firsts[-1])
    best = outcome.best[shown]
    references, rows = np.unique(best["reference"], return_inverse=True)
    stored = [outcome.rows[reference] for reference in references.tolist()]
    raws = [encoding.original_peaks(row.record) for row in stored]
    matches = _matches(outcome, places, np.repeat(np.arange(len(places)), counts), raws, rows)
    scores = (np.array([best[name] for name in ("score", "entropy", "product")]) / SCALE).round(3).T.tolist()
    candidates = [
        [row, round(probability, 4), *measures, round(difference / UNITS, 5), *matched]
        for row, probability, measures, difference, matched in zip(
            rows.tolist(), outcome.probability[shown].tolist(), scores, best["precursor"].tolist(), matches, strict=True
        )
    ]
    files: dict[str, int] = {}
    queries = []
    for number, place in enumerate(places.tolist()):
        query = outcome.queries[place]
        file, name, precursor, time, _ = query_cells(query)
        cells = [files.setdefault(_text(file), len(files)), _text(query.id or place), _text(name)]
        certainty = (outcome.q_value[place], outcome.match_q_value[place], outcome.match_probability[place].round(4))
        numbers = [_number(precursor), _number(time), *map(float, certainty)]
        queries.append(
            [*cells, *numbers, *_drawn(query.mz, query.intensity), candidates[firsts[number] : firsts[number + 1]]]
        )
    described = [metadata.decode(row.metadata) for row in stored]
    _, compounds = np.unique(compound.label_compounds(described, outcome.group_by), False, True, equal_nan=False)
    records = [
        [
            row.id.decode(),
            number,
            [[_text(name), _text(value)] for name, value in fields.items()],
            *_drawn(*encoding.unpack_peaks(raw)),
        ]
        for row, number, fields, raw in zip(stored, compounds.tolist(), described, raws, strict=True)
    ]
    return {
        "fdr": fdr,
        "level": level,
        "caveats": [*outcome.caveats, *outcome.advice],
        "tolerance": outcome.settings["model"]["tolerance"],
        "knownShare": outcome.prior,
        "files": _short_names(list(files)),
        "queries": queries,
        "records": records,
    }


def _hash(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def write(path: PathLike, outcome: IdentifyResult, places: Array, fdr: float, level: str) -> None:
    page, style, script = (
        (resources.files(__package__) / f"report.{ending}").read_text("utf-8") for ending in ("html", "css", "js")
    )
    policy = f"default-src 'none'; script-src 'sha256-{_hash(script)}'; style-src 'sha256-{_hash(style)}'"
    before, after = (
        page.replace("@policy@", policy).replace("@style@", style).replace("@script@", script).split("@data@")
    )
    data = json.dumps(_data(outcome, places, fdr, level), separators=(",", ":"), allow_nan=False).translate(_ESCAPES)
    with output.atomic_write(path) as file:
        file.write((before + data + after).encode())

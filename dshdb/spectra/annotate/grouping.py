"""Which observations make one row of the table, when there is no feature table to say so."""

import math

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.annotate.evidence import PLAUSIBLE
from dshdb.spectra.annotate.join import find_nearest

SAME_ION = 0.01  # Da
_CONVINCING = 0.5  # the match probability from which an observation links those before and after it


def chain(compounds: Array, times: Array, reach: float) -> Array:
    """Number the runs of one compound's times that have no gap over `reach`. Unknown times are a run of their own."""
    order = np.lexsort((times, compounds))
    gaps = np.diff(np.nan_to_num(times[order], nan=1e12), prepend=-math.inf)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum((np.diff(compounds[order], prepend=-1) != 0) | (gaps > reach)) - 1
    return numbers


def find_best(rows: Array, values: Array) -> Array:
    """Return for each row, in order, its member with the highest value."""
    order = np.lexsort((-values, rows))
    return np.asarray(order[np.diff(rows[order], prepend=-1) != 0])


def measure_spans(rows: Array, times: Array) -> Array:
    spans = np.full((rows.max(initial=-1) + 1, 2), np.nan)
    np.fmin.at(spans[:, 0], rows, times)
    np.fmax.at(spans[:, 1], rows, times)
    return spans


def _absorb_rivals(seen: Array, rows: Array, reach: float) -> Array:
    """An ion at one time is one row, though its scans may favour different isomers. The best match takes the others."""
    best, spans = seen[find_best(rows, seen["match"])], measure_spans(rows, seen["time"]).tolist()
    leaders, founded = np.arange(len(best)), {}  # type: ignore[var-annotated]
    precursors, times = best["precursor"].tolist(), best["time"].tolist()
    for row in np.argsort(-best["match"], kind="stable").tolist():
        cell = int(precursors[row] / SAME_ION)
        for other in (other for near in (cell, cell - 1, cell + 1) for other in founded.get(near, ())):
            is_during = spans[other][0] <= times[row] <= spans[other][1] or abs(times[row] - times[other]) <= reach / 2
            if is_during and abs(precursors[row] - precursors[other]) <= SAME_ION:
                leaders[row] = other
                break
        else:
            founded.setdefault(cell, []).append(row)
    return np.unique(leaders[rows], return_inverse=True)[1]


def _attach(seen: Array, rows: Array, others: Array, reach: float) -> Array:
    """Return the row of each of the `others`: one that has their ion at their time, or -1."""
    ions = np.unique(np.stack([rows, np.round(seen["precursor"] / (5 * SAME_ION))]), axis=1, return_inverse=True)[1]
    best = find_best(ions.ravel(), seen["match"])  # numpy 2.0.0 gives the inverse two dimensions
    spans = measure_spans(rows, seen["time"])[rows[best]]
    known = seen["precursor"][best], seen["time"][best], spans
    return np.append(rows[best], -1)[find_nearest(others["precursor"], others["time"], *known, reach)]


def group(seen: Array, reach: float) -> Array:
    """Return the row of each observation, or -1. Convincing ones found rows first, so that no weak ones bridge two."""
    rows = np.full(len(seen), -1)
    for least in (_CONVINCING, PLAUSIBLE):
        if (founders := (rows < 0) & (seen["match"] >= least)).any():
            some = seen[founders]
            found = _absorb_rivals(some, chain(some["compounds"][:, 0], some["time"], reach), reach)
            rows[founders] = rows.max() + 1 + found
            rest = np.flatnonzero(rows < 0)
            rows[rest] = _attach(some, rows[founders] - rows[founders].min(), seen[rest], reach)
            rows[rest] += np.where(rows[rest] < 0, 0, rows[founders].min())
    return rows

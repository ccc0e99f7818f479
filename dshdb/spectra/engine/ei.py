"""What a search in a GC-EI library adds to its hits: the weighted cosines, and the difference in retention index."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array
from dshdb.core import scan
from dshdb.core.results import HitTable
from dshdb.core.scan import Selection
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.cleaning import NOMINAL_OFFSET
from dshdb.spectra.engine.hit import EIHit, SpectrumHit
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.tolerance import LARGEST_MZ
from dshdb.storage import ids
from dshdb.storage.reader import Reader
from dshdb.storage.snapshot import Snapshot

INTENSITY_POWER, MASS_POWER = 0.53, 1.3  # of Kim et al. (2012)


def sum_by_nominal_mass(mz: Array, intensity: Array) -> Array:
    """Return the intensity at each whole m/z from 0, with the base peak at about 1."""
    kept = mz < LARGEST_MZ
    scaled = intensity[kept] / (intensity.max(initial=0) or 1)
    return np.bincount((mz[kept] + NOMINAL_OFFSET).astype(np.int64), scaled, 1).astype(np.float64)


def _weigh(mz: Array, intensity: Array) -> Array:
    sums = sum_by_nominal_mass(mz, intensity)
    return np.asarray(sums**INTENSITY_POWER * np.arange(len(sums)) ** MASS_POWER)


def _compare(query: Array, stored: Array) -> tuple[float, float]:
    """The reverse form leaves out the query's peaks that the library spectrum lacks."""
    ours, theirs = query[: len(stored)], stored[: len(query)]
    product, norm = float((ours * theirs).sum()), float(np.square(stored).sum())
    if not product:
        return 0.0, 0.0
    whole, shared = float(np.square(query).sum()), float(np.square(ours[theirs > 0]).sum())
    return min(product / math.sqrt(whole * norm), 1.0), min(product / math.sqrt(shared * norm), 1.0)


def _read_index(fields: Mapping[str, object]) -> float:
    return to_number(fields.get("retention_index"))


def extend_hits(
    reader: Reader, snapshot: Snapshot, queries: Sequence[Spectrum], found: HitTable[SpectrumHit]
) -> HitTable[SpectrumHit]:
    names, packed = found.ids.tolist(), found.packed or [b""] * len(found.ids)
    peaks: dict[object, bytes] = {}
    for batch in scan.batches(reader, snapshot, Selection(ids.encode(list(set(names))), ())):
        peaks.update(zip(ids.decode(batch.ids), codecs.list_peaks(batch.records), strict=True))
    more = []
    for query, first, end in zip(queries, found.bounds, found.bounds[1:], strict=False):
        weights, index = _weigh(query.mz, query.intensity), _read_index(query.metadata)
        for at in range(first, end):
            difference = index - _read_index(metadata.decode(packed[at]))
            cosines = _compare(weights, _weigh(*encoding.unpack_peaks(peaks[names[at]])))
            more.append((*cosines, None if math.isnan(difference) else round(difference, 6)))
    return found._replace(hit=EIHit, details=[*found.details, more])

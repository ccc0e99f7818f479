"""The first pass over a study: each scan is scored, and the few numbers that the table needs are kept.

The scans of one run that show one compound at nearly one time become one *observation*. Memory thus grows with the
cells of the table, and not with the scans.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, joined
from dshdb.spectra.annotate import apexes
from dshdb.spectra.engine import candidates as engine
from dshdb.spectra.engine.candidates import Candidates
from dshdb.spectra.identify.features import compute_features
from dshdb.spectra.identify.model import CalibrationModel, rank_candidates
from dshdb.spectra.metadata import compound
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum, from_stored, to_metadata

RIVALS = 6  # candidates that are kept for each observation
ABSENT = -9.0  # the log odds of a compound that is no candidate
PLAUSIBLE = 0.1  # the match probability from which an observation can found a row, and its spectrum is kept

OBSERVATION = np.dtype(
    [
        ("run", "i4"),
        ("feature", "i4"),  # or -1
        ("scans", "i4"),
        ("time", "f4"),  # of the peak's apex if that is known, and else of the most intense scan
        ("is_apex", "?"),
        ("is_negative", "?"),
        ("intensity", "f4"),
        # The rest is of the scan that matches best.
        ("match", "f4"),
        ("precursor", "f8"),
        ("compounds", "i4", RIVALS),  # the likeliest first, and -1 for none
        ("log_odds", "f2", RIVALS),
        ("place", "i8"),  # in the `ScanFile`, or -1
    ]
)


class Scans(NamedTuple):
    spectra: list[Spectrum]
    runs: Array
    features: Array
    times: Array
    intensities: Array


def read_numbers(spectra: Sequence[Spectrum], field: str) -> Array:
    given = [spectrum.metadata.get(field) for spectrum in spectra]
    try:
        return np.array(given, np.float64)
    except (ValueError, TypeError):
        return np.array(list(map(to_number, given)))


class ScanFile:
    """Spectra that wait in a temporary file until it is known which of them the result shows."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._size = 0

    def close(self) -> None:
        self._file.close()

    def keep(self, spectrum: Spectrum) -> int:
        fields = metadata.encode([{"id": spectrum.id, "fields": to_metadata(spectrum)}])[0]
        sizes = np.array([len(fields), len(spectrum.mz)], np.int64)
        place = self._size
        self._size += self._file.write(
            b"".join(part.tobytes() for part in (sizes, spectrum.mz, spectrum.intensity)) + fields
        )
        return place

    def fetch(self, place: int) -> Spectrum:
        self._file.seek(place)
        size, peaks = np.frombuffer(self._file.read(16), np.int64).tolist()
        mz, intensity = np.frombuffer(self._file.read(16 * peaks)).reshape(2, -1).copy()
        stored = metadata.decode(self._file.read(size))
        return from_stored(mz, intensity, stored["id"], stored["fields"], None)


class Evidence:
    """Gathers observations. Compounds are numbered as they are met; `labels` and `records` describe them."""

    def __init__(self, model: CalibrationModel, precursor_weight: float, reach: float, preferred: set[float]) -> None:
        """The compounds with the `preferred` labels are never dropped from a scan's rivals."""
        self._model = model
        self._precursor_weight = precursor_weight
        self._reach = reach
        self._preferred = np.array(sorted(preferred))
        self._numbers: dict[float, int] = {}
        self._parts = [np.empty(0, OBSERVATION)]
        self.records: list[engine.Stored] = []  # [compound]: one of its library spectra
        self.scan_file = ScanFile()
        self.has_candidate: set[int] = set()  # features
        self.with_candidates = 0

    @property
    def labels(self) -> list[float]:
        return list(self._numbers)

    def _number_compounds(self, found: Candidates) -> tuple[Array, Array]:
        labels, references = found.table["group"].copy(), found.table["best"]["reference"]
        for at in np.flatnonzero(np.isnan(labels)).tolist():  # a row that names no compound is one of its own
            labels[at] = compound.label(f"id {found.rows[references[at]].id!r}")
        distinct, firsts, places = np.unique(labels, True, True)
        for label, reference in zip(distinct.tolist(), references[firsts].tolist(), strict=True):
            if label not in self._numbers:
                self._numbers[label] = len(self.records)
                self.records.append(found.rows[reference]._replace(record=b""))
        return labels, np.array([self._numbers[label] for label in distinct.tolist()], np.int32)[places]

    def take(self, scans: Scans, found: Candidates) -> None:
        if not len(found.table):
            return
        features = compute_features(found, self._precursor_weight)
        log_odds, order, shares_a_peak, match = self._model.score(features)
        labels, numbers = self._number_compounds(found)
        asked = found.table["query"][features.starts]
        self.with_candidates += len(asked)
        self.has_candidate.update(np.unique(scans.features[asked]).tolist())

        urgency = log_odds + 100 * np.isin(labels, self._preferred) - 1000 * ~shares_a_peak
        urgency[order[features.starts]] = math.inf
        ranks = np.arange(RIVALS)
        rivals = rank_candidates(urgency, features).take(features.starts[:, None] + ranks, mode="clip")
        present = (ranks < features.counts[:, None]) & shares_a_peak[rivals]
        seen = np.empty(len(asked), OBSERVATION)
        seen["run"], seen["feature"], seen["time"] = scans.runs[asked], scans.features[asked], scans.times[asked]
        seen["intensity"], seen["match"], seen["place"] = scans.intensities[asked], match, asked
        seen["compounds"] = np.where(present, numbers[rivals], -1)
        seen["log_odds"] = np.where(present, np.clip(log_odds[rivals], ABSENT, 30), ABSENT)
        seen["is_negative"] = [scans.spectra[at].ion_mode == "negative" for at in asked.tolist()]
        seen = self._condense(seen[present[:, 0]], scans.spectra)
        best = [scans.spectra[at] for at in seen["place"].tolist()]
        seen["precursor"] = [spectrum.precursor_mz for spectrum in best]
        wanted = (seen["match"] >= PLAUSIBLE) | (seen["feature"] >= 0)
        seen["place"] = [self.scan_file.keep(one) if kept else -1 for one, kept in zip(best, wanted, strict=True)]
        self._parts.append(seen)

    def _find_apexes(self, seen: Array, spectra: Sequence[Spectrum]) -> Array:
        own = [spectra[at] for at in seen["place"].tolist()]
        precursors, signals = np.array([(one.precursor_mz, one.intensity.sum()) for one in own]).reshape(-1, 2).T
        runs, times = 2 * seen["run"] + seen["is_negative"], np.where(seen["feature"] < 0, seen["time"], np.nan)
        return apexes.find_apexes(runs, precursors, times, seen["intensity"], signals, self._reach)

    def _condense(self, seen: Array, spectra: Sequence[Spectrum]) -> Array:
        moments = np.where(seen["feature"] >= 0, 0, np.nan_to_num(seen["time"] // max(self._reach / 2, 1e-3), nan=-1))
        tops = self._find_apexes(seen, spectra)
        seen["is_apex"] = np.isfinite(tops)
        seen["time"] = np.where(seen["is_apex"], tops, seen["time"])
        peaks = np.nan_to_num(tops, nan=-1), seen["is_negative"]
        keys = np.stack([moments, *peaks, seen["compounds"][:, 0], seen["feature"], seen["run"]])
        by_match, by_intensity = (np.lexsort((-np.nan_to_num(seen[name]), *keys)) for name in ("match", "intensity"))
        starts = np.flatnonzero(np.diff(keys[:, by_match], prepend=np.nan).any(0))
        kept = seen[by_match[starts]]
        kept["scans"] = np.diff(starts, append=len(seen))
        kept["time"], kept["intensity"] = (seen[name][by_intensity[starts]] for name in ("time", "intensity"))
        return np.asarray(kept)

    def finish(self) -> Array:
        observations, self._parts = joined(self._parts), []
        return observations


def split_by_run(
    spectra: Iterator[tuple[str, Spectrum]], most: int, most_peaks: int
) -> Iterator[tuple[str, list[Spectrum]]]:
    """Cut a stream into pieces that each have the spectra of one run."""
    run, piece, peaks = "", list[Spectrum](), 0
    for name, spectrum in spectra:
        if piece and (name != run or len(piece) == most or peaks > most_peaks):
            yield run, piece
            piece, peaks = [], 0
        run = name
        piece.append(spectrum)
        peaks += len(spectrum.mz)
    if piece:
        yield run, piece

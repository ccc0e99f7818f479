"""The steps of `annotate`: score the scans, make rows of them, judge those, and describe them."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.base.metadata import Metadata
from dshdb.base.sheets import Line
from dshdb.spectra.annotate import apexes, drift, judging, samples, table
from dshdb.spectra.annotate import evidence as evidences
from dshdb.spectra.annotate.drift import Drift
from dshdb.spectra.annotate.evidence import Evidence, Scans
from dshdb.spectra.annotate.feature_table import Features
from dshdb.spectra.annotate.inputs import Polarity, Runs
from dshdb.spectra.annotate.join import FeatureJoin
from dshdb.spectra.annotate.judging import Verdicts
from dshdb.spectra.annotate.table import Rival, StudyResult, StudyRow
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.candidates import SYNONYMS
from dshdb.spectra.identify import result as identified
from dshdb.spectra.identify import run as identifying
from dshdb.spectra.identify.model import CalibrationModel
from dshdb.spectra.identify.run import Identifier, IdentifyResult
from dshdb.spectra.metadata import compound, implied, values
from dshdb.spectra.provenance import shorten
from dshdb.spectra.spectrum import Spectrum, from_file, require_time_units

# Scans that are scored at once. The library's rows are decoded once for all of them.
_BATCH, _BATCH_PEAKS = 40_000, 1 << 22
_SAMPLE = 2000  # scans that show whether the calibration applies, and why little was accepted
_SHOWN_SCANS, _MOST_SHOWN = 3, 5000  # for a row, and for all rows if that leaves each at least one


class StudyOptions(NamedTuple):
    features: Features | None
    samples: Path | None
    fdr: float
    reach: float
    standards: Sequence[Metadata]  # the library's rows of the method
    encoding: str | None  # of the tables


class _Pass:
    """The one pass over the scans."""

    def __init__(self, identifier: Identifier, options: StudyOptions) -> None:
        self._identifier = identifier
        labels = compound.label_compounds(options.standards, identifier.options.group_by).tolist()
        self.standards: dict[float, list[Metadata]] = {}
        for label, standard in zip(labels, options.standards, strict=True):
            self.standards.setdefault(label, []).append(standard)
        weight = identifier.codec.parameters.precursor_weight
        self.evidence = Evidence(identifier.model, weight, options.reach, set(self.standards))
        self.join = None if options.features is None else FeatureJoin(options.features, options.reach)
        self.polarity = Polarity(identifier.first_hits, identifier.options.precursor_tolerance)
        self.runs: dict[str, int] = {}
        self.scans: dict[str, Array] = {}  # by run: how many have a precursor, and how many its intensity
        self.sample: list[Spectrum] = []
        self.total = self.bare = 0
        self._stride = 1

    def _prepare(self, file: str, spectra: list[Spectrum]) -> Scans:
        self.sample += spectra[-self.total % self._stride :: self._stride]
        while len(self.sample) > _SAMPLE:
            self.sample, self._stride = self.sample[::2], 2 * self._stride
        self.total += len(spectra)
        mz = np.array([spectrum.precursor_mz for spectrum in spectra], np.float64)
        times, heights = (evidences.read_numbers(spectra, name) for name in ("retention_time", "precursor_intensity"))
        self.bare += int(np.isnan(mz).sum())
        self.scans[file] = self.scans.get(file, 0) + np.array([np.isfinite(mz).sum(), (heights > 0).sum()])
        if not self.join:
            require_time_units(spectra, file)
        self.polarity.vote(file, spectra)
        features = self.join.join(file, spectra, mz, times) if self.join else np.full(len(mz), -1)
        kept = np.flatnonzero(features >= 0 if self.join else np.isfinite(mz))
        runs = np.full(len(kept), self.runs.setdefault(file, len(self.runs)))
        return Scans([spectra[at] for at in kept.tolist()], runs, features[kept], times[kept], heights[kept])

    def _score(self, pieces: list[Scans]) -> None:
        spectra = self.polarity.apply([spectrum for piece in pieces for spectrum in piece.spectra])
        scans = Scans(spectra, *(np.concatenate(part) for part in list(zip(*pieces, strict=True))[1:]))
        self.evidence.take(scans, self._identifier.find(spectra, self._identifier.options))
        progress.report("annotating", self.total)

    def run(self, scans: Iterator[tuple[str, Spectrum]]) -> None:
        pieces: list[Scans] = []
        count = peaks = 0
        for file, spectra in evidences.split_by_run(scans, _BATCH // 2, _BATCH_PEAKS // 2):
            pieces.append(self._prepare(file, spectra))
            count, peaks = count + len(spectra), peaks + sum(len(spectrum.mz) for spectrum in spectra)
            if count >= _BATCH or peaks >= _BATCH_PEAKS:
                self._score(pieces)
                pieces, count, peaks = [], 0, 0
        if pieces:
            self._score(pieces)
        if not self.total:
            raise InputError("the runs hold no MS2 spectrum")
        self.polarity.require_one()
        if self.join:
            self.join.require_fit()

    def choose_measure(self) -> str:
        """Cells of different units could not be compared, so all runs must give intensities for those to count."""
        lacking = [file for file, (scans, known) in self.scans.items() if 2 * known < scans]
        if lacking and len(lacking) < len(self.scans):
            warn(
                f"{len(lacking):,} runs give no precursor intensities, such as {lacking[0]}, so all cells count scans; "
                "leave them out, or give a feature table"
            )
        return "number of scans" if lacking else "precursor intensity"


def _make_rows(seen: Array, model: CalibrationModel, reach: float) -> tuple[Array, Array]:
    """Rows that were founded by different isomers may turn out as one compound. Only apexes then part them again."""
    offsets, window = drift.align_runs(seen, reach)
    seen["time"] -= offsets[seen["run"]]
    rows = judging.group(seen, reach)
    seen, rows = seen[rows >= 0], rows[rows >= 0]
    while True:
        verdicts = judging.judge(seen, rows, None, model, {}, reach)
        kinds = 2 * verdicts.compounds[verdicts.bounds[:-1]] + seen["is_negative"][verdicts.best]
        merged = judging.chain(kinds, verdicts.times, reach)
        if merged.max(initial=-1) == rows.max(initial=-1):
            return seen, apexes.split_rows(seen, rows, window, reach)
        rows = merged[rows]


def _judge(
    seen: Array, rows: Array, times: Array | None, model: CalibrationModel, done: _Pass, reach: float
) -> tuple[Array, Verdicts, Drift]:
    """Judge by the spectra alone, find the drift from that, move the standards by it, and judge again."""

    def list_times() -> dict[int, list[float]]:
        numbered = ((at, done.standards.get(label)) for at, label in enumerate(done.evidence.labels))
        return {number: [one["retention_time"] for one in some] for number, some in numbered if some}

    verdicts = judging.judge(seen, rows, times, model, {}, reach)
    found = drift.fit_drift(*judging.list_sightings(verdicts, list_times()), reach)
    for some in done.standards.values():
        some[:] = [
            one | {"retention_time": found.apply(one["retention_time"]) if found.fits else math.nan} for one in some
        ]
    if done.standards and found.fits:
        if times is None:
            rows = judging.split_by_standards(seen, rows, verdicts, list_times(), max(found.window, reach / 2))
        verdicts = judging.judge(seen, rows, times, model, list_times(), found.window)
    return rows, verdicts, found


def _measure_cells(seen: Array, rows: Array, shape: tuple[int, int], measure: str) -> Array:
    """`rows` are those of the table, or -1."""
    seen, rows = seen[rows >= 0], rows[rows >= 0]
    if measure == "number of scans":
        cells = np.zeros(shape, np.float32)
        np.add.at(cells, (rows, seen["run"]), seen["scans"])
    else:
        cells = np.full(shape, np.nan, np.float32)
        np.fmax.at(cells, (rows, seen["run"]), seen["intensity"])
    return cells


def _choose_shown(seen: Array, rows: Array, verdicts: Verdicts, wanted: Sequence[int]) -> dict[int, list[int]]:
    """Return the best observations of some rows. Those that list the row's compound come first."""
    lists_it = (seen["compounds"] == verdicts.compounds[verdicts.bounds[:-1]][rows, None]).any(1)
    order = np.lexsort((-seen["match"], ~lists_it, rows))
    order = order[seen["place"][order] >= 0]
    most = max(1, min(_SHOWN_SCANS, _MOST_SHOWN // max(len(wanted), 1)))
    firsts, ends = (np.searchsorted(rows[order], wanted, side).tolist() for side in ("left", "right"))
    return {
        row: order[first : min(first + most, end)].tolist()
        for row, first, end in zip(wanted, firsts, ends, strict=True)
    }


def _name_compounds(identifier: Identifier, done: _Pass, numbers: set[int]) -> dict[int, Metadata]:
    """Return the library spectrum that stands for each compound: a standard, or one with the commonest name."""
    labels = done.evidence.labels
    commonest = identifier.find_names([labels[number] for number in numbers])
    records = {}
    for number in numbers:
        met = done.evidence.records[number]
        record = commonest.get(labels[number]) or metadata.decode(met.metadata)
        if standards := done.standards.get(labels[number]):
            record = {name: record[name] for name in (SYNONYMS, "inchikey", "smiles") if name in record} | standards[0]
        name = values.split_name(str(record.get("name", "")))[0] or met.id.decode()
        records[number] = record | implied.find_missing(record) | {"name": name}
    return records


def _describe_hit(shown: IdentifyResult, queries: Sequence[int], label: float) -> Line:
    """Return the library spectrum of a compound that matches the first of some scans to have it as a candidate."""
    for query in queries:
        places = range(*shown.bounds[query : query + 2])
        for place in [at for at in places if shown.compounds[at] == label or math.isnan(shown.compounds[at])][:1]:
            hit = identified.build_hit(shown, place)
            scores: Line = {"entropy": round(hit.entropy, 3), "matched_peaks": hit.matched_peaks, "library_id": hit.id}
            record = shown.rows[shown.best["reference"][place]].record
            peaks = encoding.unpack_peaks(encoding.original_peaks(record))
            scores["spectrum"] = Spectrum(*peaks, precursor_mz=hit.metadata.get("precursor_mz"))
            return hit.metadata | implied.find_missing(hit.metadata) | scores
    return {}


def _list_agreeing(standards: Sequence[Metadata], time: float, reach: float) -> list[Metadata]:
    """Return a standard of each name that elutes at this time, the nearest first."""
    nearest: dict[object, Metadata] = {}
    for standard in sorted(standards, key=lambda one: abs(one["retention_time"] - time)):
        if abs(standard["retention_time"] - time) <= reach:
            nearest.setdefault(str(standard.get("name")).casefold(), standard)
    return list(nearest.values())


def _explain_gap(done: _Pass, feature: int) -> str:
    if not (done.join and done.join.has_spectrum[feature]):
        return "no spectrum"
    return "no shared peak" if feature in done.evidence.has_candidate else "no candidate"


def _annotate(identifier: Identifier, runs: Runs, options: StudyOptions, done: _Pass) -> StudyResult:
    features, reach, evidence = options.features, options.reach, done.evidence
    done.run(runs.scans)
    seen, times = evidence.finish(), None
    if done.join is None:
        seen, rows = _make_rows(seen, identifier.model, reach)
    else:
        judged, rows = np.unique(seen["feature"], return_inverse=True)
        times = done.join.times[judged]
    rows, verdicts, found = _judge(seen, rows, times, identifier.model, done, reach)
    window = found.window
    levels = [judging.rate_confidence(verdicts, row, options.fdr, window) for row in range(len(verdicts.match))]
    accepted = [row for row in np.lexsort((verdicts.precursors, verdicts.times)).tolist() if levels[row]]

    files = list(dict.fromkeys([*done.runs, *runs.list_files()]))
    names = shorten(files)
    chosen = _choose_shown(seen, rows, verdicts, accepted if features is None else range(len(levels)))
    queries = {at: query for query, at in enumerate(at for some in chosen.values() for at in some)}
    spectra = [from_file(evidence.scan_file.fetch(seen["place"][at]), names[seen["run"][at]]) for at in queries]
    shown = identifying.score_queries(identifier, spectra)
    labels, firsts = evidence.labels, verdicts.compounds[verdicts.bounds[:-1]]
    hits = {row: _describe_hit(shown, [queries[at] for at in chosen[row]], labels[firsts[row]]) for row in accepted}
    notes = dict[int, str]()
    for row in (row for row in accepted if levels[row] == 3 and hits[row]):
        if judging.lacks_base_peak(cast(Spectrum, hits[row]["spectrum"]), [spectra[queries[at]] for at in chosen[row]]):
            levels[row], notes[row] = None, "its scans lack the base peak of its best match"
    accepted = [row for row in accepted if levels[row]]
    rivals = {row: table.list_open(verdicts, row, window) for row in accepted}
    records = _name_compounds(identifier, done, {verdicts.compounds[at] for some in rivals.values() for at in some})
    counts = np.bincount(rows, seen["scans"])

    def describe(row: int, line: Line, abundances: Array) -> StudyRow:
        scans, first = [queries[at] for at in chosen[row]], verdicts.bounds[row]
        line = line | table.describe_verdict(verdicts, row) | {"scans": int(counts[row])}
        if not (level := levels[row]):
            return StudyRow(line | {"note": notes.get(row, "match too weak")}, abundances, [], scans)
        named = [Rival(records[verdicts.compounds[at]], float(verdicts.probabilities[at])) for at in rivals[row]]
        precursor = float(str(line["precursor_mz"]))
        named = [one for one in named if judging.has_ion(one.record, precursor) or one is named[0]]
        own = _list_agreeing(done.standards.get(labels[verdicts.compounds[first]], []), verdicts.times[row], window)
        if own:  # stereoisomers are one compound, but each has its own standard
            named[:1] = [Rival(named[0].record | one, named[0].probability / len(own)) for one in own]
            level = 3 if own[1:] else level
        line |= table.describe_compound(named if level == 3 else named[:1], hits[row], precursor, level)
        line |= {"confidence": level, "rt_error": table.round_places(verdicts.rt_errors[first], 1)}
        errors = np.abs(verdicts.rt_errors[first : verdicts.bounds[row + 1]])
        if errors[0] > window:
            line["note"] = "its standard elutes at another time"
        elif level == 3 and (own[1:] or (errors[1:] <= window).any()):
            line["note"] = "the standard of an isomer elutes at this time too"
        if own[1:]:  # the q-value is that of all the stereoisomers together
            line |= {"probability": round(named[0].probability, 4), "q_value": None}
        return StudyRow(line, abundances, named, scans)

    if features is None or done.join is None:
        measure, places = done.choose_measure(), np.full(len(levels), -1)
        places[accepted] = np.arange(len(accepted))
        cells = _measure_cells(seen, places[rows], (len(accepted), len(files)), measure)
        owners, ids = dict(enumerate(accepted)), [str(number + 1) for number in range(len(accepted))]
        mz, moments, marked = verdicts.precursors[accepted], verdicts.times[accepted], frozenset[str]()
    else:
        measure, cells, names, marked = features.measure, features.abundances, features.samples, features.blanks
        owners, ids = {feature: row for row, feature in enumerate(judged.tolist())}, features.ids
        mz, moments = features.mz, done.join.times
    described, grouped_by = samples.describe_samples(names, options.samples, options.encoding, marked)
    lines = []
    for at, in_blank in enumerate(table.flag_blanks(cells, described.is_blank)):
        line: Line = {"feature_id": table.to_id(ids[at]), "precursor_mz": table.round_places(mz[at], 5)}
        line |= {"retention_time": table.round_places(moments[at], 1), "in_blank": in_blank}
        if at in owners:
            lines.append(describe(owners[at], line, cells[at]))
        else:
            lines.append(StudyRow(line | {"scans": 0, "note": _explain_gap(done, at)}, cells[at], [], []))

    best_scans = {at: spectra[row.scans[0]] for at, row in enumerate(lines) if row.scans}
    for at, parent in judging.find_parents(
        best_scans, np.asarray(moments), np.nan_to_num(cells) > 0, drift.TIGHTEST * reach
    ):
        if (line := lines[at].line).get("confidence"):
            note = f"it may be an in-source fragment of row {lines[parent].line['feature_id']}"
            line["note"] = "; ".join(filter(None, (str(line.get("note") or ""), note)))

    checked = identifying.check(identifier, identifying.score_queries(identifier, done.sample), done.total, done.bare)
    said = [f"spectra: {done.total:,}; files: {len(files):,}; samples: {len(names):,}"]
    if done.join:
        said.append(f"{done.join.counts[1]:,} of them join {done.join.has_spectrum.sum():,} of the features")
    else:
        said.append(f"{int(counts[accepted].sum()):,} of the spectra are in the table")
    if options.samples and not any(described.is_blank):
        said.append('no sample is marked as a blank, which the word "blank" as its type or group would do')
    if options.standards:
        said.append(found.describe())
    if grouped_by:
        said.append(f"the samples are grouped by the column {grouped_by!r}")
    if done.polarity.mode:
        said.append(f"scans that state no ion mode are taken as {done.polarity.mode}, as their matches show")
    modes = [mode for mode in ("positive", "negative") if any(one.ion_mode == mode for one in done.sample)]
    modes, reason = modes or [done.polarity.mode or "positive"], None
    if not accepted:
        least = float(verdicts.match_q_value.min(initial=1))
        reason = f"no row is accepted at fdr={options.fdr:g}; " + (
            f"the first would be at {math.ceil(least * 1e4) / 1e4:g}" if least < 1 else "no scan matches the library"
        )
    shown = shown._replace(advice=checked.advice)
    return StudyResult(lines, described, measure, shown, identifier.provenance, checked.caveats, said, modes, reason)


def annotate(identifier: Identifier, runs: Runs, options: StudyOptions) -> StudyResult:
    done = _Pass(identifier, options)
    with contextlib.closing(done.evidence.scan_file):
        return _annotate(identifier, runs, options, done)

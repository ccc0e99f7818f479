"""How often the right compound or peptide comes first, beside entropy similarity at its best tolerance."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from dshdb.spectra import Library, SpectralModel, Spectrum, fit
from dshdb.spectra.engine.model import parameters_of
from tools import data
from tools.bench import flash
from tools.bench.report import Run

Label = Callable[[dict[str, Any]], str]


def _ours(
    folder: Path,
    model: SpectralModel,
    stored: Sequence[Spectrum],
    queries: Sequence[Spectrum],
    label: Label,
    **options: Any,
) -> int:
    with Library.create(folder, model=model) as library:
        library.add(stored)
        results = library.search_many(queries, 1, **options)
    return sum(
        bool(hits) and label(hits[0].metadata) == label(q.metadata) for q, hits in zip(queries, results, strict=True)
    )


def _theirs(
    stored: Sequence[Spectrum], queries: Sequence[Spectrum], label: Label, tolerance: float, modes: dict[str, float]
) -> dict[str, int]:
    """Right first hits by mode; `modes` gives each one's precursor tolerance."""
    peer = flash.Peer(stored, tolerance)
    right = dict.fromkeys(modes, 0)
    for query in queries:
        for mode, window in modes.items():
            best = peer.best_in_ion_mode(query, mode, window)
            right[mode] += best is not None and label(best.metadata) == label(query.metadata)
    return right


def _default(folder: Path, tolerance: str) -> SpectralModel:
    with Library.create(folder, tolerance) as library:
        return library.model


def massbank(run: Run) -> None:
    stored = data.massbank()[:: run.scale]
    held = {(data.compound(s.metadata), s.ion_mode) for s in stored if data.compound(s.metadata)}
    queries = [q for q in data.massbank_queries() if (data.compound(q.metadata), q.ion_mode) in held]
    queries = [q for q in queries if q.precursor_mz and flash.cleaned_peaks(q) >= 3][:: run.scale]
    tolerances = (0.005, 0.01, 0.02, 0.05)
    theirs = {t: _theirs(stored, queries, data.compound, t, {"open": 0.01, "identity": 0.01}) for t in tolerances}
    run.say(f"MassBank, right compound first, of {len(queries):,} queries:")
    with run.folder() as folder:
        model = _default(folder / "default", "0.01 Da")
        cases = [("open", "open", model), ("identity", "identity", model)]
        cases.append(
            (
                "open, precursor given no weight",
                "open",
                SpectralModel(dataclasses.replace(parameters_of(model), precursor_weight=0.0)),
            )
        )
        for number, (name, mode, used) in enumerate(cases):
            ours = _ours(folder / str(number), used, stored, queries, data.compound, mode=mode)
            best = max(tolerances, key=lambda t: theirs[t][mode])
            run.say(
                f"  {name}: dshdb {ours / len(queries):.4f}, ms_entropy {theirs[best][mode] / len(queries):.4f} "
                f"at {best} Da"
            )


def _peptide(metadata: dict[str, Any]) -> str:
    return re.sub(r"\([^)]*\)|/.*|[^A-Z]", "", metadata.get("seq") or metadata["name"])


def peptides(run: Run) -> None:
    stored = data.spectra("peptides/nist_bsa_consensus.msp.gz")
    queries = [q for q in data.spectra("peptides/openms_bsa_3runs_all_ms2.mgf.gz") if "seq" in q.metadata]
    tolerances = (0.2, 0.3, 0.4, 0.5)
    modes = {"open": 1.5, "identity": 1.5}
    theirs = {t: _theirs(stored, queries, _peptide, t, modes) for t in tolerances}
    held = {_peptide(s.metadata) for s in stored}
    run.say(
        f"BSA, right peptide first, of {len(queries)} spectra "
        f"({sum(_peptide(q.metadata) in held for q in queries)} in the library):"
    )
    with run.folder() as folder:
        models = {"default model": _default(folder / "default", "0.5 Da")}
        models["fitted on other peptides"] = fit(data.labelled_peptides(), "group", tolerance="0.5 Da")
        for mode in modes:
            options = {"mode": mode, "precursor_tolerance": "1.5 Da"}
            ours = ", ".join(
                f"{_ours(folder / mode / name, m, stored, queries, _peptide, **options)} ({name})"
                for name, m in models.items()
            )
            best = max(tolerances, key=lambda t: theirs[t][mode])
            run.say(f"  {mode}: dshdb {ours}, ms_entropy {theirs[best][mode]} at {best} Da")


def main(run: Run) -> None:
    massbank(run)
    peptides(run)

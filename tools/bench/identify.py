"""Identifications of two laboratories' spectra in the rest of MassBank, beside the orderings that scores give."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dshdb.base.arrays import Array
from dshdb.spectra import Identifications, Library, Spectrum
from tools import data
from tools.bench import flash
from tools.bench.report import Run, in_turns

_RANKINGS = {"entropy": "entropy similarity", "cosine": "cosine", "likelihood": "likelihood score"}


def unlabelled(spectrum: Spectrum) -> Spectrum:
    return Spectrum(spectrum.mz, spectrum.intensity, None, spectrum.precursor_mz, spectrum.charge, spectrum.ion_mode)


def curve(sureness: Array, right: Array) -> tuple[Array, Array]:
    """At each threshold: the share of wrong ones above it, and the number of right ones. Ties pass together."""
    order = np.argsort(-sureness, kind="stable")
    ends = np.flatnonzero(np.diff(sureness[order], append=-np.inf))
    good = np.cumsum(right[order])[ends]
    return 1 - good / (ends + 1), good


def right_at(rate: float, wrong: Array, good: Array) -> int:
    return int(good[wrong <= rate].max(initial=0))


def outcomes(found: Identifications, truth: Sequence[str]) -> tuple[Array, Array, Array]:
    """The probability, the q-value and whether it is right, for each query with a hit."""
    rows = [
        (one.probability, one.q_value, data.compound(one.hit.metadata) == compound)
        for one, compound in zip(found, truth, strict=True)
        if one.hit
    ]
    probability, q_value, right = np.array(rows).reshape(-1, 3).T
    return probability, q_value, right.astype(bool)


def _by_score(library: Library, asked: Sequence[Spectrum], truth: Sequence[str], measure: Any) -> tuple[Array, Array]:
    results = library.search_many(asked, 1, rank_by=measure, recall=1)
    firsts = [(hits[0], compound) for hits, compound in zip(results, truth, strict=True) if hits]
    right = [data.compound(hit.metadata) == compound for hit, compound in firsts]
    return curve(np.array([hit.score for hit, _ in firsts]), np.array(right))


def _plot(path: Path, curves: dict[str, tuple[Array, Array]], probability: Array, right: Array) -> None:
    figure = Figure((9.2, 3.6), layout="constrained")
    yields, reliability = figure.subplots(1, 2)
    for name, (wrong, good) in curves.items():
        yields.step(100 * np.minimum.accumulate(wrong[::-1])[::-1], good, where="post", label=name)
    yields.set(xlim=(0, 15), xlabel="true share wrong, %", ylabel="right identifications")
    yields.legend(fontsize=8, loc="lower right")
    bins = np.minimum(probability * 10, 9).astype(int)
    counts = np.maximum(np.bincount(bins), 1)
    reliability.plot([0, 1], [0, 1], ":", color="grey")
    reliability.plot(np.bincount(bins, probability) / counts, np.bincount(bins, right) / counts, "o-")
    reliability.set(xlabel="predicted probability", ylabel="true share right")
    figure.savefig(path, dpi=100)


def _thinned(run: Run, name: str, keeps: Callable[[str], bool], asked: Sequence[Spectrum], truth: list[str]) -> None:
    stored = [one for one in data.massbank()[:: run.scale] if (key := data.compound(one.metadata)) and keeps(key)]
    with run.folder() as folder, Library.create(folder) as library:
        library.add(stored)
        _, q_value, right = outcomes(library.identify(asked), truth)
    taken = right[q_value <= 0.05]
    run.say(
        f"  {name}: {len(taken):,} of {len(asked):,} queries accepted at q ≤ 0.05 ({len(taken) / len(asked):.2%}), "
        f"{(~taken).sum() / max(len(taken), 1):.1%} of them wrong"
    )


def _speed(run: Run, library: Library, stored: Sequence[Spectrum], asked: Sequence[Spectrum]) -> None:
    peer = flash.Peer(stored)
    raw = [(query.precursor_mz, flash.peaks_of(query)) for query in asked if query.precursor_mz]
    theirs, ours = in_turns(
        [
            lambda: [peer.scores(precursor, peaks, "identity").argmax() for precursor, peaks in raw],
            lambda: library.identify(asked, threads=1),
        ],
        5,
    )
    run.say(f"  {ours / len(asked) * 1e6:.1f} µs a query, {theirs / ours:.1f}× ms_entropy's identity search")


def main(run: Run) -> None:
    stored = [one for one in data.massbank()[:: run.scale] if data.compound(one.metadata)]
    queries = data.massbank_queries()[:: run.scale]
    truth = [data.compound(query.metadata) for query in queries]
    asked = list(map(unlabelled, queries))
    with run.folder() as folder, Library.create(folder) as library:
        library.add(stored)
        probability, q_value, right = outcomes(library.identify(asked), truth)
        curves = {"dshdb's probability": curve(probability, right)}
        with_precursor = [at for at, query in enumerate(asked) if query.precursor_mz]
        for measure, name in _RANKINGS.items():
            some = [asked[at] for at in with_precursor]
            curves[name] = _by_score(library, some, [truth[at] for at in with_precursor], measure)
        run.say(f"MassBank, identifying {len(asked):,} queries in {len(stored):,} spectra:")
        for name, points in curves.items():
            run.say(f"  by {name}: {right_at(0.05, *points):,} right at 5% wrong, {right_at(0.02, *points):,} at 2%")
        for rate in (0.05, 0.01):
            taken = right[q_value <= rate]
            run.say(f"  q ≤ {rate}: {len(taken):,} accepted, {(~taken).sum() / max(len(taken), 1):.1%} of them wrong")
        _speed(run, library, stored, asked)
    _thinned(run, "a third of the compounds", lambda key: zlib.crc32(key.encode()) % 3 == 0, asked, truth)
    asked_for = set(truth)
    _thinned(run, "none of their compounds", lambda key: key not in asked_for, asked, truth)
    _plot(run.out / "identify.png", curves, probability, right)

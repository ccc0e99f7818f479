"""All pairs among spectra beside a loop of searches, and among bits beside faiss."""

from functools import partial
from pathlib import Path

import faiss
import numpy as np

import dshdb
from dshdb.spectra import Library
from tools import data
from tools.bench import generated
from tools.bench.report import Run, in_child, in_turns, timed

_COSINE = 0.9
_SAMPLED = 500  # of faiss's queries


def _pairs(library: Library) -> dshdb.Pairs:
    return library.pairs(_COSINE, mode="open", rank_by="cosine", threads=1)


def _count(folder: Path) -> int:
    with Library.open(folder) as library:
        return sum(1 for _ in _pairs(library))


def _spectra(run: Run) -> None:
    spectra = data.positive_massbank()[:: run.scale]
    with run.folder() as folder, Library.create(folder) as library:
        library.add(spectra)
        search = partial(library.search_many, spectra, min_score=_COSINE, mode="open", rank_by="cosine", threads=1)
        searched = {(one.id, hit.id) for one, hits in zip(spectra, search(), strict=True) for hit in hits}
        expected = {(a, b) for a, b in searched if str(a) < str(b)}
        joined = {pair[:2] for pair in _pairs(library)}
        theirs, ours = in_turns([search, lambda: list(_pairs(library))], 3)
        run.say(
            f"pairs of {len(spectra):,} positive MassBank spectra, open, cosine ≥ {_COSINE}: {len(joined):,} in "
            f"{ours:.2f} s, {theirs / ours:.1f}× search_many, whose pairs differ by {len(joined ^ expected)}"
        )
    for times in (1, 10):
        with run.folder() as folder:
            with Library.create(folder) as library:
                library.add(generated.grown(spectra, times * len(spectra)))
            seconds, megabytes, count = in_child(partial(_count, folder))
            run.say(f"  {times}× the spectra, in a new process: {count:,} pairs, {seconds:.1f} s, {megabytes:,.0f} MB")


def _bit_pairs(folder: Path, least: float) -> list[tuple[int, int]]:
    with dshdb.open(folder) as db:
        return [(a, b) for a, b, _ in db.pairs(least, recall=0.99, threads=1)]


def _bits(run: Run, rows: int) -> None:
    """Each of the first half of the rows has one partner, in the second."""
    length = generated.LENGTH
    half = rows // 2
    codes = np.empty((rows, length // 8), np.uint8)
    for first in range(0, half, 50_000):
        x = generated.stored(generated.HAMMING, min(50_000, half - first), seed=first)
        codes[first : first + len(x)] = np.packbits(x, 1)
        codes[half + first :][: len(x)] = np.packbits(generated.noisy(generated.HAMMING.joint, x, first + 1), 1)
    radius = length // 4  # five standard deviations beyond the mean of the true pairs
    least = (length - radius) * np.log(1.6) + radius * np.log(0.4) - 1e-3
    peer = faiss.IndexBinaryFlat(length)
    peer.add(codes)
    # For pairs, half of the comparisons would do.
    theirs = timed(lambda: peer.range_search(codes[:_SAMPLED], radius + 1))[0] * rows / len(codes[:_SAMPLED]) / 2
    with run.folder() as folder:
        with dshdb.create(folder, generated.HAMMING, length, packed=True) as db:
            db.add(range(rows), codes)
        seconds, megabytes, pairs = in_child(partial(_bit_pairs, folder, least))
    recall = sum(b - a == half for a, b in set(pairs)) / half
    run.say(
        f"pairs of {rows:,} generated rows of {length:,} bits: {seconds:.1f} s and {megabytes:,.0f} MB at recall "
        f"{recall:.4f}, {theirs / seconds:.0f}× faiss flat's range search over half of the matrix ({theirs:,.0f} s)"
    )


def main(run: Run) -> None:
    faiss.omp_set_num_threads(1)
    _spectra(run)
    for rows in (100_000, 1_000_000):
        _bits(run, run.size(rows))

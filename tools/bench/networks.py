"""The network of a GNPS job, beside that job's edges and matchms's time, and a picture of it."""

import csv
from functools import partial
from pathlib import Path
from typing import Any

import matchms
import networkx as nx
import numpy as np
from matchms import similarity
from matplotlib.figure import Figure

from dshdb.spectra import Library, Network, Spectrum
from tools import data
from tools.bench import generated
from tools.bench.report import Run, in_child, timed

_MATCHED_PEAKS = 4  # as in the job
_SAMPLED = 600  # spectra whose pairs matchms scores one by one
_DRAWN = (3, 6)  # rows and columns of the largest components


def gnps_edges() -> set[frozenset[int]]:
    with data.path("network/edges.tsv").open() as file:
        ends = ({int(row["CLUSTERID1"]), int(row["CLUSTERID2"])} for row in csv.DictReader(file, delimiter="\t"))
        return {frozenset(both) for both in ends if len(both) == 2}


def scan_edges(network: Network) -> set[frozenset[int]]:
    return {frozenset(int(network.nodes[id]["scans"]) for id in edge[:2]) for edge in network.edges}


def as_matchms(spectrum: Spectrum) -> Any:
    """With the roots of the intensities."""
    order = np.argsort(spectrum.mz)
    peaks = spectrum.mz[order].astype(float), np.sqrt(spectrum.intensity[order].astype(float))
    return matchms.Spectrum(*peaks, {"precursor_mz": spectrum.precursor_mz}, metadata_harmonization=False)


def modified_cosine(tolerance: float) -> Any:
    """On all peaks, as GNPS scores them. By default matchms would drop the noise and the precursor."""
    return similarity.ModifiedCosineGreedy(tolerance, noise_cutoff=0, remove_precursor=False)


def _matchms(run: Run, spectra: list[Spectrum], ours: float) -> None:
    converted = list(map(as_matchms, spectra))
    some = converted[:: max(len(converted) // _SAMPLED, 1)]
    greedy = modified_cosine(0.01)
    greedy.pair(some[0], some[1])
    seconds = timed(lambda: greedy.matrix(some, progress_bar=False))[0]
    seconds *= (len(spectra) / len(some)) ** 2
    run.say(f"  {seconds / ours:,.0f}× matchms's modified cosine ({seconds:,.0f} s, from a sample of the pairs)")
    flash = similarity.CosineFlash("hybrid", 0.01, remove_precursor=False, noise_cutoff=0)
    flash.matrix(some[:9], progress_bar=False, n_jobs=1)
    seconds = timed(lambda: flash.matrix(converted, progress_bar=False, n_jobs=1))[0]
    run.say(f"  {seconds / ours:,.0f}× its indexed CosineFlash ({seconds:,.1f} s)")


def _draw(path: Path, network: Network) -> None:
    graph = nx.Graph((a, b, {"weight": cosine}) for a, b, cosine, _, _ in network.edges)
    figure = Figure((9.6, 4.4), layout="constrained")
    panels = figure.subplots(*_DRAWN)
    for axes, members in zip(panels.flat, sorted(nx.connected_components(graph), key=len, reverse=True), strict=False):
        nodes = sorted(members)
        places = nx.kamada_kawai_layout(graph.subgraph(nodes), weight=None)
        nx.draw_networkx_edges(graph.subgraph(nodes), places, ax=axes, edge_color="grey", width=0.6)
        masses = [network.nodes[id]["precursor_mz"] for id in nodes]
        dots = axes.scatter(*np.array([places[id] for id in nodes]).T, 18, masses, vmin=150, vmax=800, zorder=2)
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, label="precursor m/z", shrink=0.6)
    figure.savefig(path, dpi=100)


def _count(folder: Path) -> int:
    with Library.open(folder) as library:
        return len(library.network(min_matched_peaks=_MATCHED_PEAKS, threads=1).edges)


def main(run: Run) -> None:
    spectra = data.spectra("network/spectra.mgf.gz")[:: run.scale]
    with run.folder() as folder, Library.create(folder) as library:
        library.add(spectra)
        seconds, network = timed(partial(library.network, min_matched_peaks=_MATCHED_PEAKS, threads=1), 5)
    ours, theirs = scan_edges(network), gnps_edges()
    run.say(
        f"network of {len(spectra):,} spectra: {seconds:.2f} s, with {len(ours & theirs) / len(theirs):.1%} of GNPS's "
        f"{len(theirs):,} edges and {len(ours - theirs):,} others"
    )
    _matchms(run, spectra, seconds)
    if network.edges:
        _draw(run.out / "network.png", network)
    for times in (1, 10):
        with run.folder() as folder:
            with Library.create(folder) as library:
                library.add(generated.grown(spectra, times * len(spectra)))
            seconds, megabytes, count = in_child(partial(_count, folder))
            run.say(f"  {times}× the spectra, in a new process: {count:,} edges, {seconds:.1f} s, {megabytes:,.0f} MB")

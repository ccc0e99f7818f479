import csv
import itertools

import networkx as nx
import numpy as np
import pytest

from dshdb.index.joins.work import Links
from dshdb.spectra import Library, Spectrum, read
from dshdb.spectra.pairwise import network
from tests.spectra.test_identifying import QUERIES, STORED
from tools.bench.networks import as_matchms, gnps_edges, modified_cosine, scan_edges


def families(peaks):
    """Analogues: half of their peaks move with the precursor. Some are faint, and some beyond the precursor."""
    random = np.random.default_rng(0)
    for family in range(8):
        mz, heights = random.uniform(50, 520, peaks), random.lognormal(0, 2, peaks)
        moving = random.random(peaks) < 0.5
        for shift in (0, 0, 2.01565, 14.01565, 15.99491, 42.0106):
            observed = mz + shift * moving + random.normal(0, 0.003, peaks)
            intensity = heights * random.lognormal(0, 1, peaks)
            yield Spectrum(observed, intensity, f"{family}-{random.integers(10**6)}", 500 + family + shift)


@pytest.mark.parametrize("peaks", [12, 400])
@pytest.mark.slow
def test_edges_are_those_of_matchms(folder, peaks):
    spectra = sorted(families(peaks), key=lambda one: one.id)
    measure = modified_cosine(0.01)
    expected = {}
    for a, b in itertools.combinations(spectra, 2):
        cosine, matched = measure.pair(as_matchms(a), as_matchms(b)).item()
        if cosine >= 0.7 and matched >= 6:
            expected[a.id, b.id] = (cosine, matched, a.precursor_mz - b.precursor_mz)
    with Library.create(folder) as library:
        library.add(spectra)
        edges = library.network(neighbours=None).edges
        assert library.network(neighbours=None, max_shift=15).edges == [edge for edge in edges if abs(edge[4]) <= 15]
    assert len(edges) > 50
    assert [edge[:2] for edge in edges] == sorted(expected)
    assert np.allclose([edge[2:] for edge in edges], [expected[edge[:2]] for edge in edges], atol=2e-3, rtol=0.01)


def test_the_filters_drop_peaks_as_gnps_does(folder):
    crowded = [100, 101, 102, 103, 104, 105, 106]
    with Library.create(folder) as library:
        library.add(Spectrum([*crowded, 300, 490], range(1, 10), id, 500.0) for id in "ab")
        assert library.network().edges[0][3] == 9
        assert library.network(precursor_filter=True).edges[0][3] == 8
        assert library.network(precursor_filter=True, window_filter=True).edges[0][3] == 7


def test_neighbours_are_mutual_and_components_capped(monkeypatch):
    monkeypatch.setattr(network, "PIECE", 10)
    random = np.random.default_rng(0)
    first, second = random.permutation(np.argwhere(np.triu(random.random((200, 200)) < 0.2, 1))).T
    cosines = random.integers(70, 100, len(first)) / 100
    links = Links(first, second, (cosines, first, cosines))
    graph = nx.Graph([(a, b, {"cosine": cosine}) for a, b, cosine in zip(first, second, cosines, strict=True)])
    best = {a: sorted(graph[a], key=lambda b: (-graph[a][b]["cosine"], b))[:4] for a in graph}
    kept = network.mutual_best(map(links.take, np.array_split(np.arange(len(first)), 50)), 200, 4)
    assert list(zip(*kept[:2], strict=True)) == sorted((a, b) for a in best for b in best[a] if a < b and a in best[b])
    for some, sizes in ((kept, range(150, 201)), (network.prune(kept, 200, 20), range(2, 21))):
        assert max(map(len, nx.connected_components(nx.Graph(zip(*some[:2], strict=True))))) in sizes


def test_graphml_stays_valid_whatever_the_spectra_hold(folder, tmp_path):
    described = {
        "a\x01": {"name": '<b>&"x"\x00\r\n', "mixed": 1, "number": 1, "component": "mine", "list": [1, "2"]},
        "a␁": {"mixed": "text", "number": 2.5, "flag": True, "retention_time": 12.5, "huge": 2**60},
        "<&>\n": {"name": None, "mixed": True, "number": float("nan"), "\x02": "x"},
    }
    with Library.create(folder) as library:
        for precursor, (id, metadata) in zip((300.0, 300.0, None), described.items(), strict=True):
            library.add(Spectrum(range(100, 110), range(1, 11), id, precursor, metadata=metadata))
        library.add(Spectrum([], [], "empty", 100.0))
        library.network().write(tmp_path / "out.graphml")
    graph = nx.read_graphml(tmp_path / "out.graphml")
    assert dict(graph.nodes(data="component")) == {"a␁'": 1, "a␁": 1, "<&>\n": 1, "empty": -1}
    assert graph.nodes["a␁'"]["name"] == '<b>&"x"␀\r\n'
    assert graph.nodes["a␁'"]["metadata_component"] == "mine"
    assert [graph.nodes["a␁"][name] for name in ("precursor_mz", "retention_time", "flag")] == [300, 12.5, True]
    assert sorted(filter(None, dict(graph.nodes(data="mixed")).values())) == ["1", "text", "true"]
    kind = {"interaction": "modified cosine"}
    assert graph["a␁"]["a␁'"] == {"cosine": 1.0, "matched_peaks": 10, "mass_difference": 0.0} | kind
    assert graph["a␁"]["<&>\n"] == {"cosine": 1.0, "matched_peaks": 10} | kind


def test_nodes_are_annotated(folder, tmp_path):
    with Library.create(folder) as known, Library.create(tmp_path / "run") as run:
        known.add(STORED)
        run.add(QUERIES)
        nodes = run.network(annotate=known).nodes
        for query, one in zip(QUERIES, known.identify(QUERIES), strict=True):
            assert nodes[query.id].get("library_id") == (one.hit.id if one.match_q_value <= 0.05 else None)
            assert nodes[query.id]["q_value"] == pytest.approx(one.q_value)
        assert not any("library_name" in node for node in run.network(annotate=known, fdr=0).nodes.values())


def test_nodes_get_the_abundances_of_their_features(data, folder):
    table = data / "runs/mzmine4.5.37.csv"
    with Library.create(folder) as library, table.open() as file:
        library.add(read(data / "runs/mzmine4.5.37.mgf.gz"))
        features = {row["id"]: row for row in csv.DictReader(file)}
        for node in library.network(features=table).nodes.values():
            areas = (
                item for item in features[str(node["feature_id"])].items() if item[0].endswith(":area") and item[1]
            )
            expected = {f"abundance_{name.split(':')[1]}": float(cell) for name, cell in areas}
            assert {name: node[name] for name in node if name.startswith("abundance_")} == expected != {}


def test_most_edges_of_a_gnps_job_are_drawn(data, folder):
    with Library.create(folder) as library:
        library.add(read(data / "network/spectra.mgf.gz"))
        ours = scan_edges(library.network(min_matched_peaks=4))
    assert len(ours & gnps_edges()) > 0.9 * max(len(gnps_edges()), len(ours))

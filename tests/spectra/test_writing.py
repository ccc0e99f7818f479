import csv
import io
import re

import igraph
import matchms.importing
import networkx
import numpy as np
import pyopenms
import pytest
from pyteomics import mgf

import dshdb
from dshdb.base import sheets
from dshdb.spectra import Library, Spectrum, read, write
from tests.support import make_spectra

FORMATS = ["a.mgf", "a.msp", "a.MSP.gz"]


@pytest.mark.parametrize("name", FORMATS)
def test_what_is_written_reads_back(tmp_path, name):
    metadata = {
        "title": "t",
        "name": "a: b=c",
        "retention_time": 12.5,
        "synon": "x\ny",
        "comment": "END IONS\nBEGIN IONS",
    }
    spectra = [
        Spectrum([1 / 3, 2], [1e-9, 0], "mine", 100.123456789, -2, "negative", metadata),
        Spectrum([], [], "t", metadata={"title": "t"}),
    ]
    assert write(tmp_path / name, spectra) == 2
    assert list(read(tmp_path / name)) == spectra


@pytest.mark.parametrize("name", FORMATS[:2])
def test_odd_keys_cannot_break_a_record(tmp_path, name):
    metadata = {"num peaks": "7", "1 2": "a", "#x": "b", "a=b:c": "d", "pepmass": "9", "list": [1, "x"]}
    write(tmp_path / name, [Spectrum([5], [6], "x\ny", metadata=metadata)] * 2)
    for spectrum in read(tmp_path / name):
        assert (spectrum.mz.tolist(), spectrum.precursor_mz) == ([5], None)
        assert set(spectrum.metadata.values()) == {"x y", "7", "a", "b", "d", "9", '[1, "x"]'}


@pytest.mark.parametrize("name", FORMATS[:2])
def test_matchms_reads_our_files_and_we_take_its_spectra(tmp_path, name):
    spectra = make_spectra(6)
    write(tmp_path / name, spectra)
    theirs = list(matchms.importing.load_spectra(str(tmp_path / name)))
    for ours, other in zip(spectra, theirs, strict=True):
        assert np.array_equal(other.peaks.to_numpy, np.stack([ours.mz, ours.intensity], 1))
        assert (other.get("precursor_mz"), other.get("compound_name")) == (ours.precursor_mz, ours.metadata["name"])
    with Library.create(tmp_path / "lib") as library:
        library.add(theirs)
        hit = library.search(theirs[0])[0]
        assert (hit.id, hit.metadata["name"], hit.metadata["ion_mode"]) == ("s00000", "compound 0", "positive")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.mgf").write_text("old")
    with pytest.raises(dshdb.InputError):
        write(tmp_path / "a.mgf", [*make_spectra(2), "no spectrum"])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMATS[:2])
def test_real_files_survive_a_library_and_its_export(data, tmp_path, name):
    for number, path in enumerate(sorted((data / "formats").glob("*/*"))):
        with Library.create(tmp_path / str(number)) as library:
            originals = list(read(path, skip_damaged="_head" in path.name))
            library.add(originals)
            library.export(tmp_path / name)
            assert library.add(read(tmp_path / name)).added == 0, path
            assert all(library.get(s.id) == s for s in originals if s.id in library), path


AWKWARD = [
    Spectrum(
        [110.071, 138.066],
        [20, 1e-5],
        "A1",
        195.0877,
        1,
        "positive",
        {
            "accession": "A1",
            "name": "one",
            "adduct": "[M+H]+",
            "retention_time": 151.3,
            "ri": "986,97",
            "retention_index": 986.97,
        },
    ),
    Spectrum([60.5], [3], "t", 193.07, -1, "negative", {"title": "t", "name": "two", "retention_time": 0.1234567891}),
    Spectrum([61.5], [4], "t#2", 500.25, metadata={"title": "t", "charge_text": "2+ and 3+", "mslevel": "MS2"}),
    Spectrum([62.5], [5], "scan=4", 400.2, metadata={"scan": "scan=4", "name": "α-four"}),
]


def _by_openms(path):
    experiment = pyopenms.MSExperiment()
    (pyopenms.MascotGenericFile if path.endswith("mgf") else pyopenms.MSPGenericFile)().load(path, experiment)
    return [spectrum.get_peaks() for spectrum in experiment.getSpectra()]


PEERS = {
    "a.mgf in pyteomics": lambda path: [
        (one["m/z array"], one["intensity array"]) for one in mgf.read(path, encoding="utf-8")
    ],
    "a.mgf in matchms": lambda path: [one.peaks.to_numpy.T for one in matchms.importing.load_spectra(path)],
    "a.msp in matchms": lambda path: [one.peaks.to_numpy.T for one in matchms.importing.load_spectra(path)],
    "a.mgf in pyopenms": _by_openms,
    "a.msp in pyopenms": _by_openms,
}


@pytest.mark.parametrize("peer", PEERS)
def test_other_programs_read_the_same_spectra_and_we_read_them_back_unchanged(tmp_path, peer):
    write(path := tmp_path / peer.split()[0], AWKWARD)
    for ours, (mz, intensity) in zip(AWKWARD, PEERS[peer](str(path)), strict=True):
        assert (list(mz), list(intensity)) == (pytest.approx(list(ours.mz)), pytest.approx(list(ours.intensity)))
    assert list(read(path)) == AWKWARD


def test_msp_has_the_keys_that_other_programs_know_and_a_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "a.msp").touch(0o600)
    write(path, AWKWARD[0])
    assert {"PRECURSOR_TYPE: [M+H]+", "RETENTIONTIME: 2.521666667", "RI: 986.97"} <= set(path.read_text().split("\n"))
    assert path.stat().st_mode & 0o777 == 0o600


def test_igraph_and_networkx_keep_the_ids_of_nodes(folder, tmp_path):
    twins = [Spectrum([50, 60], [1, 2], id, 100, metadata={"id": "7", "name": "same"}) for id in "ab"]
    with Library.create(folder) as library:
        library.add(twins)
        library.network(min_matched_peaks=2).write(path := str(tmp_path / "a.graphml"))
    graph = igraph.Graph.Read_GraphML(path)
    assert graph.vs["id"] == graph.vs["node_id"] == list(networkx.read_graphml(path)) == ["a", "b"]
    assert (graph.vs["metadata_id"], graph.es["interaction"]) == (["7", "7"], ["modified cosine"])


def test_no_cell_or_header_becomes_a_formula_at_any_separator():
    hostile = ["@sum(1)", "\x01=1+1", "a;=1+1", "a,+cmd|x", 'a;"=1']
    names = ["[M+H]+", "(2R,3S)-(+)-catechin", "1,-3", "a;-1"]
    sheets.write(text := io.StringIO(), "tsv", hostile[:1], [{hostile[0]: cell} for cell in hostile + names])
    cells = [row[0] for row in csv.reader(io.StringIO(text.getvalue()), delimiter="\t")]
    assert cells[-4:] == names
    assert not [part for cell in cells[:-4] for part in re.split("[;,]", cell) if part.strip(' "')[0] in "=+-@"]


def test_peaks_are_written_with_the_fewest_digits_that_read_back(tmp_path):
    random = np.random.default_rng(0)
    numbers = [round(10 ** random.uniform(-9, 17), digits % 18) for digits in range(6000)] + [
        0.0,
        1e15,
        5e-324,
        0.1 + 0.2,
    ]
    write(tmp_path / "a.mgf", [Spectrum([100.5], [number], str(at)) for at, number in enumerate(numbers)])
    written = [line.split()[1] for line in (tmp_path / "a.mgf").read_text().splitlines() if line.startswith("100.5 ")]
    assert written == [np.format_float_positional(number, trim="0") for number in numbers]

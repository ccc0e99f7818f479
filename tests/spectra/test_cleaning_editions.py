"""Libraries whose peaks an earlier release cleaned otherwise give right scores, or none."""

import zipfile
from unittest import mock

import numpy as np
import pytest

import dshdb
from dshdb.spectra import Library, Spectrum
from dshdb.spectra.engine import codec, encoding
from tests.support import ROOT, make_spectra


def profile(id, centres, precursor=400.0):
    steps = np.arange(-8, 9)
    heights = np.outer(np.arange(1, len(centres) + 1), np.exp(-(steps**2) / 18))
    return Spectrum(np.add.outer(centres, 0.012 * steps).ravel(), heights.ravel(), id, precursor)


def write_as_release_2(folder, spectra, *, centroids):
    """Release 2 had no detection of profiles. Uneven steps hide them from today's."""
    encode = encoding.encode

    def without_centroiding(rules, raw):
        jittered = [
            Spectrum(one.mz + 0.003 * (np.arange(len(one.mz)) % 2), one.intensity, None, 400.0) for one in spectra
        ]
        return encode(rules, raw if centroids else encoding.pack_peaks(jittered))

    with (
        mock.patch.object(codec, "CLEANING", 2),
        mock.patch.object(encoding, "encode", without_centroiding),
        mock.patch("dshdb.spectra.engine.table.SpectrumTable.migrate"),
        Library.create(folder) as library,
    ):
        library.add(spectra)


def test_a_library_of_release_1_is_searched_only_once_it_is_cleaned_anew(tmp_path):
    zipfile.ZipFile(ROOT / "tests/formats/format-1.zip").extractall(tmp_path)
    with Library.open(tmp_path / "spectra", readonly=True) as reader:
        rows = {row.id: row for row in reader.rows()}
        query = next(iter(rows.values()))
        for search in (lambda: reader.search(query), lambda: reader.find(100), lambda: reader.cluster()):
            with pytest.raises(dshdb.StateError, match="reclean"):
                search()
        with Library.open(tmp_path / "spectra") as library:
            library.add(Spectrum([200, 300, mz], [1, 1, 50], str(mz), 500.0) for mz in (700, 800))
            found = reader.search(library.get("800"), rank_by="entropy")
            assert [(hit.id, hit.score > 0.99) for hit in found] == [("800", True), ("700", False)]
            assert (library.info()["format"], {id: library.get(id) for id in rows}) == (4, rows)


def test_profiles_that_release_2_stored_are_cleaned_anew(folder):
    write_as_release_2(folder, [spectrum := profile("a", [100, 150, 200])], centroids=False)
    with Library.open(folder, readonly=True) as library, pytest.raises(dshdb.StateError, match="reclean"):
        library.search(spectrum)
    with Library.open(folder) as library:
        assert library.search(spectrum)[0].entropy == pytest.approx(1)


def test_a_library_whose_peaks_are_as_today_is_not_written_anew(folder):
    write_as_release_2(folder, spectra := [profile("a", [100, 150, 200]), *make_spectra(50)], centroids=True)
    for readonly in (True, False):
        with Library.open(folder, readonly=readonly) as library:
            assert (library.search(spectra[0])[0].id, library.info()["cleaning"]) == ("a", 2)


def test_a_network_counts_a_profile_s_peaks_and_not_its_points(folder):
    shared = [60, 70, 80, 90, 100, 110]
    with Library.create(folder) as library:
        library.add([profile("a", [50, 200]), profile("b", [120, 200]), profile("c", shared), profile("d", shared)])
        assert [(a, b, peaks) for a, b, _, peaks, _ in library.network(0.3).edges] == [("c", "d", 6)]

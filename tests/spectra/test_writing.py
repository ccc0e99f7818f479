import matchms.importing
import numpy as np
import pytest

import dshdb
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
            originals = list(read(path))
            library.add(originals)
            library.export(tmp_path / name)
            assert library.add(read(tmp_path / name)).added == 0, path
            assert all(library.get(s.id) == s for s in originals if s.id in library), path

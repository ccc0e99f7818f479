import re

import numpy as np
import pytest

from tests.support import SPARSE, make_spectra, python
from tools.bench import generated


def test_generated_pairs_follow_the_model():
    x = generated.stored(SPARSE, 500, 1000)
    counts = np.bincount((3 * x + generated.noisy(SPARSE.joint, x)).ravel())
    assert counts / counts.sum() == pytest.approx(SPARSE.joint.ravel(), abs=0.002)


def test_a_grown_library_moves_most_peaks_of_each_copy():
    spectra = make_spectra(200)
    grown = list(generated.grown(spectra, 400))
    assert np.concatenate([a.mz != b.mz for a, b in zip(spectra, grown[200:], strict=True)]).mean() == pytest.approx(
        0.7, abs=0.04
    )
    assert len({spectrum.id for spectrum in grown}) == 400


def figures_of(folder, *parts):
    code = "import runpy; runpy.run_module('tools.bench', run_name='__main__')"
    printed = python(code, *parts, "--scale", 200, "--out", folder).stdout
    assert (folder / "figures.txt").read_text(encoding="utf-8") == printed
    assert {path.name for path in folder.iterdir()} <= {"figures.txt", "recall-speed.png"}
    return printed


def assert_recalls(pattern, figures, least_count):
    """The samples are small, so twice the misses that were asked for pass, and three in a thousand more."""
    found = re.findall(pattern, figures)
    assert len(found) >= least_count
    assert all(0 <= 1 - float(measured) <= 2 * (1 - float(asked)) + 0.003 for asked, measured in found), found


@pytest.mark.soak
def test_the_dense_part_measures_recall_beside_a_peer_and_plots_it(tmp_path):
    figures = figures_of(tmp_path, "dense")
    assert_recalls(r"recall=([\d.]+): .* measured (\S+)", figures, 6 * 3)
    assert re.search(r"faiss .* at recall [\d.]+; dshdb is [\d.,]+× as fast", figures)
    assert (tmp_path / "recall-speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.soak
def test_the_storage_part_measures_commits_and_compaction(tmp_path):
    figures = figures_of(tmp_path, "storage")
    assert re.findall(r"(?m)^(.*): [\d.]+ ms in 5,000 rows", figures) == ["open", "one-row commit", "delete"]
    assert 0 < int(re.search(r"compact takes .* leaves (\d+)%", figures)[1]) < 100


@pytest.mark.soak
def test_the_recall_part_measures_each_case(tmp_path):
    figures = figures_of(tmp_path, "recall")
    assert_recalls(r"(0\.9+): (\S+) \(", figures, 3 * 3 * 3)
    for case in ("filtered to half", "after churn", "five true matches"):
        assert f"P1, {case}: " in figures


@pytest.mark.soak
def test_a_part_that_lacks_its_data_says_so(tmp_path, monkeypatch):
    monkeypatch.delenv("DSHDB_DATA", raising=False)
    assert figures_of(tmp_path, "pairs") == "pairs: skipped, since DSHDB_DATA is not set\n"


@pytest.mark.soak
def test_the_parts_on_real_spectra_agree_with_exact_searches(data, tmp_path):
    figures = figures_of(tmp_path, "spectra", "pairs")
    modes = re.findall(r"MassBank, (\S+), exact: .*× ms_entropy", figures)
    assert modes == ["open", "identity", "neutral-loss", "hybrid"]
    assert_recalls(r"recall=([\d.]+): .* measured ([\d.]+)", figures, 3)
    assert "search_many, whose pairs differ by 0\n" in figures

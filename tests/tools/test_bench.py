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


def test_the_benchmark_runs(tmp_path):
    python(
        "import runpy; runpy.run_module('tools.bench', run_name='__main__')",
        "dense",
        "storage",
        "recall",
        "spectra",
        "pairs",
        "--scale",
        200,
        "--out",
        tmp_path,
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figures.txt", "recall-speed.png"]

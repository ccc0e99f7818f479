import json

import numpy as np
import pytest
from scipy import sparse

import dshdb
from dshdb import Model
from dshdb.index.dense import planner
from dshdb.theory import noise
from dshdb.theory.model import document_of
from tests.support import scores_of


def test_counts_are_normalised_and_read_only():
    model = Model([[3, 1, 0], [1, 2, 3]])
    assert model.joint == pytest.approx(np.array([[3, 1, 0], [1, 2, 3]]) / 10)
    with pytest.raises(ValueError, match="read-only"):
        model.joint[0, 0] = 1


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, -1], [1, 1]], "negative"), ([[1, np.nan], [1, 1]], "finite"), ([[0, 0], [0, 0]], "zeros"),
        ([[1, 2], [2, 4]], "no information"), ([[1, 2]], "no information"), ([1, 2], "table"), (np.eye(257), "256"),
        ([[1, 2], [3]], "one length"), ([["a", "b"], ["c", "d"]], "numbers"),
    ],
)  # fmt: skip
def test_a_bad_matrix_is_refused_by_cause(matrix, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        Model(matrix)


@pytest.mark.parametrize("shape", [(2, 2), (3, 5), (40, 7)])
def test_samples_follow_the_matrix_and_fit_recovers_it(shape):
    model = Model(np.random.default_rng(0).random(shape) ** 3)
    x, y = model.sample(400, 1000, seed=3)
    assert x.dtype == y.dtype == np.uint8
    assert np.array_equal(x, model.sample(400, 1000, seed=3)[0])
    assert Model.fit(x, y).joint == pytest.approx(model.joint, abs=0.003)
    assert Model.fit(sparse.csr_array(x), sparse.csr_array(y)) == Model.fit(x, y)


def test_scores_match_the_formula_and_impossible_pairs_are_minus_infinity():
    model = Model.named("P1")
    x, y = model.sample(2, 500)
    assert model.score(x[0], y[0]) == pytest.approx(scores_of(model, x[0], y[0]), abs=1e-6)
    assert model.score(x[0], y[1]) == -np.inf
    given = np.log((model.joint / model.joint.sum(1, keepdims=True))[x[0], y[0]]).sum()
    assert model.score(x[0], y[0]) + model.log_marginal(y[0]) == pytest.approx(given)


def test_a_fitted_model_has_no_veto():
    model = Model.fit(*Model.named("P1").sample(50, 100))
    assert model.score([0], [1]) > -np.inf
    assert Model.fit([[0, 1]], [[0, 1]], shape=(3, 4)).joint.shape == (3, 4)


def test_json_gives_back_the_very_same_model(tmp_path):
    model = Model.fit(*Model.named("P2").sample(30, 300))
    model.save(tmp_path / "m.json")
    assert Model.load(tmp_path / "m.json") == model
    (tmp_path / "bare.json").write_text("[[4, 1], [1, 4]]", encoding="utf-16")
    assert Model.load(tmp_path / "bare.json").joint == pytest.approx(Model.named("hamming(0.8)").joint)
    (tmp_path / "new.json").write_text(json.dumps(document_of(model) | {"version": 2}))
    with pytest.raises(dshdb.InputError, match="newer"):
        Model.load(tmp_path / "new.json")


def test_one_true_pair_in_a_thousand_lies_below_the_floor():
    model = Model.named("P(0.25)")
    x, y = model.sample(60_000, 256)
    floors = noise.ladder(model.joint, 256).expected[0][y].sum(1)
    assert 0.0004 < (scores_of(model, x, y) < floors).mean() < 0.002


def test_the_doubted_matrix_stays_within_epsilon_and_scores_lower():
    joint = Model.named("P(0.25)").joint
    worst = noise.doubted(joint, 0.03)
    assert worst.sum() == pytest.approx(1)
    assert np.all((worst <= joint * 1.03 + 1e-12) & (worst >= joint / 1.03 - 1e-12))
    assert worst[1, 0] == pytest.approx(joint[1, 0] * 1.03)


def test_symbols_that_act_alike_share_a_class():
    joint = np.repeat(np.eye(4) + 0.05, 3, axis=0)
    classes = planner.classes_of(joint / joint.sum(), 4).reshape(4, 3)
    assert (classes == classes[:, :1]).all()
    assert len(set(classes[:, 0])) == 4

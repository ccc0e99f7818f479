"""The expected values were recomputed from the paper's matrices with scipy's SLSQP."""

import numpy as np
import pytest
from scipy.special import logsumexp

from dshdb import Model
from dshdb.theory import exponents


@pytest.mark.parametrize(
    ("name", "delta", "expected"),
    [
        ("example1", 1, 1.72048), ("P1", 1, 1.43836), ("P1", 0.5, 1.19616), ("P1", 0.75, 1.29491), ("P1", 1.5, 1.89233),
        ("P(0.25)", 1, 1.36074), ("P(0.5)", 1, 1.29963), ("P2", 1, 1.23974), ("4x4", 1, 1.32683), ("8x8", 1, 1.29591),
        ("hamming(0.7)", 1, 1.51457), ("hamming(0.8)", 1, 1.32193), ("hamming(0.9)", 1, 1.15200),
    ],
)  # fmt: skip
def test_lambda_and_its_constraint(name, delta, expected):
    joint = Model.named(name).joint
    lam, mu, nu, eta = Model.named(name).exponents(delta)
    assert lam == pytest.approx(expected, abs=2e-5)
    assert lam == pytest.approx((max(1, delta) + mu + nu * delta) / (1 + mu + nu - eta))
    assert min(mu, nu) >= eta >= 0
    a, b = np.nonzero(joint)
    terms = (1 + mu + nu - eta) * np.log(joint[a, b]) - mu * np.log(joint.sum(1)[a]) - nu * np.log(joint.sum(0)[b])
    assert logsumexp(terms) == pytest.approx(0, abs=1e-5)


def test_without_noise_the_cost_is_linear():
    assert Model(np.eye(3)).exponents().lam == pytest.approx(1)


def test_the_peers_exponents_are_the_papers():
    assert exponents.minhash(Model.named("P1").joint) == pytest.approx(0.5207, abs=1e-4)
    assert exponents.lsh_hamming(Model.named("P1").joint) == pytest.approx(0.4672, abs=1e-4)

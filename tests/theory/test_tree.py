import itertools

import numpy as np
import pytest

import dshdb
from dshdb import Model, Tree
from dshdb.theory import tree


@pytest.mark.parametrize(
    ("name", "n", "c", "expected"),
    [
        ("example1", 5, (0.8, 0.8, 0.8), (3, 2, 0.44, 0.325, 1, 1, 11)),
        ("P1", 2000, (1, 0.125, 0.25), (80_322, 14, 0.0769543, 0.00093574, 11.02218, 6.75993, 60)),
    ],
)
def test_the_papers_trees(name, n, c, expected):
    t = Tree.build(Model.named(name), n=n, queries=n, c=c)
    assert t.exact
    assert (t.bucket_count, t.depth, t.alpha, t.beta, t.gamma_a, t.gamma_b, t.bands(0.99)) == pytest.approx(
        expected, rel=1e-5
    )


def listed_buckets(model, n, c):
    """Algorithm 3, word for word."""
    joint, lam = model.joint, model.exponents().lam

    def grow(xs, ys, phi, a, b):
        for i, j in zip(*np.nonzero(joint), strict=True):
            node = (*xs, i), (*ys, j), phi * joint[i, j], a * joint[i].sum(), b * joint[:, j].sum()
            if node[2] / (node[3] * node[4]) >= c[0] * n ** (2 - lam):
                yield node[:2]
            elif node[2] / node[3] >= c[1] * n ** (1 - lam) and node[2] / node[4] >= c[2] * n ** (1 - lam):
                yield from grow(*node)

    return list(grow((), (), 1, 1, 1))


def test_the_figures_agree_with_counts_from_sampled_pairs():
    model, c = Model([[0.3, 0.05, 0.02], [0.06, 0.2, 0.37]]), (0.7, 0.5, 0.5)
    buckets, built = listed_buckets(model, 60, c), Tree.build(model, 60, 60, c)
    x, y = model.sample(60_000, built.depth)
    in_x = np.array([(x[:, : len(xs)] == xs).all(1) for xs, _ in buckets])
    in_y = np.array([(y[:, : len(ys)] == ys).all(1) for _, ys in buckets])
    counted = (
        (in_x & in_y).sum(0).mean(),
        (in_x & np.roll(in_y, 1, 1)).sum(0).mean(),
        in_x.sum(0).mean(),
        in_y.sum(0).mean(),
    )
    assert built.bucket_count == len(buckets)
    assert counted == pytest.approx((built.alpha, built.beta, built.gamma_a, built.gamma_b), rel=0.06)


def test_sampled_paths_agree_with_the_exact_count(monkeypatch):
    arguments = Model.named("P(0.25)"), 2000, 2000, (1, 0.25, 0.25)
    exact = Tree.build(*arguments)
    monkeypatch.setattr(tree, "_EXACT_NODES", 10)
    sampled = Tree.build(*arguments)
    assert not sampled.exact
    assert (sampled.alpha, sampled.beta, sampled.gamma_a) == pytest.approx(
        (exact.alpha, exact.beta, exact.gamma_a), rel=0.1
    )


def test_tuning_beats_the_plain_constants():
    model = Model.named("P1")
    assert Tree.build(model, 20_000)._cost(20_000, 20_000) < Tree.build(model, 20_000, c=(1, 1, 1))._cost(
        20_000, 20_000
    )


def test_a_cap_limits_the_depth_and_a_tree_without_buckets_says_so():
    assert Tree.build(Model.named("P1"), 2000, c=(1, 0.125, 0.25), max_depth=12).depth <= 12
    with pytest.raises(dshdb.InputError, match="no bucket"):
        Tree.build(Model.named("P1"), 2000, c=(1, 1, 1), max_depth=2).bands()


def test_a_capped_trees_profile_agrees_with_listing_its_buckets():
    joint = Model.named("hamming(0.8)").joint
    *_, profile = tree.profiles(joint, 1.0, 6, 0.98)
    flips = np.array([sum(bits) for bits in itertools.product((0, 1), repeat=6)])
    for most in (0, 1, 2):
        kept = flips[flips <= most]
        at = int(np.argmax(profile.gamma >= len(kept) - 1e-9))
        assert (profile.alpha[at], profile.beta[at]) == pytest.approx(
            ((0.2**kept * 0.8 ** (6 - kept)).sum(), len(kept) / 64)
        )

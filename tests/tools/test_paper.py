import numpy as np
import pytest

import dshdb
from tests.support import SPARSE, python, scores_of
from tools.paper import dubiner, hashing, inner_product, uncapped
from tools.paper.joining import Task, words_of


def task_of(model, n=500, length=600):
    return Task(model, *model.sample(n, length))


@pytest.mark.parametrize("model", [dshdb.Model.named("P1"), SPARSE])
def test_brute_force_finds_what_numpy_finds(model):
    task = task_of(model, 200, 40)
    for query, row in zip(task.y, task.best_row, strict=True):
        scores = scores_of(model, task.x, query)
        assert scores[row] == pytest.approx(scores.max())


def test_hashes_collide_as_their_similarities_say():
    random = np.random.default_rng(0)
    pair = np.concatenate(SPARSE.sample(1, 500))
    sampled = [len(set(hashing.sampled_keys(pair, random.integers(500, size=9)))) == 1 for _ in range(4000)]
    least = [len(set(hashing.minimum_keys(pair, random.permutation(500)[None], 0))) == 1 for _ in range(4000)]
    assert np.mean(sampled) == pytest.approx((pair[0] == pair[1]).mean() ** 9, abs=0.03)
    assert np.mean(least) == pytest.approx(((pair[0] == pair[1]) & pair.any(0)).sum() / pair.any(0).sum(), abs=0.03)


@pytest.mark.parametrize("method", [hashing.lsh_hamming, hashing.minhash])
def test_tuned_hashing_reaches_the_recall_and_scores_few_pairs(method):
    outcome = method(task_of(dshdb.Model.named("P(0.5)")), 0.99)
    assert outcome.recall >= 0.99
    assert outcome.pairs < 500**2 / 2


def test_dubiners_tails_agree_with_counting():
    radius, one, both = dubiner.chances(0.8, 100, 30)
    x, y = (words_of(side) for side in dshdb.Model.named("hamming(0.8)").sample(100_000, 100))
    inside = [set(dubiner.within(side, x[:1], radius)[1]) for side in (x, y)]
    assert (len(inside[0]) / len(x), len(inside[0] & inside[1]) / len(x)) == pytest.approx((one, both), rel=0.1)


def test_the_dot_product_is_the_score_and_all_pairs_are_nearly_orthogonal():
    model = dshdb.Model.named("example1")
    x, y = model.sample(20, 2000)
    left, right = inner_product.embed(model, x, y)
    assert (left * right).sum(1) == pytest.approx(scores_of(model, x, y))
    assert np.abs(np.concatenate([inner_product.angles(left, other) for other in (right, right[::-1])]) - 90).max() < 8


def test_the_uncapped_index_has_the_trees_figures():
    task = task_of(dshdb.Model.named("P1"), 2000)
    tree = dshdb.Tree.build(task.model, 2000, 2000, (1, 0.125, 0.25))
    assert len(uncapped.tries(task.model, tree, 600)[0].buckets) == 80_322
    band = uncapped.band_for(task, tree)
    assert np.mean([[len(side[0]) / 2000 for side in band(n)] for n in range(9)], 0) == pytest.approx(
        [tree.gamma_a, tree.gamma_b], rel=0.1
    )
    last = task.run(band, 2, 20)[-1]
    assert (last.recall, last.pairs) == pytest.approx((1 - (1 - tree.alpha) ** 20, 20 * 2000**2 * tree.beta), rel=0.1)


@pytest.mark.soak
def test_the_experiments_run(tmp_path):
    python("import runpy; runpy.run_module('tools.paper', run_name='__main__')", "--out", tmp_path, "--quick")
    assert {path.name[0] for path in tmp_path.glob("*.tsv")} >= set("012345")
    assert len(list(tmp_path.glob("*.png"))) >= 7

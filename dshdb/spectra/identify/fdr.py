"""From odds to probabilities, with a prior that is estimated for the batch, and from those to q-values."""

import math

import numpy as np

from dshdb.base.arrays import Array
from dshdb.spectra.identify.features import FeatureTable

_MOST_LOG_ODDS = 30.0
_PRIOR_QUERIES = 10  # the prior of the training set counts as so many queries of a batch


def _to_odds(log_odds: Array) -> Array:
    return np.asarray(np.exp(np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)))


def normalize_odds(log_odds: Array, features: FeatureTable) -> Array:
    """Return the probability of each candidate, from its odds against "none of this query's candidates"."""
    odds = _to_odds(log_odds)
    return np.asarray(odds / features.spread(1 + np.add.reduceat(odds, features.starts)))


def logit(probability: float) -> float:
    return math.log(probability / (1 - probability))


def estimate_prior(
    log_odds: Array, features: FeatureTable, usual: float, weights: Array, inertia: float = 0.0
) -> float:
    """Return the likeliest log odds that a query's compound is among its candidates. The likelihood is concave.

    The candidates' odds are those for a prior of one half, and `weights` says how much each query counts. The `usual`
    log odds count as a few queries, and besides as the share `inertia` of the batch.
    """
    ratio = np.add.reduceat(_to_odds(log_odds), features.starts)
    pseudocount = _PRIOR_QUERIES + inertia * weights.sum()
    low, high = 0.0, 1.0
    for _ in range(30):
        share = (low + high) / 2
        known = (weights * share * ratio / (share * ratio + 1 - share)).sum() + pseudocount / (1 + math.exp(-usual))
        if known > share * (weights.sum() + pseudocount):
            low = share
        else:
            high = share
    return logit((low + high) / 2)


def rank_candidates(values: Array, features: FeatureTable) -> Array:
    """Return the candidates of each query in turn, the highest value first."""
    return np.lexsort((-values, features.spread(features.starts)))


def compute_q_values(probability: Array) -> Array:
    """Return, for each identification, the expected share of wrong ones among it and all that are at least as sure.

    One with the probability 0 gets 1, so that no error rate accepts it along with surer ones.
    """
    errors = np.sort(1 - probability)
    means = np.cumsum(errors) / np.arange(1, len(errors) + 1)
    return np.where(probability > 0, means[np.searchsorted(errors, 1 - probability, "right") - 1], 1.0)

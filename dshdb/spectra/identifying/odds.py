"""From a candidate's features to its odds, and from those to probabilities and q-values.

A small network gives each candidate the logarithm of its odds against "the query's compound is not in the library",
for a batch in which half of the queries with candidates are. The share that really is differs from sample to sample,
so it is estimated anew for each batch.
"""

from typing import NamedTuple

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.base.documents import Document
from dshdb.spectra.identifying.features import Features

_WIDEST = 4.0  # standard deviations; a feature beyond them says no more
_MOST_LOG_ODDS = 30.0
_PRIOR_QUERIES = 10  # the training share counts as so many queries of a batch


class Network(NamedTuple):
    mean: Array  # [feature]
    deviation: Array
    direct: Array  # [feature]
    inner: Array  # [feature, unit]
    threshold: Array  # [unit]
    outer: Array  # [unit]
    constant: Array  # one number

    def document(self) -> Document:
        return {name: part.astype(np.float64).round(5).tolist() for name, part in self._asdict().items()}

    @staticmethod
    def from_document(document: Document) -> "Network":
        return Network(*(np.array(document[name], np.float32) for name in Network._fields))

    def inputs(self, table: Array) -> Array:
        return np.asarray(np.clip((table - self.mean) / self.deviation, -_WIDEST, _WIDEST))

    @forks.holding_off
    def units(self, inputs: Array) -> Array:
        return np.asarray(np.tanh(inputs @ self.inner + self.threshold))

    @forks.holding_off
    def output(self, inputs: Array, units: Array) -> Array:
        return np.asarray(inputs @ self.direct + units @ self.outer + self.constant)

    def log_odds(self, table: Array) -> Array:
        """In double precision and rounded, so that a candidate's odds do not depend on its place in the table."""
        inputs = self.inputs(table).astype(np.float64)
        return self.output(inputs, self.units(inputs)).round(9)


def shares(log_odds: Array, features: Features) -> Array:
    """The probability of each candidate."""
    odds = np.exp(np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
    return np.asarray(odds / features.spread(1 + np.add.reduceat(odds, features.starts)))


def known_share(log_odds: Array, features: Features, usual: float) -> float:
    """The likeliest share of queries whose compound is a candidate. The likelihood is concave in it."""
    ratio = np.add.reduceat(np.exp(np.clip(log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)), features.starts)
    low, high = 0.0, 1.0
    for _ in range(30):
        share = (low + high) / 2
        known = (share * ratio / (share * ratio + 1 - share)).sum() + _PRIOR_QUERIES * usual
        if known > share * (len(ratio) + _PRIOR_QUERIES):
            low = share
        else:
            high = share
    return (low + high) / 2


@ignoring_underflow
def probabilities(log_odds: Array, features: Features, usual: float) -> tuple[Array, float]:
    """With the share of known compounds that they assume."""
    if not len(log_odds):
        return np.empty(0), usual
    share = known_share(log_odds, features, usual)
    return shares(log_odds + np.log(share / (1 - share)), features), share


def likeliest(probability: Array, features: Features) -> Array:
    """The candidates of each query in turn, likeliest first."""
    return np.lexsort((-probability, features.spread(features.starts)))


def q_values(probability: Array) -> Array:
    """For each identification, the expected share of wrong ones among it and all that are at least as sure."""
    doubts = np.sort(1 - probability)
    means = np.cumsum(doubts) / np.arange(1, len(doubts) + 1)
    return np.asarray(means[np.searchsorted(doubts, 1 - probability, "right") - 1])

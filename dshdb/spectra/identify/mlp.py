"""A small neural network that gives each candidate the logarithm of its odds, and how it is trained."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dshdb.base import forks, progress
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.base.errors import InputError
from dshdb.base.output import Document
from dshdb.spectra.identify import model
from dshdb.spectra.identify.features import FEATURES, RELEASE_2_FEATURES, FeatureTable

_WIDEST = 4.0  # standard deviations, at which features are clipped
# Chosen by leaving out MassBank's laboratories in turn.
_UNITS = 16
_STEPS = 1500
_BATCH = 512  # queries
_RATE = 0.01
_PULL = 30.0  # of the weights towards those of an earlier network, in queries

_KEYS_ON_DISK = ("mean", "deviation", "direct", "inner", "threshold", "outer", "constant")


class MLP(NamedTuple):
    """A perceptron with one hidden layer and a skip connection."""

    features: tuple[str, ...]
    mean: Array  # [feature]
    deviation: Array  # [feature]
    w_skip: Array  # [feature]
    w1: Array  # [feature, unit]
    b1: Array  # [unit]
    w2: Array  # [unit]
    b2: Array  # one number

    def to_document(self) -> Document:
        parts = (part.astype(np.float64).round(5).tolist() for part in self[1:])
        return {"features": list(self.features), **dict(zip(_KEYS_ON_DISK, parts, strict=True))}

    @staticmethod
    def from_document(document: Document) -> "MLP":
        """Raise InputError unless the weights are for features that this version computes."""
        names = tuple(document.get("features", RELEASE_2_FEATURES))
        if unknown := [name for name in names if name not in FEATURES]:
            raise InputError(f"the calibration uses the feature {unknown[0]!r}, which this version of dshdb lacks")
        network = MLP(names, *(np.array(document[key], np.float32) for key in _KEYS_ON_DISK))
        count, units = len(names), network.b1.size
        if [np.shape(part) for part in network[1:]] != [(count,)] * 3 + [(count, units), (units,), (units,), (1,)]:
            raise InputError(f"the calibration's weights do not fit its {count} features")
        return network

    def standardize(self, features: FeatureTable) -> Array:
        return np.asarray(np.clip((features.select(self.features) - self.mean) / self.deviation, -_WIDEST, _WIDEST))

    @forks.guarded
    def forward(self, inputs: Array) -> tuple[Array, Array]:
        """Return the hidden units and the output."""
        units = np.tanh(inputs @ self.w1 + self.b1)
        return units, inputs @ self.w_skip + units @ self.w2 + self.b2

    def predict(self, features: FeatureTable) -> Array:
        """Return log odds in double precision and rounded, so that they do not depend on a row's place in the table."""
        return self.forward(self.standardize(features).astype(np.float64))[1].round(9)


class Examples(NamedTuple):
    features: FeatureTable
    right: Array  # [candidate]
    weight: Array  # [query]
    shift: Array  # [query]: the prior log odds for its kind of query, added to those of its candidates

    def take(self, queries: Array) -> "Examples":
        features, places = self.features.take(queries)
        return Examples(features, self.right[places], self.weight[queries], self.shift[queries])


class Recipe(NamedTuple):
    # The features. The odds can only rise with one that has 1, and only fall with one that has -1.
    directions: Mapping[str, int]
    decay: float  # of the weights, towards 0


def _initialize(names: tuple[str, ...], features: FeatureTable, random: np.random.Generator) -> MLP:
    table = features.select(names)
    count = len(names)
    w1 = random.normal(0, count**-0.5, (count, _UNITS))
    parts = table.mean(0), table.std(0) + 1e-3, np.zeros(count), w1, np.zeros(_UNITS), np.zeros(_UNITS), np.zeros(1)
    return MLP(names, *(part.astype(np.float32) for part in parts))


@forks.guarded
def _differentiate(network: MLP, batch: Examples) -> list[Array]:
    """Return the gradient of the mean negative log-likelihood, by each trained part."""
    inputs = batch.features.table
    units, log_odds = network.forward(inputs)
    probability = model.normalize_odds(log_odds + batch.features.spread(batch.shift), batch.features)
    error = ((probability - batch.right) / len(batch.weight)).astype(np.float32)
    hidden = np.outer(error, network.w2) * (1 - units**2)
    return [error @ inputs, inputs.T @ hidden, hidden.sum(0), error @ units, error.sum(keepdims=True)]


def _keep_monotone(network: MLP, signs: Array) -> None:
    network.w_skip[network.w_skip * signs < 0] = 0
    network.w1[network.w1 * signs[:, None] < 0] = 0
    network.w2[network.w2 < 0] = 0


@ignoring_underflow
def train_mlp(examples: Examples, recipe: Recipe, start: MLP | None) -> MLP:
    """Train by Adam on batches drawn by weight. With few examples, the weights stay near those of `start`."""
    random = np.random.default_rng(0)
    if start is None:
        network = _initialize(tuple(recipe.directions), examples.features, random)
    else:
        network = MLP(start.features, *map(np.copy, start[1:]))
    signs = np.array([recipe.directions[name] for name in network.features])
    if signs.any() and start is None:
        network.w1[signs != 0] = np.abs(network.w1[signs != 0]) * signs[signs != 0, None]
    examples = examples._replace(features=examples.features._replace(table=network.standardize(examples.features)))
    parts = network[3:]
    targets = [part.copy() if start else np.zeros_like(part) for part in parts]
    pull = recipe.decay + (_PULL / examples.weight.sum() if start else 0)
    means = [np.zeros_like(part) for part in parts]
    squares = [np.zeros_like(part) for part in parts]
    bounds = np.cumsum(examples.weight)
    for step in range(1, _STEPS + 1):
        drawn = np.searchsorted(bounds, random.random(_BATCH) * bounds[-1])
        rate = _RATE * (1 - step / _STEPS) * np.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        gradients = _differentiate(network, examples.take(drawn))
        for part, target, gradient, mean, square in zip(parts, targets, gradients, means, squares, strict=True):
            gradient += pull * (part - target)
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            part -= rate * mean / (np.sqrt(square) + 1e-8)
        if signs.any():
            _keep_monotone(network, signs)
        if step % 100 == 0:
            progress.report("calibrating", step, _STEPS)
    return network

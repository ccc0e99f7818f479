"""Fitting the network of odds to queries whose compound is known."""

from typing import NamedTuple

import numpy as np

from dshdb.base import forks, progress
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.spectra.identifying import odds
from dshdb.spectra.identifying.features import Features
from dshdb.spectra.identifying.odds import Network

# Chosen by leaving out MassBank's laboratories in turn.
_UNITS = 16
_STEPS = 1500
_BATCH = 512  # queries
_RATE = 0.01
_DECAY = 2e-3  # of the weights, towards 0
_PULL = 30.0  # of the weights towards those of an earlier network, in queries


class Examples(NamedTuple):
    features: Features
    right: Array  # [candidate]
    weight: Array  # [query]
    shift: Array  # [query]: the log odds that its compound is a candidate, among queries made as it was

    def take(self, queries: Array) -> "Examples":
        features, places = self.features.take(queries)
        return Examples(features, self.right[places], self.weight[queries], self.shift[queries])


def _fresh(table: Array, random: np.random.Generator) -> Network:
    count = table.shape[1]
    inner = random.normal(0, count**-0.5, (count, _UNITS))
    parts = table.mean(0), table.std(0) + 1e-3, np.zeros(count), inner, np.zeros(_UNITS), np.zeros(_UNITS), np.zeros(1)
    return Network(*(part.astype(np.float32) for part in parts))


@forks.holding_off
def _gradients(network: Network, batch: Examples) -> list[Array]:
    """Of the mean negative log-likelihood, by each trained part."""
    inputs = batch.features.table
    units = network.units(inputs)
    log_odds = network.output(inputs, units) + batch.features.spread(batch.shift)
    error = ((odds.shares(log_odds, batch.features) - batch.right) / len(batch.weight)).astype(np.float32)
    inner = np.outer(error, network.outer) * (1 - units**2)
    return [error @ inputs, inputs.T @ inner, inner.sum(0), error @ units, error.sum(keepdims=True)]


@ignoring_underflow
def trained(examples: Examples, start: Network | None, seed: int = 0) -> Network:
    """By Adam, on batches drawn by weight. A network to `start` from is followed as far as examples are few."""
    random = np.random.default_rng(seed)
    network = Network(*map(np.copy, start)) if start else _fresh(examples.features.table, random)
    examples = examples._replace(features=examples.features._replace(table=network.inputs(examples.features.table)))
    _, _, *parts = network
    anchors = [part.copy() if start else np.zeros_like(part) for part in parts]
    pull = _DECAY + (_PULL / examples.weight.sum() if start else 0)
    means = [np.zeros_like(part) for part in parts]
    squares = [np.zeros_like(part) for part in parts]
    bounds = np.cumsum(examples.weight)
    for step in range(1, _STEPS + 1):
        drawn = np.searchsorted(bounds, random.random(_BATCH) * bounds[-1])
        rate = _RATE * (1 - step / _STEPS) * np.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        gradients = _gradients(network, examples.take(drawn))
        for part, anchor, gradient, mean, square in zip(parts, anchors, gradients, means, squares, strict=True):
            gradient += pull * (part - anchor)
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            part -= rate * mean / (np.sqrt(square) + 1e-8)
        if step % 100 == 0:
            progress.report("calibrating", step, _STEPS)
    return network

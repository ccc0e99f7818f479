"""The calibration: small networks that give each candidate its odds, and the probabilities that follow."""

import functools
import json
import math
from collections.abc import Mapping
from importlib import resources
from typing import NamedTuple

import numpy as np

from dshdb.base import forks, output, progress
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.base.errors import InputError
from dshdb.base.output import Document
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import single
from dshdb.jit.structs import F32, F64, I64
from dshdb.spectra.identify.features import FEATURES, RELEASE_2_FEATURES, FeatureTable

_WIDEST = 4.0  # standard deviations, at which features are clipped
# Chosen by leaving out MassBank's laboratories in turn.
_UNITS = 16
_STEPS = 1500
_BATCH = 512  # queries
_RATE = 0.01
_PULL = 30.0  # of the weights towards those of an earlier network, in queries

_KEYS_ON_DISK = ("mean", "deviation", "direct", "inner", "threshold", "outer", "constant")


@kernel
def _standardize(inputs: F32, mean: F32, deviation: F32) -> None:
    for first in range(0, len(inputs), len(mean)):
        for at in range(len(mean)):
            inputs[first + at] = min(
                max(single(single(inputs[first + at] - mean[at]) / deviation[at]), -_WIDEST), _WIDEST
            )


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
        inputs = features.select(self.features)
        _standardize(inputs, self.mean, self.deviation)
        return inputs

    @forks.guarded
    def forward(self, inputs: Array) -> tuple[Array, Array]:
        """Return the hidden units and the output."""
        units = np.tanh(inputs.dot(self.w1) + self.b1)
        return units, inputs.dot(self.w_skip) + units.dot(self.w2) + self.b2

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
    probability = normalize_odds(log_odds + batch.features.spread(batch.shift), batch.features)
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


# What turns features into probabilities: the shipped calibration, or one that is stored with a library.
# There are two questions. Whether a match is real, which is that the query is the hit or an isomer of it, follows
# from the query's own evidence. Whether it is this very compound depends also on how many of a sample's compounds the
# library has. That prior is estimated among the real matches of the batch, since a run's many scans that match
# nothing would drive it to zero.


_MOST_LOG_ODDS = 30.0
_PRIOR_QUERIES = 10  # the prior of the training set counts as so many queries of a batch


@inlined
def _to_odds(log_odds: float) -> float:
    return math.exp(min(max(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS))


@kernel
def _add_up_odds(log_odds: F64, starts: I64, totals: F64, probabilities: F64) -> None:
    for query, first in enumerate(starts):
        end = starts[query + 1] if query + 1 < len(starts) else len(log_odds)
        totals[query] = 0.0
        for at in range(first, end):
            probabilities[at] = _to_odds(log_odds[at])
            totals[query] += probabilities[at]
        for at in range(first, end):
            probabilities[at] /= 1 + totals[query]


def _normalize(log_odds: Array, features: FeatureTable) -> tuple[Array, Array]:
    """Return each query's sum of odds, and each candidate's probability."""
    totals, probabilities = np.empty(len(features.starts)), np.empty(len(log_odds))
    _add_up_odds(log_odds.astype(np.float64, copy=False), features.starts, totals, probabilities)
    return totals, probabilities


def normalize_odds(log_odds: Array, features: FeatureTable) -> Array:
    """Return the probability of each candidate, from its odds against "none of this query's candidates"."""
    return _normalize(log_odds, features)[1]


@kernel
def _find_share(ratios: F64, weights: F64, inertia: float, usual: float) -> float:
    """Bisect for the likeliest share of the queries whose compound is among their candidates."""
    pseudocount = float(_PRIOR_QUERIES)
    for weight in weights:
        pseudocount += inertia * weight
    low, high = 0.0, 1.0
    for _ in range(30):
        share = (low + high) / 2
        surplus = pseudocount * (usual - share)
        for query in range(len(ratios)):
            surplus += weights[query] * (share * ratios[query] / (share * ratios[query] + 1 - share) - share)
        low, high = (share, high) if surplus > 0 else (low, share)
    return (low + high) / 2


def logit(probability: float) -> float:
    return math.log(probability / (1 - probability))


def estimate_prior(
    log_odds: Array, features: FeatureTable, usual: float, weights: Array, inertia: float = 0.0
) -> float:
    """Return the likeliest log odds that a query's compound is among its candidates. The likelihood is concave.

    The candidates' odds are those for a prior of one half, and `weights` says how much each query counts. The `usual`
    log odds count as a few queries, and besides as the share `inertia` of the batch.
    """
    ratios, _ = _normalize(log_odds, features)
    return logit(_find_share(ratios, weights.astype(np.float64, copy=False), inertia, 1 / (1 + math.exp(-usual))))


def rank_candidates(values: Array, features: FeatureTable) -> Array:
    """Return the candidates of each query in turn, the highest value first."""
    return np.lexsort((-values, features.spread(features.starts)))


@kernel
def _average_errors(probability: F64, order: I64, q_values: F64) -> None:
    errors, first = 0.0, 0
    for rank, at in enumerate(order):
        errors += 1 - probability[at]
        if rank + 1 == len(order) or probability[order[rank + 1]] != probability[at]:
            for equal in order[first : rank + 1]:
                q_values[equal] = errors / (rank + 1) if probability[at] > 0 else 1.0
            first = rank + 1


def compute_q_values(probability: Array) -> Array:
    """Return, for each identification, the expected share of wrong ones among it and all that are at least as sure.

    One with the probability 0 gets 1, so that no error rate accepts it along with surer ones.
    """
    q_values = np.empty(len(probability))
    _average_errors(probability.astype(np.float64, copy=False), (-probability).argsort(), q_values)
    return q_values


_KIND = "dshdb calibration"
# The spectra of an unfamiliar instrument match less well, as isomers do, so the prior among real matches comes out too
# low for it. It therefore moves against some inertia, and gets an allowance in log odds. Both trade the yield on such
# instruments against the error rate in a library that lacks most compounds; docs/benchmarks.md has both.
_INERTIA = 0.3
_ALLOWANCE = 0.5


class Odds(NamedTuple):
    log_odds: Array  # [candidate]
    order: Array  # the candidates of each query in turn, likeliest first
    shares_a_peak: Array  # [candidate]
    match: Array  # [query that has candidates]: the match probability of its likeliest


class Probabilities(NamedTuple):
    order: Array  # the candidates of each query in turn, likeliest first
    compound: Array  # [candidate], in that order
    match: Array  # [query that has candidates], of its likeliest
    prior: float


class CalibrationModel(NamedTuple):
    compound: MLP  # each candidate's odds against "the library lacks the compound", at a prior of one half
    prior: float  # the share of the training queries whose compound is a candidate
    match: MLP  # the odds that a query's likeliest candidate has its formula
    # By how much the log odds that its compound is a candidate rose, in training, if a query was a real match.
    match_gain: float
    group_by: str
    tolerance: str
    precursor_tolerance: str
    scoring: int | None  # a checksum of the settings of the library that it was learned on; None for the shipped one
    has_own_match: bool = True  # release 2 learned no match model, and the shipped one stands in

    def to_document(self) -> Document:
        """Return the JSON form. Release 2 can read it too, as long as `compound` uses that release's features."""
        plain = ("match_gain", "group_by", "tolerance", "precursor_tolerance", "scoring")
        networks = {"network": self.compound.to_document(), "match": self.match.to_document()}
        return {
            "kind": _KIND,
            "version": 1,
            "known_share": self.prior,
            **{n: getattr(self, n) for n in plain},
            **networks,
        }

    @staticmethod
    def from_document(document: Document) -> "CalibrationModel":
        document = output.expect(document, _KIND, "the library")
        has_own_match = "match" in document
        try:
            return CalibrationModel(
                compound=MLP.from_document(document["network"]),
                prior=float(document["known_share"]),
                match=MLP.from_document(document["match"]) if has_own_match else load_default().match,
                match_gain=float(document["match_gain"]) if has_own_match else load_default().match_gain,
                group_by=document["group_by"],
                tolerance=document["tolerance"],
                precursor_tolerance=document["precursor_tolerance"],
                scoring=document["scoring"],
                has_own_match=has_own_match,
            )
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, InputError) else f"the calibration is damaged at {error}"
            raise InputError(f"{cause}; run calibrate to replace it") from None

    @ignoring_underflow
    def score(self, features: FeatureTable) -> Odds:
        """Weigh each query's own evidence."""
        log_odds = self.compound.predict(features)
        order, shares_a_peak = rank_by_odds(log_odds, features)
        return Odds(log_odds, order, shares_a_peak, predict_matches(self.match, features, order[features.starts]))

    def predict(self, features: FeatureTable, compounds: Array) -> Probabilities:
        """Rank the candidates and compute their probabilities. `compounds` has a label for each candidate."""
        if not len(features.table):
            return Probabilities(np.empty(0, np.int64), np.empty(0), np.empty(0), self.prior)
        log_odds, order, shares_a_peak, match = self.score(features)
        found = self.weigh(log_odds, order, match, features, compounds)
        compound = found.compound * shares_a_peak[order]
        return found._replace(compound=compound, match=np.maximum(match, compound[features.starts]))

    @ignoring_underflow
    def weigh(
        self, log_odds: Array, order: Array, match: Array, features: FeatureTable, compounds: Array, doubt: float = 0.0
    ) -> Probabilities:
        """Turn odds into probabilities, with a prior for the whole batch. `doubt` is taken off its log odds."""
        firsts = order[features.starts]
        # Scans that match nothing can only lower the estimate among all queries, so that is a floor.
        usual = logit(self.prior)
        floor = estimate_prior(log_odds, features, usual, np.ones(len(match)))
        weights = _limit_repeats(weigh_matches(match), compounds[firsts])
        gain = self.match_gain
        among_matches = estimate_prior(log_odds - gain, features, usual + gain, weights, _INERTIA) - gain
        prior, floor = max(floor, among_matches + _ALLOWANCE) - doubt, floor - doubt

        compound = normalize_odds(log_odds + prior, features)
        compound *= features.spread(np.minimum(match / np.maximum(compound[firsts], 1e-300), 1))
        if not self.has_own_match:  # the shipped match model may not suit this library, so it can only add
            compound = np.maximum(compound, normalize_odds(log_odds + floor, features))
        return Probabilities(order, compound[order], match, 1 / (1 + math.exp(-prior)))


def predict_matches(network: MLP, features: FeatureTable, candidates: Array) -> Array:
    """Return the match probability of some candidates. It is 0 for one that shares no peak with its query."""
    hits = features.pick(candidates)
    return np.asarray(normalize_odds(network.predict(hits), hits) * hits.shares_a_peak)


def weigh_matches(match: Array) -> Array:
    """Return how much each query counts as a real match. Thousands of unlikely ones must not add up."""
    return np.asarray(np.maximum(2 * match - 1, 0))


def _limit_repeats(weights: Array, compounds: Array) -> Array:
    """Scale the weights so that a run's many scans of one compound count as one at most."""
    if len(weights) == 1:
        return weights
    _, numbers = np.unique(compounds, return_inverse=True, equal_nan=False)
    return np.asarray(weights / np.maximum(np.bincount(numbers, weights), 1)[numbers])


def rank_by_odds(log_odds: Array, features: FeatureTable) -> tuple[Array, Array]:
    """Return the candidates of each query in turn, and which share a peak with it. Those that do not come last."""
    shares_a_peak = features.shares_a_peak
    return rank_candidates(np.where(shares_a_peak, log_odds, log_odds - 1e6), features), shares_a_peak


@functools.cache
def load_default() -> CalibrationModel:
    return CalibrationModel.from_document(json.loads((resources.files(__package__) / "default.json").read_bytes()))

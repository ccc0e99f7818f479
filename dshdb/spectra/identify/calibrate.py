"""Learning a calibration from a training set, and checking it on spectra that were left out."""

import math
from dataclasses import dataclass

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine.candidates import IdentifyOptions
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.identify import model, training_set
from dshdb.spectra.identify.features import RELEASE_2_FEATURES
from dshdb.spectra.identify.model import MLP, CalibrationModel, Examples, Recipe, train_mlp
from dshdb.spectra.identify.training_set import REFERENCE, SCAN, TrainingSet

_FOLDS = 3
_FEWEST_RIGHT = 50  # candidates that are their query's compound
_FEWEST_COMPOUNDS = 10
_CHECKED_FDR = 0.05

# The settings below were chosen by leaving out MassBank's laboratories in turn, and on the training runs.
_COMPOUND = Recipe(dict.fromkeys(RELEASE_2_FEATURES, 0), decay=2e-3)
# More evidence can only make a match likelier, which keeps the model sane on runs that are unlike any it has seen.
_FOR_A_MATCH = (
    "fragment_score",
    "fragment_score_lead",
    "entropy_similarity",
    "cosine",
    "matched_peaks",
    "matched_of_reference",
    "matched_mz",
    "query_explained",
    "query_explained_by_all",
    "reference_explained",
    "top_entropy_similarity",
    "top_cosine",
    "top_matched_peaks",
    "mean_entropy_similarity",
)
_AGAINST_A_MATCH = ("fragment_error", "precursor_error")
# Nothing describes the query alone, or the model would learn that whatever looks like a real scan is a decoy.
_CONTEXT = ("precursor_mz", "reference_spectra", "reference_peaks", "reference_entropy", "reference_mz")
_MATCH = Recipe(
    dict.fromkeys(_FOR_A_MATCH, 1) | dict.fromkeys(_AGAINST_A_MATCH, -1) | dict.fromkeys(_CONTEXT, 0), decay=1e-4
)
# How much each kind of query weighs in all, for the match model. This takes the place of a prior: it is that of a
# sample of which the library lacks most compounds.
_MIXTURE = {
    training_set.REFERENCE: 1.0,
    training_set.SCAN: 1.0,
    training_set.REFERENCE_ALONE: 1.5,
    training_set.SCAN_ALONE: 1.0,
    training_set.DECOY: 1.0,
    training_set.BACKGROUND: 1.0,
}
_SCAN_WEIGHT = 0.1  # of a simulated scan beside a reference spectrum, for the compound model


@dataclass(frozen=True)
class Calibration:
    """The report of `calibrate`: how well the calibration held on spectra that were left out of its training.

    Of the `queries` with candidates, `accepted` had a q-value of at most 0.05, and `wrong` is the false discovery rate
    observed among those. `error` is the expected calibration error of the probabilities, over ten bins. `across` is the
    field by which sources were held out, or None.
    """

    queries: int
    accepted: int
    wrong: float
    error: float
    across: str | None

    def __str__(self) -> str:
        lines = [
            f"calibrated on {self.queries:,} spectra. On those left out, {self.accepted:,} were accepted at q ≤ "
            f"{_CHECKED_FDR:g}, of which {self.wrong:.1%} were wrong; probabilities were off by {self.error:.3f}."
        ]
        if self.across is None:
            lines.append(
                "Spectra were matched with replicates of any source, so for other instruments this is too optimistic; "
                "across (--across) names the field of the source."
            )
        return "\n".join(lines)


def _any_of_each(values: Array, data: TrainingSet) -> Array:
    return np.asarray(np.logical_or.reduceat(values, data.features.starts))


def _train_match(data: TrainingSet, start: MLP | None) -> tuple[MLP, Array]:
    """Return the network, and the match probability that it gives each query.

    A query takes part with the candidate of the highest score, unless that shares no peak with it.
    """
    order, shares_a_peak = model.rank_by_odds(np.zeros(len(data.same_formula)), data.features)
    firsts = order[data.features.starts]
    hits = data.features.pick(firsts)
    weight = data.weight * shares_a_peak[firsts]
    unit = data.weight[_is_whole(data)].sum()
    for kind in np.unique(data.kind).tolist():
        weight[data.kind == kind] *= _MIXTURE[kind] * unit / data.weight[data.kind == kind].sum()
    network = train_mlp(Examples(hits, data.same_formula[firsts], weight, np.zeros(len(weight))), _MATCH, start)
    return network, model.predict_matches(network, data.features, firsts)


def _log_odds_of_known(data: TrainingSet, weight: Array) -> float:
    known = _any_of_each(data.same_compound, data)
    return float(np.log((weight[known].sum() + 1) / (weight[~known].sum() + 1)))


def _train_compound(data: TrainingSet, start: MLP | None) -> MLP:
    data = data.take(np.isin(data.kind, (REFERENCE, SCAN)))
    weight = data.weight * np.where(data.kind == SCAN, _SCAN_WEIGHT, 1)
    shift = np.zeros(len(weight))
    for kept in np.unique(data.kept):
        shift[data.kept == kept] = _log_odds_of_known(data, weight * (data.kept == kept))
    return train_mlp(Examples(data.features, data.same_compound, weight, shift), _COMPOUND, start)


def train_model(
    data: TrainingSet, options: IdentifyOptions, codec: SpectralCodec, start: CalibrationModel | None
) -> CalibrationModel:
    match, match_probability = _train_match(data, start.match if start else None)
    weight = data.weight * _is_whole(data)
    usual = _log_odds_of_known(data, weight)
    return CalibrationModel(
        match=match,
        match_gain=round(_log_odds_of_known(data, weight * model.weigh_matches(match_probability)) - usual, 4),
        compound=_train_compound(data, start.compound if start else None),
        prior=round(1 / (1 + math.exp(-usual)), 4),
        group_by=options.group_by,
        tolerance=codec.model.tolerance,
        precursor_tolerance=str(tolerances.of_precursors(options.precursor_tolerance)),
        scoring=codec.checksum(),
    )


def _is_whole(data: TrainingSet) -> Array:
    """Return which queries are reference spectra that were searched in the library as it is."""
    return np.asarray((data.kind == REFERENCE) & (data.kept == 1))


def assign_folds(data: TrainingSet) -> Array:
    """Return each query's fold: by source if there are enough sources, and else by compound. Background gets -1."""
    whole = _is_whole(data)
    labels = data.source if len(np.unique(data.source[whole])) >= _FOLDS else data.compound
    _, inverse = np.unique(labels, return_inverse=True)
    ranks = np.argsort(np.argsort(-np.bincount(inverse, whole), kind="stable"))
    return np.where(np.isnan(labels), -1, ranks[inverse] % _FOLDS)


def _require_replicates(data: TrainingSet, options: IdentifyOptions) -> None:
    whole = data.take(_is_whole(data))
    compounds = whole.features.spread(whole.compound)[whole.same_compound]
    if len(compounds) < _FEWEST_RIGHT or len(np.unique(compounds)) < _FEWEST_COMPOUNDS:
        other = f" from another {options.holdout_field}" if options.holdout_field else ""
        raise InputError(
            f"only {len(compounds):,} spectra of {len(np.unique(compounds)):,} compounds have a replicate{other} with "
            f"the same {options.group_by}; calibrating needs {_FEWEST_RIGHT} of {_FEWEST_COMPOUNDS} at least, and "
            "thousands to do it well. Without them, use search, which ranks hits but gives no probability"
        )


def cross_validate(
    data: TrainingSet, options: IdentifyOptions, codec: SpectralCodec, start: CalibrationModel | None
) -> Calibration:
    """Train on all folds but one in turn, and test on that one. Raise InputError if there are too few replicates."""
    _require_replicates(data, options)
    folds = assign_folds(data)
    replicated = _is_whole(data) & _any_of_each(data.same_compound, data)
    outcomes = []
    for fold in range(_FOLDS):
        if (left_out := _is_whole(data) & (folds == fold)).any() and (replicated & (folds != fold)).any():
            test = data.take(left_out)
            found = train_model(data.take(folds != fold), options, codec, start).predict(
                test.features, test.features.spread(test.compound)
            )
            probability = found.compound[test.features.starts]
            right = test.same_compound[found.order[test.features.starts]]
            outcomes.append((probability, right, model.compute_q_values(probability) <= _CHECKED_FDR))
    if not outcomes:
        raise InputError(
            f"all replicates are of one source, so none can be left out; try another field than "
            f"{options.holdout_field or None!r}"
        )
    probability, right, taken = map(np.concatenate, zip(*outcomes, strict=True))
    error = np.abs(np.bincount((probability * 10).astype(int), probability - right)).sum() / len(right)
    count = int(taken.sum())
    wrong = int((taken & ~right).sum()) / max(count, 1)
    return Calibration(len(right), count, wrong, float(error), options.holdout_field or None)

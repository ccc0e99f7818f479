"""What turns evidence into probabilities: the shipped calibration, and those learned from a library."""

import functools
import json
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

import numpy as np

from dshdb.base import documents
from dshdb.base.arrays import Array
from dshdb.base.documents import Document
from dshdb.base.errors import InputError
from dshdb.core.codec import Settings
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.identifying import examples, odds, training
from dshdb.spectra.identifying.evidence import Evidence, Question
from dshdb.spectra.identifying.examples import Lessons, Trial
from dshdb.spectra.identifying.odds import Network
from dshdb.spectra.spectrum import Spectrum, described

KIND = "dshdb calibration"
NOTE = "calibration"
_FOLDS = 3
_FEWEST_RIGHT = 50  # queries whose compound is among their candidates
_FEWEST_COMPOUNDS = 10
_MOST_QUERIES = 80_000
_CHECKED_FDR = 0.05

Witness = Callable[[Sequence[Spectrum], Question], Evidence]


class Calibrator(NamedTuple):
    network: Network
    known_share: float  # of the training queries that had candidates
    group_by: str
    tolerance: str
    precursor_tolerance: str
    scoring: int | None  # a checksum of the settings of the library that it was learned on; None for the shipped one

    def document(self) -> Document:
        return {"kind": KIND, "version": 1, **self._asdict(), "network": self.network.document()}

    @staticmethod
    def from_document(document: Document) -> "Calibrator":
        _, *plain = map(documents.expect(document, KIND, "the library").__getitem__, Calibrator._fields)
        return Calibrator(Network.from_document(document["network"]), *plain)


@functools.cache
def shipped() -> Calibrator:
    return Calibrator.from_document(json.loads((resources.files(__package__) / "default.json").read_bytes()))


def in_force(note: Document | None) -> Calibrator:
    return shipped() if note is None else Calibrator.from_document(note)


def checksum(settings: Settings) -> int:
    model = settings["model"]
    return zlib.crc32(repr((model["tolerance"], model["counts"], settings.get("cleaning"))).encode())


@dataclass(frozen=True)
class Calibration:
    """How well a calibration holds on spectra that it was not learned from.

    Of the `queries` with candidates, `accepted` had a q-value of at most 0.05, and the share `wrong` of those were of
    another compound. `error` is the mean distance of probabilities from the truth, over ten bins.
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


def _sample(spectra: Iterable[Spectrum], count: int) -> list[Spectrum]:
    """The same whatever order they come in."""
    bar = 2**32 * _MOST_QUERIES / max(count, 1)
    return sorted((one for one in spectra if zlib.crc32(str(one.id).encode()) < bar), key=lambda one: str(one.id))


def trial_of(witness: Witness, spectra: Iterable[Spectrum], count: int, question: Question, weight: float) -> Trial:
    """`spectra` are the library's own, and `weight` is its model's weight of a common precursor."""
    queries = _sample((one for one in spectra if one.precursor_mz), count)
    compound = examples.labels(queries, question.group_by)
    source = examples.labels(queries, question.apart_by) if question.apart_by else np.zeros(len(queries))
    known = np.flatnonzero(~np.isnan(compound + source))
    if not len(known):
        has = sorted({name for one in queries[:1000] for name in described(one)})
        needed = [name for name in (question.group_by, question.apart_by) if name]
        lacking = " and ".join([name for name in needed if name not in has] or needed)
        raise InputError(f"no spectrum has a precursor and {lacking}; they have {', '.join(has) or 'no fields'}")
    evidence = witness([queries[at] for at in known], question)
    return Trial(evidence.queries, evidence.candidates, compound[known], source[known], weight)


def _folds(trial: Trial) -> Array:
    """Whole sources are left out if there are enough, and else whole compounds."""
    labels = trial.source if len(np.unique(trial.source)) >= _FOLDS else trial.compound
    _, inverse, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.asarray(np.argsort(np.argsort(-sizes, kind="stable"))[inverse] % _FOLDS)


def _known_share(lessons: Lessons) -> float:
    return round(float(1 / (1 + np.exp(-lessons.examples.shift[0]))), 4)


def _held_out(trial: Trial, lessons: Lessons, start: Network | None, across: str | None) -> Calibration:
    fold_of = _folds(trial)[lessons.query]
    sureness = []
    right = []
    accepted = []
    for fold in range(_FOLDS):
        if 0 < np.count_nonzero(left_out := (fold_of == fold) & lessons.whole) < np.count_nonzero(lessons.whole):
            network = training.trained(lessons.take(fold_of != fold).examples, start)
            features, truth, _, _ = lessons.take(left_out).examples
            probability, _ = odds.probabilities(network.log_odds(features.table), features, _known_share(lessons))
            best = odds.likeliest(probability, features)[features.starts]
            sureness.append(probability[best])
            right.append(truth[best])
            accepted.append(odds.q_values(probability[best]) <= _CHECKED_FDR)
    if not right:
        raise InputError(
            f"all replicates are of one source, so none can be left out; try another field than {across!r}"
        )
    probability, truth, taken = map(np.concatenate, (sureness, right, accepted))
    error = np.abs(np.bincount((probability * 10).astype(int), probability - truth)).sum() / len(truth)
    count = int(taken.sum())
    return Calibration(len(truth), count, int((taken & ~truth).sum()) / max(count, 1), float(error), across)


def learned(
    trial: Trial, question: Question, settings: Settings, start: Network | None
) -> tuple[Calibrator, Calibration]:
    query = trial.candidates["query"]
    right = query[trial.candidates["group"] == trial.compound[query]]
    compounds = len(np.unique(trial.compound[right]))
    if len(right) < _FEWEST_RIGHT or compounds < _FEWEST_COMPOUNDS:
        other = f" from another {question.apart_by}" if question.apart_by else ""
        raise InputError(
            f"only {len(right):,} spectra of {compounds:,} compounds have a replicate{other} with the same "
            f"{question.group_by}; calibrating needs {_FEWEST_RIGHT} of {_FEWEST_COMPOUNDS} at least, and thousands to "
            "do it well. Without them, use search, which ranks hits but gives no probability"
        )
    lessons = examples.lessons_of(trial)
    calibrator = Calibrator(
        network=training.trained(lessons.examples, start),
        known_share=_known_share(lessons),
        group_by=question.group_by,
        tolerance=settings["model"]["tolerance"],
        precursor_tolerance=str(tolerances.of_precursors(question.precursor_tolerance)),
        scoring=checksum(settings),
    )
    return calibrator, _held_out(trial, lessons, start, question.apart_by or None)

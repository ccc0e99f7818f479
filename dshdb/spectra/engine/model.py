"""What replicate spectra have in common, and the likelihood ratio that follows from it.

Under the model each stored peak reappears in the query with some symbol (an intensity class), or is lost, and the query
has extra peaks besides. In an unrelated query all peaks are extra, and fall where peaks are common.

The peaks of a spectrum are not independent, and a crowd of weak ones would outvote the rest. So the likelihood is
tempered: each peak's evidence is multiplied by its symbol's weight, `trust`, from near 0 for weak peaks up to 1.
"""

import dataclasses
import functools
import math
from importlib import resources
from pathlib import Path

import numpy as np

from dshdb.base import forks, output
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.output import Document, PathLike
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine.encoding import Encoding, PeakWeights
from dshdb.spectra.metadata.implied import check_ionization
from dshdb.spectra.tolerance import UNITS, Tolerance

# What replicate spectra have in common, and the likelihood ratio that follows from it.
# Under the model each stored peak reappears in the query with some symbol (an intensity class), or is lost, and the
# query has extra peaks besides. In an unrelated query all peaks are extra, and fall where peaks are common.
# The peaks of a spectrum are not independent, and a crowd of weak ones would outvote the rest. So the likelihood is
# tempered: each peak's evidence is multiplied by its symbol's weight, `trust`, from near 0 for weak peaks up to 1.


KIND, EI_KIND = "dshdb spectral model", "dshdb EI model"
_NOMINAL = "0.4 Da"  # within which only equal whole masses match


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    encoding: Encoding
    pairs: float
    counts: Array  # [stored symbol, query symbol] over all training pairs; symbol 0 is a peak without a partner
    trust: Array  # [symbol]
    fragments: Array  # quantiles of the positions of all peaks
    losses: Array  # quantiles of their neutral losses
    precursor_weight: float  # for having the same precursor, which is when all neutral losses agree too
    floor: float

    def document(self) -> Document:
        if self.encoding.ei:
            return {
                "kind": EI_KIND,
                "version": 1,
                "tolerance": _NOMINAL,
                "pairs": self.pairs,
                **self.encoding.ei._asdict(),
            }
        return {
            "kind": KIND,
            "version": 1,
            "tolerance": str(self.encoding.tolerance),
            "encoding": self.encoding.symbols,
            "bins": self.encoding.binned,
            "pairs": self.pairs,
            "precursor_weight": self.precursor_weight,
            "floor": self.floor,
            "counts": self.counts.tolist(),
            "trust": self.trust.tolist(),
            "fragments": np.diff(self.fragments, prepend=0).tolist(),
            "losses": np.diff(self.losses, prepend=0).tolist(),
        }

    @staticmethod
    def from_document(document: Document) -> "Parameters":
        try:
            if document.get("kind") == EI_KIND:
                return for_ei(PeakWeights(*(float(document[name]) for name in PeakWeights._fields)), document["pairs"])
            tolerance = tolerances.of_fragments(document["tolerance"])
            parameters = Parameters(
                encoding=Encoding(tolerance, document["encoding"], bool(document["bins"])),
                pairs=float(document["pairs"]),
                counts=np.array(document["counts"], np.float64),
                trust=np.array(document["trust"], np.float64),
                fragments=np.cumsum(np.array(document["fragments"], np.int64)),
                losses=np.cumsum(np.array(document["losses"], np.int64)),
                precursor_weight=float(document["precursor_weight"]),
                floor=float(document["floor"]),
            )
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the spectral model is incomplete or damaged: {error}") from None
        if not parameters.is_sound():
            raise InputError("the spectral model is damaged: a table has the wrong size or an impossible value")
        return parameters

    def is_sound(self) -> bool:
        alphabet = self.encoding.checked().alphabet
        return bool(
            self.counts.shape == (alphabet, alphabet)
            and self.trust.shape == (alphabet,)
            and self.trust.max() <= 1
            and len(self.fragments) == len(self.losses) > 1
            and all(np.all((table > 1e-12) & (table < 1e15)) for table in (self.counts, self.trust, self.pairs))
            and all((np.diff(knots) >= 0).all() for knots in (self.fragments, self.losses))
            and 0 <= self.precursor_weight < 1e3
            and abs(self.floor) < 1e6
        )

    def at(self, tolerance: Tolerance) -> "Parameters":
        if self.encoding.ei:
            raise InputError("an EI library compares nominal masses, so it takes no tolerance")
        return dataclasses.replace(self, encoding=self.encoding._replace(tolerance=tolerance).checked())

    @forks.cached_property
    def usual_rarity(self) -> float:
        """Return the mean of −ln(the probability that an unrelated peak falls into a peak's window)."""
        knots = self.fragments
        reach = round(self.encoding.tolerance.typical * UNITS)
        within = np.searchsorted(knots, knots + reach, "right") - np.searchsorted(knots, knots - reach)
        return round(float(np.log(len(knots) / within).mean()), 3)


def for_ei(weights: PeakWeights, pairs: float) -> Parameters:
    """An EI library ranks by the cosine of weighted peaks, so the tables of the likelihood are left flat."""
    if not (0.1 <= weights.intensity_power <= 2 and 0 <= weights.mass_power <= 4 and 0 < weights.low_mass <= 1):
        raise ValueError(f"impossible weights {tuple(weights)}")
    encoding, knots = Encoding(tolerances.of_fragments(_NOMINAL), ei=weights), np.array([0, 1000 * UNITS])
    flat = np.ones((encoding.alphabet, encoding.alphabet))
    return Parameters(encoding, float(pairs), flat, flat[0], knots, knots, 0.0, 0.0)


class SpectralModel:
    """An immutable model of how replicate spectra differ, by which a library scores matches. Get one from
    `dshdb.spectra.fit` or `SpectralModel.load`, and give it to `Library.create`."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters

    @property
    def tolerance(self) -> str:
        """The fragment tolerance that the model is for, such as "0.01 Da"."""
        return str(self._parameters.encoding.tolerance)

    @property
    def ionization(self) -> str | None:
        """This is "EI" for a model of GC-EI spectra, and None for one of MS2 spectra."""
        return "EI" if self._parameters.encoding.ei else None

    def save(self, path: PathLike) -> None:
        """Write the model as JSON."""
        output.save(path, self._parameters.document())

    @staticmethod
    def load(path: PathLike) -> "SpectralModel":
        """Read a model that `save` wrote. Raise InputError if the file holds anything else."""
        document = output.load(path)
        kind = EI_KIND if isinstance(document, dict) and document.get("kind") == EI_KIND else KIND
        return SpectralModel(Parameters.from_document(output.expect(document, kind, path)))

    def __repr__(self) -> str:
        return f"<SpectralModel for {self.ionization or self.tolerance}, fitted on {self._parameters.pairs:,.0f} pairs>"


def parameters_of(model: object) -> Parameters:
    if not isinstance(model, SpectralModel):
        raise InputError(f"the model must come from dshdb.spectra.fit or SpectralModel.load, not {model!r}")
    return model._parameters


@functools.cache
def _load_shipped() -> Document:
    with resources.as_file(resources.files(__package__) / "default_models.json") as path:
        return dict(output.load(Path(path)))


def default(tolerance: Tolerance) -> Parameters:
    """Return the shipped model with the nearest tolerance. All are fitted on MassBank, and share its background."""
    nearest = min(
        _load_shipped()["models"],
        key=lambda model: abs(math.log(tolerances.of_fragments(model["tolerance"]).typical / tolerance.typical)),
    )
    return Parameters.from_document(_load_shipped()["background"] | nearest).at(tolerance)


def choose(tolerance: str | None, model: object, ionization: str | None) -> Parameters:
    """Return the model of a new library."""
    is_ei = check_ionization(ionization)
    if model is not None:
        parameters = parameters_of(model)
    elif is_ei:
        parameters = Parameters.from_document(_load_shipped()["ei"])
    else:
        return default(tolerances.of_fragments(tolerances.DEFAULT if tolerance is None else tolerance))
    if is_ei and not parameters.encoding.ei:
        raise InputError('the model is not for EI; fit one with ionization="EI", or leave it out')
    return parameters if tolerance is None else parameters.at(tolerances.of_fragments(tolerance))

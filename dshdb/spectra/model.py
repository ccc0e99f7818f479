"""What replicate spectra have in common, and the likelihood ratio that follows from it.

Under the model each stored peak reappears in the query with some symbol, or is lost, and the query
has stray peaks besides. In an unrelated query all peaks are stray, and fall where peaks are common.

The peaks of a spectrum are not independent, and a crowd of weak ones would outvote the rest. So the likelihood is
tempered: each peak's evidence is multiplied by the trust in its symbol, from near 0 for weak peaks up to 1.
"""

import dataclasses
import functools
import math
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from dshdb import documents, forks
from dshdb.arrays import Array
from dshdb.errors import InputError
from dshdb.index.sparse.layout import Scoring
from dshdb.output import PathLike
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.encoding import Encoding
from dshdb.spectra.tolerance import UNITS, Tolerance
from dshdb.theory.weights import SCALE, to_fixed

KIND = "dshdb spectral model"
_ARRAYS = ("counts", "trust")
_QUANTILES = ("fragments", "losses")
_NUMBERS = ("pairs", "precursor_weight", "floor")
_UNMATCHED_TRUST = 0.4  # peaks come and go together, with the collision energy. Chosen as the trust in symbols was.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpectralModel:
    """Made by `dshdb.spectra.fit` or `SpectralModel.load`, for `Library.create`. Immutable."""

    _encoding: Encoding
    _pairs: float
    _counts: Array  # [stored symbol, query symbol] over all training pairs; symbol 0 is a peak without a partner
    _trust: Array  # [symbol]
    _fragments: Array  # quantiles of the positions of all peaks
    _losses: Array  # and of their distances below the precursor
    _precursor_weight: float  # for having the same precursor, which is when all neutral losses agree too
    _floor: float

    @property
    def tolerance(self) -> str:
        return str(self._encoding.tolerance)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON."""
        documents.save(path, self._document())

    @staticmethod
    def load(path: PathLike) -> "SpectralModel":
        return from_document(documents.expect(documents.load(path), KIND, path))

    def __repr__(self) -> str:
        return f"<SpectralModel for {self.tolerance}, fitted on {self._pairs:,.0f} pairs>"

    def _document(self) -> documents.Document:
        _, symbols, binned = self._encoding
        return {
            "kind": KIND, "version": 1, "tolerance": self.tolerance, "encoding": symbols, "bins": binned,
            **{name: getattr(self, f"_{name}") for name in _NUMBERS},
            **{name: getattr(self, f"_{name}").tolist() for name in _ARRAYS},
            **{name: np.diff(getattr(self, f"_{name}"), prepend=0).tolist() for name in _QUANTILES},
        }  # fmt: skip

    def _at(self, tolerance: Tolerance) -> "SpectralModel":
        return dataclasses.replace(self, _encoding=self._encoding._replace(tolerance=tolerance).checked())

    @forks.cached_property
    def _usual_rarity(self) -> float:
        """The mean of −ln(the chance that an unrelated peak falls into a peak's window)."""
        knots, reach = self._fragments, round(self._encoding.tolerance.typical * UNITS)
        within = np.searchsorted(knots, knots + reach, "right") - np.searchsorted(knots, knots - reach)
        return round(float(np.log(len(knots) / within).mean()), 3)

    def _scoring(self) -> Scoring:
        """A query entry adds its trust times how much rarer than usual its position is."""
        counts, trust = self._counts, self._trust * (np.arange(len(self._trust)) > 0)
        lost, stray = (_UNMATCHED_TRUST * trust * np.log(side[0] / side.sum(0)) for side in (counts.T, counts))
        ratio = np.log(counts / counts.sum(1, keepdims=True) / (counts.sum(0) / self._pairs)) + self._usual_rarity
        both = np.sqrt(np.outer(trust, trust))
        pair = (both * ratio - lost[:, None] - stray) * (both > 0)
        return Scoring(
            constant=0, row=to_fixed(lost), query=to_fixed(stray), pair=to_fixed(pair.T),
            partner=(counts / counts.sum(0)).T, anchor=int(self._precursor_weight * SCALE), optional=True,
        )  # fmt: skip


def from_document(document: documents.Document) -> SpectralModel:
    try:
        encoding = Encoding(
            tolerances.of_fragments(document["tolerance"]), document["encoding"], bool(document["bins"])
        )
        parts: dict[str, Any] = {f"_{name}": float(document[name]) for name in _NUMBERS}
        parts |= {f"_{name}": np.array(document[name], np.float64) for name in _ARRAYS}
        parts |= {f"_{name}": np.cumsum(np.array(document[name], np.int64)) for name in _QUANTILES}
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the spectral model is incomplete or damaged: {error}") from None
    model = SpectralModel(encoding.checked(), **parts)
    if not (
        model._counts.shape == (encoding.alphabet,) * 2
        and model._trust.shape == (encoding.alphabet,)
        and model._trust.max() <= 1
        and len(model._fragments) == len(model._losses) > 1
        and all(
            np.all((table > 1e-12) & (table < 1e15)) for table in (model._counts, model._trust, np.array(model._pairs))
        )
        and all((np.diff(knots) >= 0).all() for knots in (model._fragments, model._losses))
        and 0 <= model._precursor_weight < 1e3
        and abs(model._floor) < 1e6
    ):
        raise InputError("the spectral model is damaged: a table has the wrong size or an impossible value")
    return model


@functools.cache
def _shipped() -> Any:
    with resources.as_file(resources.files(__package__) / "default_models.json") as path:
        return documents.load(Path(path))


def default(tolerance: Tolerance) -> SpectralModel:
    """The shipped model whose tolerance is nearest. They are fitted on MassBank, and share its background."""
    nearest = min(
        _shipped()["models"],
        key=lambda model: abs(math.log(tolerances.of_fragments(model["tolerance"]).typical / tolerance.typical)),
    )
    return from_document(_shipped()["background"] | nearest)._at(tolerance)

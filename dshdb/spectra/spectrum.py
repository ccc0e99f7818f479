"""A spectrum, as it was measured."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.spectra import fields
from dshdb.storage import metadata as metadata_bytes
from dshdb.storage.metadata import Metadata

T = TypeVar("T")

OWN_FIELDS = ("precursor_mz", "charge", "ion_mode")


@dataclass(frozen=True, slots=True, init=False, eq=False, repr=False)
class Spectrum:
    """Peaks in the order given, with what is known about them. `ion_mode` is "positive", "negative" or None.

    Metadata keys become lower case. Without an `id`, a library names the spectrum by a hash of its content.
    """

    mz: Array
    intensity: Array
    id: str | None
    precursor_mz: float | None
    charge: int | None
    ion_mode: str | None
    metadata: Metadata

    def __init__(
        self,
        mz: ArrayLike,
        intensity: ArrayLike,
        id: str | None = None,
        precursor_mz: float | None = None,
        charge: int | None = None,
        ion_mode: str | None = None,
        metadata: Mapping[str, object] | None = None,
    ) -> None:
        described = _lowered(metadata)
        precursor_mz = _either(precursor_mz, described.pop("precursor_mz", None))
        charge = _either(charge, described.pop("charge", None))
        ion_mode = _either(ion_mode, described.pop("ion_mode", None))
        if not (id is None or (isinstance(id, str) and id)):
            raise InputError(f"a spectrum's id must be text, not {id!r}")
        if precursor_mz is not None and (type(precursor_mz) is not float or not 0 < precursor_mz < math.inf):
            precursor_mz = limits.real("precursor_mz", precursor_mz, 0, 1e300) or None
        if charge is not None and (type(charge) is not int or not 0 < abs(charge) <= 1000):
            charge = limits.whole("charge", charge, -1000, 1000) or None
        if ion_mode not in ("positive", "negative", None):
            raise InputError(f'ion_mode must be "positive", "negative" or None, not {ion_mode!r}')
        for name, value in zip(
            self.__slots__, (*_peaks(mz, intensity), id, precursor_mz, charge, ion_mode, described), strict=True
        ):
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Spectrum):
            return NotImplemented
        same_peaks = np.array_equal(self.mz, other.mz) and np.array_equal(self.intensity, other.intensity)
        mine, theirs = (metadata_bytes.encode([dict(sorted(described(one).items()))])[0] for one in (self, other))
        return same_peaks and (self.id, mine) == (other.id, theirs)

    def __repr__(self) -> str:
        return f"<Spectrum {self.id!r}: {len(self.mz)} peaks, precursor m/z {self.precursor_mz}>"


def _either(argument: T | None, in_metadata: T | None) -> T | None:
    return in_metadata if argument is None else argument


def _lowered(metadata: Mapping[str, object] | None) -> Metadata:
    if metadata is None:
        return {}
    try:
        lowered = {key.lower(): value for key, value in metadata.items()}
    except AttributeError:
        raise InputError("a spectrum's metadata must be a dict with text for keys") from None
    if len(lowered) != len(metadata):
        raise InputError(f"two metadata keys differ only in case: {sorted(metadata)}")
    return lowered


def _peaks(mz: ArrayLike, intensity: ArrayLike) -> tuple[Array, Array]:
    try:
        peaks = np.array((mz, intensity), np.float64)
    except (ValueError, TypeError):
        peaks = np.empty(0)
    if peaks.ndim != 2:
        raise InputError("mz and intensity must be lists of numbers, of one length")
    if peaks.shape[1] > limits.PEAKS:
        raise InputError(f"a spectrum has {peaks.shape[1]:,} peaks; the limit is {limits.PEAKS:,}")
    if peaks.size and not (peaks.min() >= 0 and peaks.max() < math.inf):
        side, peak = np.argwhere(~((peaks >= 0) & (peaks < math.inf)))[0]
        raise InputError(f"peak {peak + 1} has the {('m/z', 'intensity')[side]} {peaks[side, peak]}")
    return peaks[0], peaks[1]


def described(spectrum: Spectrum) -> Metadata:
    """The metadata as a library stores it, with the spectrum's own fields, so that filters can use them."""
    own = zip(OWN_FIELDS, (spectrum.precursor_mz, spectrum.charge, spectrum.ion_mode), strict=True)
    return spectrum.metadata | {name: value for name, value in own if value is not None}


def fingerprint(spectrum: Spectrum) -> str:
    """A hash of the peaks and all fields but the title, which only names them. Fields count as the words that a
    file would hold, so that an export has the same hash."""
    items = sorted((name, as_text(value)) for name, value in described(spectrum).items() if value is not None)
    words = " ".join(f"{name} {text}" for name, text in items if text and name != "title").split()
    content = spectrum.mz.astype("<f8").tobytes() + spectrum.intensity.astype("<f8").tobytes()
    return hashlib.blake2b(content + " ".join(words).encode(errors="replace"), digest_size=8).hexdigest()


def as_text(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list | tuple | dict) else str(value)


def as_spectrum(given: object) -> Spectrum:
    """Ours as it is, or one made from a matchms Spectrum."""
    if isinstance(given, Spectrum):
        return given
    peaks, metadata = getattr(given, "peaks", None), getattr(given, "metadata", None)
    if not (hasattr(peaks, "intensities") and isinstance(metadata, Mapping)):
        advice = "; read(path) yields the spectra of a file" if isinstance(given, str | os.PathLike) else ""
        raise InputError(f"a dshdb or matchms Spectrum is needed, not {type(given).__name__}{advice}")
    plain = {key: value for key, value in metadata.items() if value is not None and not isinstance(value, Mapping)}
    if isinstance(pepmass := plain.get("pepmass"), tuple | list):
        plain["pepmass"] = " ".join(str(part) for part in pepmass[:2] if part is not None)
    if isinstance(charge := plain.get("charge"), list):
        plain["charge"] = " and ".join(map(str, charge))
    return Spectrum(peaks.mz, peaks.intensities, *fields.interpret((str(k), str(v)) for k, v in plain.items()))  # type: ignore[union-attr]

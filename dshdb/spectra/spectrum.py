"""A spectrum, as it was measured."""

import datetime
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dshdb.base import limits
from dshdb.base import metadata as metadata_bytes
from dshdb.base.arrays import Array, require_unmasked
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.spectra.metadata import first_reading, normalize
from dshdb.spectra.metadata.normalize import Item, ParsedMetadata

T = TypeVar("T")

OWN_FIELDS = ("precursor_mz", "charge", "ion_mode")
_CHUNK_SPECTRA = 4096
_CHUNK_PEAKS = 1 << 20


class RawFields(NamedTuple):
    """A record's raw items. Ids are hashed from its first reading, which is how release 1 parsed these."""

    keys: Sequence[str]
    texts: Sequence[str]
    time_unit: float
    typed: Metadata | None
    as_read: Metadata  # a copy of the spectrum's metadata, which shows whether the user has changed them since

    @classmethod
    def of(cls, items: Sequence[Item], time_unit: float, typed: Metadata | None, as_read: Metadata) -> "RawFields":
        keys, texts = zip(*items, strict=False) if items else ((), ())
        return cls(keys, texts, time_unit, typed, as_read)


class _Read:
    """A spectrum's hidden state: the name of its file, its first reading, and the history of its corrections."""

    __slots__ = ("_file", "_first", "_history")


@dataclass(frozen=True, slots=True, init=False, eq=False, repr=False)
class Spectrum(_Read):
    """A mass spectrum: the arrays `mz` and `intensity`, in the order given, and what is known about them.

    `precursor_mz` and `charge` are None if unknown, and `ion_mode` is "positive", "negative" or None. `metadata` holds
    all other fields, with keys in lower case. Without an `id`, a library names the spectrum by a hash of its content.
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
        fields = _lower_keys(metadata)
        precursor_mz = _either(precursor_mz, fields.pop("precursor_mz", None))
        charge = _either(charge, fields.pop("charge", None))
        ion_mode = _either(ion_mode, fields.pop("ion_mode", None))
        if not (id is None or (isinstance(id, str) and id)):
            raise InputError(f"a spectrum's id must be text, not {id!r}")
        if precursor_mz is not None and (type(precursor_mz) is not float or not 0 < precursor_mz < math.inf):
            precursor_mz = limits.check_float("precursor_mz", precursor_mz, 0, 1e300) or None
        if charge is not None and (type(charge) is not int or not 0 < abs(charge) <= 1000):
            charge = limits.check_int("charge", charge, -1000, 1000) or None
        if ion_mode not in ("positive", "negative", None):
            raise InputError(f'ion_mode must be "positive", "negative" or None, not {ion_mode!r}')
        _fill(
            self,
            *checked_peaks(mz, intensity),
            ParsedMetadata(id, precursor_mz, charge, ion_mode, fields),
            None,
            None,
        )

    def __reduce__(self) -> tuple[object, ...]:
        return assembled, (self.mz, self.intensity, fields_of(self), get_first_reading(self), history_of(self))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Spectrum):
            return NotImplemented
        same_peaks = np.array_equal(self.mz, other.mz) and np.array_equal(self.intensity, other.intensity)
        mine, theirs = (metadata_bytes.encode([dict(sorted(to_metadata(one).items()))])[0] for one in (self, other))
        return same_peaks and (self.id, mine) == (other.id, theirs)

    def __repr__(self) -> str:
        return f"<Spectrum {self.id!r}: {len(self.mz)} peaks, precursor m/z {self.precursor_mz}>"


class MatchmsSpectrum(Protocol):
    @property
    def peaks(self) -> Any: ...


class SpectrumSource(Protocol):
    """A library."""

    def rows(self) -> Iterator[Spectrum]: ...


SpectrumLike = Spectrum | Mapping[str, Any] | MatchmsSpectrum
Spectra = SpectrumLike | Iterable[SpectrumLike] | SpectrumSource

# The class is frozen. Its slots' own setters go round that, and take half the time of `object.__setattr__`.
_set_mz, _set_intensity, _set_id, _set_precursor, _set_charge, _set_mode, _set_metadata = (
    getattr(Spectrum, name).__set__ for name in Spectrum.__dataclass_fields__
)
_set_file, _set_first, _set_history = (getattr(_Read, name).__set__ for name in _Read.__slots__)


def _fill(
    spectrum: Spectrum,
    mz: Array,
    intensity: Array,
    found: ParsedMetadata,
    first: ParsedMetadata | RawFields | None,
    history: Metadata | None,
) -> None:
    _set_mz(spectrum, mz)
    _set_intensity(spectrum, intensity)
    _set_id(spectrum, found.id)
    _set_precursor(spectrum, found.precursor_mz)
    _set_charge(spectrum, found.charge)
    _set_mode(spectrum, found.ion_mode)
    _set_metadata(spectrum, found.metadata)
    _set_first(spectrum, first)
    _set_history(spectrum, history)


def assembled(
    mz: Array,
    intensity: Array,
    found: ParsedMetadata,
    first: ParsedMetadata | RawFields | None = None,
    history: Metadata | None = None,
) -> Spectrum:
    """Build a spectrum from parts that are already validated. `first` is its first reading, or the raw items for it."""
    spectrum = object.__new__(Spectrum)
    _fill(spectrum, mz, intensity, found, first, history)
    return spectrum


def from_stored(mz: Array, intensity: Array, id: str | None, stored: Metadata, history: Metadata | None) -> Spectrum:
    """Build a spectrum from stored metadata, reversing `to_metadata`."""
    rest = stored.copy()
    found = ParsedMetadata(
        id, rest.pop("precursor_mz", None), rest.pop("charge", None), rest.pop("ion_mode", None), rest
    )
    return assembled(mz, intensity, found, None, history)


def fields_of(spectrum: Spectrum) -> ParsedMetadata:
    return ParsedMetadata(spectrum.id, spectrum.precursor_mz, spectrum.charge, spectrum.ion_mode, spectrum.metadata)


def get_first_reading(spectrum: Spectrum) -> ParsedMetadata | None:
    """Return the fields as release 1 read them, or None for a spectrum that is not as a file gave it."""
    first: ParsedMetadata | RawFields | None = getattr(spectrum, "_first", None)
    if not isinstance(first, RawFields):
        return first
    if first.as_read != spectrum.metadata:
        return None
    try:
        found = first_reading.interpret(list(zip(first.keys, first.texts, strict=True)), first.time_unit)
    except InputError:  # no earlier release can have stored it
        return None
    found.metadata.update(first.typed or ())
    return ParsedMetadata(*found)


def with_id(spectrum: Spectrum, id: str) -> Spectrum:
    found = fields_of(spectrum)._replace(id=id)
    return assembled(spectrum.mz, spectrum.intensity, found, getattr(spectrum, "_first", None), history_of(spectrum))


def file_of(spectrum: Spectrum) -> str | None:
    return getattr(spectrum, "_file", None)


def from_file(spectrum: Spectrum, file: str) -> Spectrum:
    _set_file(spectrum, file)
    return spectrum


def history_of(spectrum: Spectrum) -> Metadata:
    return getattr(spectrum, "_history", None) or {}


def as_first_read(spectrum: Spectrum) -> Spectrum:
    first = get_first_reading(spectrum)
    return spectrum if first is None else assembled(spectrum.mz, spectrum.intensity, first)


def _either(argument: T | None, in_metadata: T | None) -> T | None:
    return in_metadata if argument is None else argument


def _lower_keys(metadata: Mapping[str, object] | None) -> Metadata:
    if metadata is None:
        return {}
    try:
        lowered = {key.lower(): value for key, value in metadata.items()}
    except AttributeError:
        raise InputError("a spectrum's metadata must be a dict with text for keys") from None
    if len(lowered) != len(metadata):
        raise InputError(f"two metadata keys differ only in case: {sorted(metadata)}")
    return lowered


def checked_peaks(mz: ArrayLike, intensity: ArrayLike) -> tuple[Array, Array]:
    require_unmasked((mz, intensity), "the peaks")
    try:
        peaks = np.array((mz, intensity), np.float64)
    except (ValueError, TypeError, OverflowError):
        peaks = np.empty(0)
    if peaks.ndim != 2:
        raise InputError("mz and intensity must be lists of numbers, of one length")
    if peaks.shape[1] > limits.PEAKS:
        raise InputError(f"a spectrum has {peaks.shape[1]:,} peaks; the limit is {limits.PEAKS:,}")
    if peaks.size and not (peaks.min() >= 0 and peaks.max() < math.inf):
        side, peak = np.argwhere(~((peaks >= 0) & (peaks < math.inf)))[0]
        raise InputError(f"peak {peak + 1} has the {('m/z', 'intensity')[side]} {peaks[side, peak]}")
    return peaks[0], peaks[1]


def to_metadata(spectrum: Spectrum) -> Metadata:
    """Return the metadata as a library stores it: with the precursor, charge and ion mode, so that filters see them."""
    stored = spectrum.metadata.copy()
    if spectrum.precursor_mz is not None:
        stored["precursor_mz"] = spectrum.precursor_mz
    if spectrum.charge is not None:
        stored["charge"] = spectrum.charge
    if spectrum.ion_mode is not None:
        stored["ion_mode"] = spectrum.ion_mode
    return stored


def fingerprint(spectrum: Spectrum) -> str:
    """Return a hash of the peaks and the fields. That of `as_first_read` is the spectrum's id, if it has no other."""
    texts = {name: as_text(value) for name, value in to_metadata(spectrum).items() if value is not None}
    return first_reading.fingerprint(
        spectrum.mz.astype("<f8").tobytes() + spectrum.intensity.astype("<f8").tobytes(), texts
    )


def as_text(value: object) -> str:
    if type(value) is str:
        return value
    if isinstance(value, datetime.date | datetime.time | np.datetime64):
        value = metadata_bytes.plain(value)
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list | tuple | dict) else str(value)


def _interpret(mz: ArrayLike, intensity: ArrayLike, metadata: Mapping[object, object]) -> Spectrum:
    plain = {key: value for key, value in metadata.items() if value is not None and not isinstance(value, Mapping)}
    if isinstance(pepmass := plain.get("pepmass"), tuple | list):
        plain["pepmass"] = " ".join(str(part) for part in pepmass[:2] if part is not None)
    if isinstance(charge := plain.get("charge"), list):
        plain["charge"] = " and ".join(map(str, charge))
    items = [(str(key), str(value)) for key, value in plain.items()]
    found = normalize.normalize(items, lambda key, time: 1.0)
    return assembled(*checked_peaks(mz, intensity), found, RawFields.of(items, 1.0, None, found.metadata.copy()))


def _from_dict(given: Mapping[object, object]) -> Spectrum:
    rest: Metadata = {str(key): value for key, value in given.items()}
    if "m/z array" in rest and "intensity array" in rest and isinstance(rest.get("params"), Mapping):  # pyteomics
        return _interpret(rest["m/z array"], rest["intensity array"], rest["params"])
    if "mz" in rest and ("intensity" in rest or "intensities" in rest):
        mz, intensity = rest.pop("mz"), rest.pop("intensity" if "intensity" in rest else "intensities")
    elif "peaks" in rest:
        try:
            pairs = np.array(rest.pop("peaks"), np.float64)
            mz, intensity = pairs.reshape(len(pairs), 2).T
        except (ValueError, TypeError):
            raise InputError('a spectrum\'s "peaks" must be pairs of m/z and intensity') from None
    else:
        raise InputError(f'a dict needs "mz" and "intensity", or "peaks", to be a spectrum; it has {list(rest)[:20]}')
    id = rest.pop("id", None)
    inner = _lower_keys(rest.pop("metadata", None))
    return Spectrum(
        mz, intensity, id, metadata=inner | {key: value for key, value in rest.items() if value is not None}
    )


def as_spectrum(given: object) -> Spectrum:
    """Convert a dict or a matchms Spectrum to a Spectrum. Return one of ours as it is."""
    if isinstance(given, Spectrum):
        return given
    if isinstance(given, Mapping):
        return _from_dict(given)
    peaks = getattr(given, "peaks", None)
    metadata = getattr(given, "metadata", None)
    if peaks is None or not hasattr(peaks, "intensities") or not isinstance(metadata, Mapping):
        advice = "; read(path) yields the spectra of a file" if isinstance(given, str | os.PathLike) else ""
        raise InputError(f"a dshdb or matchms Spectrum is needed, or a dict, not {type(given).__name__}{advice}")
    return _interpret(peaks.mz, peaks.intensities, metadata)


def iter_spectra(given: object) -> Iterator[Spectrum]:
    """Iterate over one spectrum or many, in any form that `as_spectrum` takes, or over those of a library."""
    if not isinstance(given, Iterable) and callable(rows := getattr(given, "rows", None)):
        return map(as_spectrum, rows())
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping) and not hasattr(given, "peaks"):
        return map(as_spectrum, given)
    return map(as_spectrum, [given])


def require_time_units(spectra: Iterable[Spectrum], file: str) -> None:
    if any(normalize.UNITLESS_TIME in one.metadata for one in spectra):
        raise normalize.describe_unitless(f"{file} has")


def query_ids(spectra: Iterable[Spectrum]) -> list[str]:
    return [spectrum.id or str(number) for number, spectrum in enumerate(spectra)]


def chunks(spectra: Iterable[Spectrum]) -> Iterator[list[Spectrum]]:
    chunk = []
    peaks = 0
    for spectrum in spectra:
        chunk.append(spectrum)
        peaks += len(spectrum.mz)
        if len(chunk) == _CHUNK_SPECTRA or peaks >= _CHUNK_PEAKS:
            yield chunk
            chunk = []
            peaks = 0
    if chunk:
        yield chunk

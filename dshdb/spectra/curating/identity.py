"""When two spectra are the same, or versions of one, and the ids under which a library may have a spectrum."""

import hashlib
import re
from typing import NamedTuple

import numpy as np

from dshdb.spectra import fields
from dshdb.spectra.curating import corrections
from dshdb.spectra.spectrum import Spectrum, as_first_read, assembled, fields_of, fingerprint, first_reading, history_of

_HASHED = re.compile(r"(?:(?P<title>.+)#)?(?P<hash>[0-9a-f]{16})", re.DOTALL)
_COUNTER = re.compile(r"(?i)\b(scans?|spectrum|index|cmpd|feature|query)[ _=:#]*+[0-9]|\A[0-9]+\Z")
_SAME_MZ = 0.02  # Da; versions of one spectrum may round or recalibrate
_LABELS = ("inchikey", "name", "seq")


class Names(NamedTuple):
    plain: str  # its id, without the hash that a reader or a library appended
    hashed: str | None  # with the hash, if that id is a title, which other spectra may have too
    former: tuple[str, ...]  # others that it may have got from another reading of its file

    @property
    def all(self) -> tuple[str, ...]:
        return (self.plain, *self.former) if self.hashed is None else (self.plain, self.hashed, *self.former)


def is_hashed(id: str) -> bool:
    """Whether an id has the form of one that changes with the content."""
    return bool(_HASHED.fullmatch(id))


def _hash(spectrum: Spectrum) -> str:
    return fingerprint(as_first_read(spectrum))


def plain_id(spectrum: Spectrum) -> str:
    id = spectrum.id or _hash(spectrum)
    match = _HASHED.fullmatch(id)
    return match["title"] if match and match["title"] and match["hash"] == _hash(spectrum) else id


def names_of(spectrum: Spectrum) -> Names:
    id = plain_id(spectrum)
    is_title = id != spectrum.id or id == fields.first_of(spectrum.metadata, fields.TITLES)
    is_title = is_title and id != fields.first_of(spectrum.metadata, fields.ACCESSIONS)
    first = first_reading(spectrum)
    former: tuple[str, ...] = ()
    if first is not None and first.id != id and (was := first.id or _hash(spectrum)) != id:
        former = (was,)
    return Names(id, f"{id}#{_hash(spectrum)}" if is_title else None, former)


def beside_another_origin(names: Names, origin: str) -> str:
    """The id of an origin's own copy."""
    salt = f"{origin}\0{names.hashed}".encode(errors="replace")
    return f"{names.plain}#{hashlib.blake2b(salt, digest_size=8).hexdigest()}"


def _content(spectrum: Spectrum) -> str:
    """Without what an import or an export changes: the origin, and the sign of a charge in negative mode."""
    found = fields_of(spectrum)
    rest = {name: value for name, value in found.metadata.items() if name not in corrections.PROVENANCE}
    charge = abs(found.charge) if found.charge and found.ion_mode == "negative" else found.charge
    return fingerprint(assembled(spectrum.mz, spectrum.intensity, found._replace(charge=charge, metadata=rest)))


def same_peaks(one: Spectrum, other: Spectrum) -> bool:
    return one.mz.tobytes() == other.mz.tobytes() and one.intensity.tobytes() == other.intensity.tobytes()


def is_stored_as(new: Spectrum, stored: Spectrum) -> bool:
    """Whether a library's spectrum came from this one, under either reading, before any corrections."""
    if not same_peaks(new, stored):
        return False
    held = {_content(stored)}
    if history_of(stored) and not history_of(new):
        held.add(_content(corrections.undone(stored)))
    return _content(new) in held or (first_reading(new) is not None and _content(as_first_read(new)) in held)


def peaks_digest(spectrum: Spectrum) -> bytes:
    return hashlib.blake2b(spectrum.mz.tobytes() + spectrum.intensity.tobytes(), digest_size=12).digest()


def _share_most_peaks(one: Spectrum, other: Spectrum) -> bool:
    fewer, more = sorted((one.mz, other.mz), key=len)
    more = np.sort(more)
    near = np.searchsorted(more, fewer + _SAME_MZ, "right") > np.searchsorted(more, fewer - _SAME_MZ)
    return bool(2 * np.count_nonzero(near) >= len(fewer))


def are_versions(new: Spectrum, stored: Spectrum) -> bool:
    """Whether two spectra with one title are one that has changed, and not two that happen to share it."""
    if same_peaks(new, stored) and len(new.mz):
        return True
    old = corrections.undone(stored)
    votes = [_share_most_peaks(new, old)]
    same_precursor = False
    if new.precursor_mz and old.precursor_mz:
        same_precursor = abs(new.precursor_mz - old.precursor_mz) <= _SAME_MZ
        votes.append(same_precursor)
    if shared := [label for label in _LABELS if label in new.metadata and label in old.metadata]:
        votes.append(any(new.metadata[label] == old.metadata[label] for label in shared))
    if _COUNTER.search(plain_id(new)):  # every run has a scan 1
        return all(votes[:2]) or votes.count(True) > votes.count(False)
    return votes.count(True) + same_precursor / 2 > votes.count(False)


def is_remeasured(new: Spectrum, stored: Spectrum) -> bool:
    """Whether two spectra with one name have the same precursor and ion mode, and mostly the same peaks."""
    old = corrections.undone(stored)
    same_precursor = abs((new.precursor_mz or 0) - (old.precursor_mz or 0)) <= _SAME_MZ
    return same_precursor and new.ion_mode == old.ion_mode and _share_most_peaks(new, old)

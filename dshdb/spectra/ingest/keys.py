"""The ids under which a library may have a spectrum, and when two spectra are the same or versions of one."""

import hashlib
import re
from typing import NamedTuple

import numpy as np

from dshdb.spectra.ingest import overrides
from dshdb.spectra.metadata import aliases
from dshdb.spectra.metadata.normalize import UNITLESS_TIME
from dshdb.spectra.spectrum import (
    Spectrum,
    as_first_read,
    as_text,
    fingerprint,
    get_first_reading,
    history_of,
    to_metadata,
)

SAME_MZ = 0.02  # Da; versions of one spectrum may round or recalibrate
_HASHED = re.compile(r"(?:(?P<title>.+)#)?(?P<hash>[0-9a-f]{16})", re.DOTALL)
_COUNTER = re.compile(r"(?i)\b(scans?|spectrum|index|cmpd|feature|query)[ _=:#]*+[0-9]|\A[0-9]+\Z")
_TELLING = ("name", "collision_energy", "irt", "formula", "adduct", "modified_sequence")
_LABELS = ("inchikey", "name", "seq")


class CandidateIds(NamedTuple):
    plain: str  # its id, without the hash that a reader or a library appended
    hashed: str | None  # with the hash, if that id is a title or a row number, which other spectra may have too
    former: tuple[str, ...]  # others that it may have got from another reading of its file
    is_generated: bool  # `plain` is the hash of its content
    # With a hash of all its fields, if the first reading lacks one that tells spectra with the same peaks apart.
    completed: str | None

    @property
    def all(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.plain, self.hashed, self.completed, *self.former)))


def _hash(spectrum: Spectrum) -> str:
    return fingerprint(as_first_read(spectrum))


def looks_hashed(id: str) -> bool:
    return bool(_HASHED.fullmatch(id))


def without_hash(id: str) -> str:
    match = _HASHED.fullmatch(id)
    return match["title"] or "" if match else id


def has_generated_id(stored: Spectrum, *, for_certain: bool) -> bool:
    """Return whether a row's id changes with its content, as opposed to an accession that only looks like a hash.

    The hash cannot be checked for a row whose fields were completed when it was read.
    """
    match = _HASHED.fullmatch(str(stored.id))
    if not match or stored.id == aliases.find_accession(stored.metadata):
        return False
    if match["title"] or not (for_certain or match["hash"].isdigit()):
        return True
    return match["hash"] == fingerprint(overrides.without_origin(overrides.strip(stored)))


def plain_id(spectrum: Spectrum) -> str:
    id = spectrum.id or _hash(spectrum)
    match = _HASHED.fullmatch(id)
    return match["title"] if match and match["title"] and match["hash"] == _hash(spectrum) else id


def list_ids(spectrum: Spectrum) -> CandidateIds:
    first = as_first_read(spectrum)
    id = spectrum.id or fingerprint(first)
    stated = aliases.first_known(spectrum.metadata, aliases.ACCESSIONS + aliases.TITLES)
    is_accession = id == aliases.find_accession(spectrum.metadata)
    match = None if is_accession else _HASHED.fullmatch(id)
    is_title = not is_accession and id in (stated, aliases.first_known(spectrum.metadata, aliases.TITLES))
    digest = fingerprint(first) if match or is_title or first.id is None else ""
    if match and match["title"] and match["hash"] == digest:
        id, is_title = match["title"], True
    former = first.id or digest
    is_completed = any(first.metadata.get(field) != spectrum.metadata.get(field) for field in _TELLING)
    return CandidateIds(
        plain=id,
        hashed=f"{id}#{digest}" if is_title else None,
        former=(former,) if first is not spectrum and former not in (id, spectrum.id) else (),
        is_generated=id == digest,
        completed=f"{id}#{fingerprint(spectrum)}" if is_completed and not is_accession else None,
    )


def origin_scoped_id(ids: CandidateIds, origin: str) -> str:
    """Return the id of an origin's own copy, for when another origin has the plain one."""
    salt = f"{origin}\0{ids.hashed}".encode(errors="replace")
    return f"{ids.plain}#{hashlib.blake2b(salt, digest_size=8).hexdigest()}"


def digest_peaks(spectrum: Spectrum) -> bytes:
    return hashlib.blake2b(spectrum.mz.tobytes() + spectrum.intensity.tobytes(), digest_size=12).digest()


def same_peaks(one: Spectrum, other: Spectrum) -> bool:
    return one.mz.tobytes() == other.mz.tobytes() and one.intensity.tobytes() == other.intensity.tobytes()


def _comparable(spectrum: Spectrum) -> dict[str, str]:
    """Return the fields as words, without what an import or an export changes: title, origin, and the charge's sign."""
    fields = to_metadata(spectrum)
    if UNITLESS_TIME in fields:  # releases 2 and 3 took it for seconds
        fields.setdefault("retention_time", fields.pop(UNITLESS_TIME))
    if spectrum.charge and spectrum.ion_mode == "negative":
        fields["charge"] = abs(spectrum.charge)
    texts = {name: " ".join(as_text(value).split()) for name, value in fields.items() if value is not None}
    return {name: text for name, text in texts.items() if text and name not in ("title", *overrides.PROVENANCE)}


def digest_content(spectrum: Spectrum) -> int:
    """Hash the peaks and all fields but the title. The hash is comparable only within one process."""
    fields = frozenset((name, as_text(value)) for name, value in to_metadata(spectrum).items() if name != "title")
    return hash((spectrum.mz.tobytes(), spectrum.intensity.tobytes(), fields))


def is_stored_as(new: Spectrum, stored: Spectrum) -> bool:
    """Return whether a row came from this spectrum, as any release read it, before any corrections.

    Each release corrects some more fields, so each of the row's must be as it is read now, or as it was at first.
    """
    if not same_peaks(new, stored):
        return False
    if to_metadata(new) == to_metadata(stored):
        return True
    now = _comparable(new)
    at_first = now if get_first_reading(new) is None else _comparable(as_first_read(new))
    versions = [stored]
    if history_of(stored) and not history_of(new):
        versions += [overrides.strip(stored, like) for like in (new, as_first_read(new))]
    return any(
        all(held.get(name) in (now.get(name), at_first.get(name)) for name in {*held, *now})
        for held in map(_comparable, versions)
    )


def _share_most_peaks(one: Spectrum, other: Spectrum) -> bool:
    fewer, more = sorted((one.mz, other.mz), key=len)
    more = np.sort(more)
    near = np.searchsorted(more, fewer + SAME_MZ, "right") > np.searchsorted(more, fewer - SAME_MZ)
    return bool(2 * np.count_nonzero(near) >= len(fewer))


def are_versions(new: Spectrum, stored: Spectrum) -> bool:
    """Return whether two spectra with one id are versions of one spectrum, and not two that happen to share it."""
    if same_peaks(new, stored) and len(new.mz):
        return True
    old = overrides.strip(stored, new)
    votes = [_share_most_peaks(new, old)]
    same_precursor = False
    if new.precursor_mz and old.precursor_mz:
        same_precursor = abs(new.precursor_mz - old.precursor_mz) <= SAME_MZ
        votes.append(same_precursor)
    if shared := [label for label in _LABELS if label in new.metadata and label in old.metadata]:
        votes.append(any(new.metadata[label] == old.metadata[label] for label in shared))
    if _COUNTER.search(plain_id(new)):  # every run has a scan 1, and every library a row 1
        return all(votes[:2]) or votes.count(True) > votes.count(False)
    return votes.count(True) + same_precursor / 2 > votes.count(False)


def is_remeasured(new: Spectrum, old: Spectrum) -> bool:
    """Return whether two spectra with one name have the same precursor and ion mode, and mostly the same peaks."""
    same_precursor = abs((new.precursor_mz or 0) - (old.precursor_mz or 0)) <= SAME_MZ
    return same_precursor and new.ion_mode == old.ion_mode and _share_most_peaks(new, old)

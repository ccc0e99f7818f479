"""Users' corrections, which outlast a new release of the source.

A corrected row has a history: for each corrected field, a list with the source's value, or an empty one. Of a
field that was unset, it has only a hash of that value.
"""

from dshdb.base import metadata
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata, MetadataPatch
from dshdb.spectra.spectrum import OWN_FIELDS, Spectrum, from_stored, history_of, to_metadata

ORIGIN = "origin"
PROVENANCE = (ORIGIN, "other_origin")  # the second keeps what a file itself says under the first


def check_change(change: MetadataPatch) -> MetadataPatch:
    """Normalise a patch as a Spectrum would: keys in lower case, and a valid precursor, charge and ion mode."""
    new = to_metadata(Spectrum([], [], metadata=change.set))
    emptied = [name.lower() for name in change.set if name.lower() in OWN_FIELDS and name.lower() not in new]
    return MetadataPatch.of(new, [*(name.lower() for name in change.unset), *emptied], map(str.lower, change.reset))


def check_origin(origin: object) -> str:
    if not isinstance(origin, str) or not origin.strip():
        raise InputError(f'origin must be a name, such as "massbank", not {origin!r}')
    return origin


def _with(spectrum: Spectrum, stored: Metadata, history: Metadata) -> Spectrum:
    return from_stored(spectrum.mz, spectrum.intensity, spectrum.id, stored, history)


def _entry(stored: Metadata, name: str) -> list[object]:
    return [stored[name]] if name in stored else []


def _same(one: list[object], other: list[object]) -> bool:
    return metadata.encode([{"": one}])[0] == metadata.encode([{"": other}])[0]


def _put(stored: Metadata, name: str, entry: list[object]) -> None:
    if entry:
        stored[name] = entry[0]
    else:
        stored.pop(name, None)


def _remembers(source: list[object], name: str, entry: list[object]) -> bool:
    return _same(source, metadata.erase(name, entry) if metadata.is_erased(source) else entry)


def apply(spectrum: Spectrum, change: MetadataPatch) -> Spectrum:
    """Apply a patch, and record the source's values. Setting a field back to that value ends its correction."""
    old = to_metadata(spectrum)
    new = change.apply(old)
    history = dict(history_of(spectrum))
    for name in history.keys() & change.reset:
        if not metadata.is_erased(source := history.pop(name)):  # else the next sync brings the value back
            _put(new, name, source)
    unset = [root for name in change.unset for root in metadata.list_roots(name)]
    for name in (*change.set, *unset):
        source = history.setdefault(name, _entry(old, name))
        if name in PROVENANCE or _remembers(source, name, _entry(new, name)):
            del history[name]
        elif name in unset:
            history[name] = metadata.erase(name, source)
    return _with(spectrum, new, history)


def strip(spectrum: Spectrum, like: Spectrum | None = None) -> Spectrum:
    """Return a row as its source had it. A value that was erased comes back only if `like` has it."""
    if not (history := history_of(spectrum)):
        return spectrum
    stored, known = to_metadata(spectrum), to_metadata(like) if like else {}
    for name, source in history.items():
        if metadata.is_erased(source):
            source = _entry(known, name) if _remembers(source, name, _entry(known, name)) else []
        _put(stored, name, source)
    return _with(spectrum, stored, {})


def keep_corrections(row: Spectrum) -> list[Metadata]:
    """Return the corrected fields of a row, and its history, which `revive` takes."""
    history = history_of(row)
    return [{name: value for name, value in to_metadata(row).items() if name in history}, history]


def revive(spectrum: Spectrum, fields: Metadata, history: Metadata) -> tuple[Spectrum, list[str]]:
    """Do as `merge` does, for a spectrum whose corrected row was removed."""
    return merge(_with(spectrum, fields, history), spectrum)


def merge(old: Spectrum, new: Spectrum) -> tuple[Spectrum, list[str]]:
    """Return the source's new version with the old one's corrections, and the fields that both have changed."""
    if not history_of(old):
        return new, []
    ours = to_metadata(old)
    stored = to_metadata(new)
    history = dict(history_of(new))
    conflicts = []
    for name, before in history_of(old).items():
        source = _entry(stored, name)
        if not _same(source, _entry(ours, name)):
            is_unset = name not in ours or metadata.is_erased(before)
            history[name] = metadata.erase(name, source) if is_unset else source
            _put(stored, name, _entry(ours, name))
            if not _remembers(before, name, source):
                conflicts.append(name)
    return _with(new, stored, history), conflicts


def with_origin(spectrum: Spectrum, origin: str | None) -> Spectrum:
    if origin is None or spectrum.metadata.get(ORIGIN) == origin:
        return spectrum
    stored = to_metadata(spectrum)
    if ORIGIN in stored:
        stored.setdefault("other_origin", stored[ORIGIN])
    return _with(spectrum, stored | {ORIGIN: origin}, history_of(spectrum))


def without_origin(spectrum: Spectrum) -> Spectrum:
    """Return a row as its file had it."""
    stored = to_metadata(spectrum)
    stored.pop(ORIGIN, None)
    if "other_origin" in stored:
        stored[ORIGIN] = stored.pop("other_origin")
    return _with(spectrum, stored, history_of(spectrum))

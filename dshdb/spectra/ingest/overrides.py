"""Users' corrections, which outlast a new release of the source.

A corrected row has a history: for each corrected field, a list with the source's value, or an empty one.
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
    return MetadataPatch.of(new, [*(name.lower() for name in change.unset), *emptied])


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


def apply(spectrum: Spectrum, change: MetadataPatch) -> Spectrum:
    """Apply a patch, and record the source's values. Setting a field back to that value ends its correction."""
    old = to_metadata(spectrum)
    new = change.apply(old)
    history = dict(history_of(spectrum))
    for name in (*change.set, *change.unset):
        source = history.setdefault(name, _entry(old, name))
        if name in PROVENANCE or _same(source, _entry(new, name)):
            del history[name]
    return _with(spectrum, new, history)


def strip(spectrum: Spectrum) -> Spectrum:
    if not (history := history_of(spectrum)):
        return spectrum
    stored = to_metadata(spectrum)
    for name, source in history.items():
        _put(stored, name, source)
    return _with(spectrum, stored, {})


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
            history[name] = source
            _put(stored, name, _entry(ours, name))
            if not _same(source, before):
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

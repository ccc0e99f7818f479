"""`normalize` for many records at once. Most of a file's have the same keys, and differ in values that are only copied.

So the records with one set of keys are taken column by column, and `normalize` runs once for each combination of the
values that it looks into.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

from dshdb.spectra.metadata import aliases, implied, normalize
from dshdb.spectra.metadata.normalize import ParsedMetadata
from dshdb.spectra.metadata.values import find_unit

_DECIMAL = r"[0-9]{1,15}+(?>(?:\.[0-9]*+)?)"
_PRECURSOR = rf"(?=[0.]*+[1-9]){_DECIMAL}"
_WITH_INTENSITY = re.compile(rf"{_PRECURSOR} {_DECIMAL}(?:[eE][-+]?[0-9]++)?")
_CHECKS: dict[str, Callable[[str], object]] = {  # of the values that need no more than copying or converting
    "name": lambda text: text and implied.is_plain_name(text),
    "precursor_mz": re.compile(_PRECURSOR).fullmatch,
    "retention_time": re.compile(_DECIMAL).fullmatch,
    "inchikey": lambda text: aliases.is_known(text) and not text.startswith("InChIKey="),
    "smiles": aliases.is_known,
    "formula": aliases.is_known,
}
# `normalize` looks into these fields, or writes them itself.
_DECISIVE = re.compile(
    r"synon(yms)?|comments?|mods|protein|spectrum origin type|num.?peaks|precursor_chain|pepmass_charge"
    r"|other_.*|.*_text"
)
_MOST_KEYS = 200
_FEWEST_RECORDS = 4


class _Layout(NamedTuple):
    copied: dict[str, int]  # each field's place among a record's items
    decisive: list[int]
    id_field: str | None
    time_unit: float


@functools.lru_cache(256)
def _lay_out(keys: tuple[str, ...]) -> _Layout | None:
    names = list(map(aliases.resolve, keys))
    if len({name.best for name in names}) < len(keys) or any(name.own.startswith("dshdb") for name in names):
        return None
    kept = aliases.find_keys({name.own: None for name in names})
    consulted = {key for field, some in kept.items() if field != "scan" for key in some}
    copied = {
        field or own: place
        for place, (own, field) in enumerate(names)
        if field in _CHECKS or not (field or own in consulted or _DECISIVE.fullmatch(own))
    }
    unit = find_unit(names[copied["retention_time"]].own) if "retention_time" in copied else 1.0
    id_field = next((key for key in aliases.ACCESSIONS + aliases.TITLES if key in copied), None)
    decisive = [place for place in range(len(keys)) if place not in copied.values()]
    return None if unit is None else _Layout(copied, decisive, id_field, unit)


def _normalize_alike(
    keys: tuple[str, ...], layout: _Layout, rows: list[tuple[str, ...]], is_wanted: Callable[[ParsedMetadata], bool]
) -> Iterator[ParsedMetadata | None]:
    texts = list(zip(*rows, strict=True))
    columns: dict[str, list[Any]] = {name: list(map(str.strip, texts[at])) for name, at in layout.copied.items()}
    checks = {name: _CHECKS.get(name, aliases.is_known if name == layout.id_field else bool) for name in columns}
    may_have_intensity = "PEPMASS" in keys and "precursor_intensity" not in columns
    if has_intensity := may_have_intensity and " " in columns["precursor_mz"][0]:
        checks["precursor_mz"] = _WITH_INTENSITY.fullmatch
    odd: set[int] = set()
    for name, check in checks.items():
        if not all(map(check, distinct := set(columns[name]))):
            refused = {text for text in distinct if not check(text)}
            odd.update(row for row, text in enumerate(columns[name]) if text in refused)
            columns[name] = [("1 1" if has_intensity else "1") if text in refused else text for text in columns[name]]
    if has_intensity:
        both = " ".join(columns["precursor_mz"]).split(" ")
        columns["precursor_mz"], columns["precursor_intensity"] = both[::2], both[1::2]
    if "retention_time" in columns:
        times, unit = [float(text.partition(" ")[0]) for text in columns["retention_time"]], layout.time_unit
        columns["retention_time"] = times if unit == 1 else [round(time * unit, 6) for time in times]
    precursors = map(float, columns.pop("precursor_mz")) if "precursor_mz" in columns else repeat(None)
    ids = columns[layout.id_field] if layout.id_field else repeat(None)
    forms = zip(*(texts[place] for place in layout.decisive), repeat(None), strict=False)
    lines = zip(*columns.values(), strict=True) if columns else repeat(())
    known: dict[tuple[object, ...], ParsedMetadata | None] = {}
    for row, form, id, precursor, line in zip(range(len(rows)), forms, ids, precursors, lines, strict=False):
        if row in odd:
            yield None
            continue
        if form not in known:
            whole = normalize.normalize(list(zip(keys, rows[row], strict=True)), lambda key, time: 1.0)
            known[form] = whole if is_wanted(whole) else None
        if (like := known[form]) is None:
            yield None
            continue
        fields = like.metadata.copy()
        fields.update(zip(columns, line, strict=False))
        yield ParsedMetadata(id, precursor or like.precursor_mz, like.charge, like.ion_mode, fields)


def normalize_many(
    keys: Sequence[tuple[str, ...]], texts: Sequence[tuple[str, ...]], is_wanted: Callable[[ParsedMetadata], bool]
) -> list[ParsedMetadata | None]:
    """Return what `normalize` gives, or None for a record that is left to it: one that is odd, or not wanted.

    `is_wanted` must go by the MS level and the ionisation alone.
    """
    groups = defaultdict[tuple[str, ...], list[int]](list)
    for place, own in enumerate(keys):
        groups[own].append(place)
    found: list[ParsedMetadata | None] = [None] * len(keys)
    for own, places in groups.items():
        if len(places) >= _FEWEST_RECORDS and 0 < len(own) <= _MOST_KEYS and (layout := _lay_out(own)):
            rows = [texts[place] for place in places]
            for place, parsed in zip(places, _normalize_alike(own, layout, rows, is_wanted), strict=True):
                found[place] = parsed
    return found

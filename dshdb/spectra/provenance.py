"""What made a result: the release, the library's state, and the settings."""

import functools
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from dshdb.base import forks, sheets
from dshdb.core.op import Predicate
from dshdb.spectra.spectrum import as_text

Provenance = dict[str, Any]  # plain values


def describe(provenance: Provenance) -> str:
    """Return all on one line, for a cell of a table."""
    known = ((name, value) for name, value in provenance.items() if value is not None)
    return "; ".join(f"{name}={sheets.as_json(value) if isinstance(value, dict) else value}" for name, value in known)


@functools.cache
def find_version() -> str:
    with forks.guard():
        from importlib import metadata

        return metadata.version("dshdb")


def to_plain(value: object) -> Any:
    """Return a filter, which may hold sets, arrays and dates, as JSON has it."""
    if isinstance(value, Predicate):
        return to_plain(dict(value.parts))
    if isinstance(value, Mapping):
        return {str(name): to_plain(inner) for name, inner in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str | bytes):
        return [to_plain(inner) for inner in value]
    is_plain = value is None or type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value))
    return value if is_plain else as_text(value)


def shorten(paths: Sequence[str]) -> list[str]:
    """Name each file by as few of its folders as tell it from the others."""
    parts = [PurePath(path).parts or ("spectra",) for path in paths]
    depths = [1] * len(paths)
    while True:
        names = ["/".join(some[-depth:]) for some, depth in zip(parts, depths, strict=True)]
        counts = Counter(names)
        shared = [at for at, name in enumerate(names) if counts[name] > 1 and depths[at] < len(parts[at])]
        if not shared:
            return names
        for at in shared:
            depths[at] += 1

"""What a release must understand to read a database. A database asks for no more than it uses."""

from collections.abc import Iterable
from typing import NamedTuple

CELLS, CLEANING, HISTORY, NOTES = "cells", "cleaning", "history", "notes"
FLOATS, TANIMOTO, EI = "floats", "tanimoto", "ei"
CENTROIDS, ERASED, SECOND_CELLS = "centroids", "erased", "second-cells"
# The format version that each needs. From version 3 on, CURRENT names the features.
VERSIONS = {
    **dict.fromkeys((CELLS, CLEANING, HISTORY, NOTES), 2),
    **dict.fromkeys((FLOATS, TANIMOTO, EI), 3),
    **dict.fromkeys((CENTROIDS, ERASED, SECOND_CELLS), 4),
}
NAMING_VERSION = 3
NEWEST_VERSION = max(VERSIONS.values())


class Format(NamedTuple):
    version: int = 1
    features: tuple[str, ...] = ()  # sorted, and only those that the version does not imply

    def require(self, features: Iterable[str], version: int = 1) -> "Format":
        """Return the oldest format that has all of this one, these features and this version."""
        wanted = {*self.features, *features}
        named = sorted(feature for feature in wanted if VERSIONS[feature] >= NAMING_VERSION)
        return Format(max(self.version, version, *map(VERSIONS.__getitem__, wanted)), tuple(named))

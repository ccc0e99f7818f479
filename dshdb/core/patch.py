"""A change of rows' metadata."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dshdb.base import metadata
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata


class MetadataPatch(NamedTuple):
    set: Metadata
    unset: tuple[str, ...]

    @staticmethod
    def of(new: Mapping[str, object] | None, unset: Iterable[str] | None) -> "MetadataPatch":
        if not isinstance(new, Mapping | None):
            raise InputError(f'set must be a dict such as {{"field": value}}, not {new!r}')
        names = tuple(unset) if isinstance(unset, Iterable) and not isinstance(unset, str) else (unset,)
        if unset is not None and not all(isinstance(name, str) for name in names):
            raise InputError(f"unset must be a list of the names of fields, not {unset!r}")
        change = MetadataPatch(
            metadata.decode(metadata.encode([new])[0]), () if unset is None else tuple(map(str, names))
        )
        if not change.set and not change.unset:
            raise InputError("update needs fields to set or to unset")
        if both := change.set.keys() & change.unset:
            raise InputError(f"the field {both.pop()!r} is both set and unset")
        return change

    def applied(self, old: Metadata) -> Metadata:
        return {name: value for name, value in old.items() if name not in self.unset} | self.set

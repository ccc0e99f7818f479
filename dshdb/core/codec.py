"""What the core needs to know of vectors or spectra, which it learns from the stored settings."""

from typing import Any, Protocol

from dshdb.index.engine import AnyEngine

Settings = dict[str, Any]


class Codec(Protocol):
    """What a stored `settings` value means. Vectors and spectra each have their own."""

    settings: Settings

    @property
    def engine(self) -> AnyEngine: ...

    @property
    def required_features(self) -> tuple[str, ...]:
        """What a release must understand to read a database with these settings."""

    def describe(self) -> dict[str, object]: ...

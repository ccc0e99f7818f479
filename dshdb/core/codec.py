"""What the core needs to know of vectors or spectra, which it learns from the stored settings."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

from dshdb.index.engine import AnyEngine, Options

Settings = dict[str, Any]


class Codec(ABC):
    """A kind of collection. Its constructor parses the stored settings, and nothing else looks into them."""

    engine: AnyEngine
    hit_type: Callable[..., Any]
    required_features: tuple[str, ...] = ()  # what a release must understand to read a database with these settings

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.settings,)

    @abstractmethod
    def describe(self) -> dict[str, object]: ...

    def adapt(self, options: Options) -> Options:
        return options

    def for_rebuild(self) -> Self:
        """Return the codec with which a rebuilt database gains the routes that it was made without."""
        return self

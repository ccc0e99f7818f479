"""What the core needs to know of vectors or spectra, which it learns from the stored settings."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.index.engine import AnyEngine, Options
from dshdb.storage import packed, values
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch

Settings = dict[str, Any]
CALIBRATION = "calibration"  # the one note that changes results, and so belongs to the content


class Codec(ABC):
    """A kind of collection. Its constructor parses the stored settings, and nothing else looks into them."""

    engine: AnyEngine
    hit_type: Callable[..., Any]

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.settings,)

    @abstractmethod
    def describe(self) -> dict[str, object]: ...

    def describe_content(self) -> list[object]:
        """Return the settings that decide results, unlike those of the index."""
        return [
            self.settings.get(name) or None for name in ("kind", "length", "packed", "metric", "precision", "model")
        ]

    def locate_content(self, records: Ragged) -> tuple[Array, Array]:
        """Return where the part of each record that no model changes starts and ends."""
        return records.bounds(np.arange(len(records)))

    def hash_rows(self, batch: Batch) -> Array:
        return packed.hash_rows(batch.ids, batch.records.data, self.locate_content(batch.records), batch.metadata)

    def recode(self, batch: Batch) -> Batch:
        """Return rows that were stored under another model as they are under this one."""
        return batch

    def adapt(self, options: Options) -> Options:
        return options

    def for_rebuild(self) -> Self:
        """Return the codec with which a rebuilt database gains the routes that it was made without."""
        return self


NewCodec = Callable[[Settings], Codec]


def read_codec(reader: Reader, new_codec: NewCodec) -> Any:
    """Return the present one, which all handles share."""
    if reader.environment.codec is None:
        reader.environment.codec = new_codec(values.unpack(reader.get(values.SETTINGS)))
    return reader.environment.codec

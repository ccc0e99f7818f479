"""Between spectra and the sparse engine's records."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dshdb.arrays import Array, Ragged
from dshdb.codec import Settings
from dshdb.errors import InputError
from dshdb.index.sparse import layout
from dshdb.index.sparse.engine import SparseEngine
from dshdb.index.sparse.layout import DIRECT, OFFSET, Form
from dshdb.index.structs import Struct
from dshdb.spectra import encoding
from dshdb.spectra import model as models
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.tolerance import UNITS, Tolerance
from dshdb.storage import ids, metadata
from dshdb.storage.rows import Batch

CHANNELS = {"identity": DIRECT, "open": DIRECT, "neutral-loss": OFFSET, "hybrid": DIRECT | OFFSET}
_VALUES = 2
_CELLS_TO_A_TOLERANCE = 2  # finer cells read fewer postings outside the window, in more lists
_EVEN_RATE = 2e-4  # per dalton, added to the fitted background: no position is as rare as a sample makes it look


def new_settings(model: SpectralModel) -> Settings:
    if not isinstance(model, SpectralModel):
        raise InputError(f"the model must come from dshdb.spectra.fit or SpectralModel.load, not {model!r}")
    cell = max(100, round(model._encoding.tolerance.typical * UNITS / _CELLS_TO_A_TOLERANCE))
    return {"kind": "spectra", "model": model._document(), "cell": cell, "even_rate": _EVEN_RATE}


class SpectralCodec:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.model = settings, models.from_document(settings["model"])
        floor = np.zeros(self.model._encoding.alphabet), self.model._floor
        self.engine = SparseEngine(Form(_VALUES, settings["cell"]), self.model._scoring(), lambda epsilon: floor)
        self.rules = self.model._encoding.rules()
        self._query_rules = functools.lru_cache(32)(functools.partial(_query_rules, self.model, settings["even_rate"]))

    def describe(self) -> dict[str, Any]:
        return {"tolerance": self.model.tolerance, "encoding": self.model._encoding.symbols}

    def records(self, raw: Ragged) -> Ragged:
        return self.engine.pack(encoding.encode(self.rules, raw), raw)

    def recoded(self, records: Ragged) -> Ragged:
        """Records that another model's codec made, from the original peaks that they carry."""
        return self.records(Ragged.of([layout.payload_of(record, _VALUES) for record in records.tolist()]))

    def queries(self, spectra: Sequence[Spectrum], variants: Array, mode: str, window: Tolerance) -> layout.Vectors:
        return encoding.encode(self._query_rules(mode, window), encoding.raw_of(spectra), variants)


def _query_rules(model: SpectralModel, even_rate: float, mode: str, window: Tolerance) -> Struct:
    return model._encoding.rules().replace(
        channels=CHANNELS[mode], anchored=int(mode == "identity"), window_daltons=window.daltons, window_ppm=window.ppm,
        fragments=model._fragments, losses=model._losses, quantile_count=len(model._fragments), even_rate=even_rate,
        trust=model._trust, usual_rarity=model._usual_rarity,
    )  # fmt: skip


def spectra_of(batch: Batch) -> list[Spectrum]:
    return [
        Spectrum(*encoding.peaks_of(layout.payload_of(record, _VALUES)), str(id), metadata=metadata.decode(packed))
        for id, record, packed in zip(
            ids.decode(batch.ids), batch.records.tolist(), batch.metadata.tolist(), strict=True
        )
    ]

"""Between spectra and the sparse engine's records."""

import functools
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.core.codec import Codec, Settings
from dshdb.index.engine import Options
from dshdb.index.sparse import layout
from dshdb.index.sparse.engine import SparseEngine
from dshdb.index.sparse.layout import BY_COSINE, BY_TABLE, FRAGMENTS, LOSSES, VALUES, Scoring, SparseSchema
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.cleaning import CLEANING, PreprocessParams, QueryParams
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.model import EI_KIND, Parameters, SpectralModel
from dshdb.spectra.spectrum import Spectrum, from_stored
from dshdb.spectra.tolerance import UNITS, Tolerance
from dshdb.storage import ids
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.theory.weights import SCALE, to_fixed

CHANNELS = {"identity": FRAGMENTS, "open": FRAGMENTS, "neutral-loss": LOSSES, "hybrid": FRAGMENTS | LOSSES}
LEAST_SHIFT = 0.5  # Da; a narrower precursor tolerance cannot be meant to bound the shift of a hybrid search
_CELLS_TO_A_TOLERANCE = 2  # finer cells read fewer postings outside the window, in more lists
_UNMATCHED_TRUST = 0.4  # peaks come and go together, with the collision energy. Chosen as the trust in symbols was.
_EVEN_RATE = 2e-4  # per dalton, added to the fitted background: no position is as rare as a sample makes it look


def build_scoring(parameters: Parameters) -> Scoring:
    """Return the tables of the likelihood. A matched peak also adds its trust times how rare its m/z is."""
    counts = parameters.counts
    trust = np.append(0.0, parameters.trust[1:])
    lost, stray = (_UNMATCHED_TRUST * trust * np.log(side[0] / side.sum(0)) for side in (counts.T, counts))
    ratio = np.log(counts / counts.sum(1, keepdims=True) / (counts.sum(0) / parameters.pairs)) + parameters.usual_rarity
    both = np.sqrt(np.outer(trust, trust))
    pair = np.where(both > 0, both * ratio - lost[:, None] - stray, 0)
    return Scoring(
        constant=0,
        row=to_fixed(lost),
        query=to_fixed(stray),
        pair=to_fixed(pair.T),
        partner=(counts / counts.sum(0)).T,
        precursor=int(parameters.precursor_weight * SCALE),
        optional=True,
    )


class SpectralCodec(Codec):
    engine: SparseEngine
    hit_type = SpectrumHit
    has_precursors = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.parameters = parameters = Parameters.from_document(settings["model"])
        self.model = SpectralModel(parameters)
        floor = np.zeros(parameters.encoding.alphabet), parameters.floor
        self.engine = SparseEngine(
            SparseSchema(VALUES, settings["cell"]), build_scoring(parameters), lambda epsilon: floor
        )
        self.cleaning: int = settings.get("cleaning", 1)  # of the stored rows; queries always get today's
        self.rules = parameters.encoding.rules()
        self.query_rules = functools.lru_cache(32)(functools.partial(_query_rules, parameters, settings["even_rate"]))

    def describe(self) -> dict[str, object]:
        return {
            "tolerance": self.model.tolerance,
            "encoding": self.parameters.encoding.symbols,
            "cleaning": self.cleaning,
        }

    def checksum(self) -> int:
        """Return a number that changes with the scores. The third cleaning changes few, and counts as the second."""
        cleaning = None if self.cleaning == 1 else 2
        return zlib.crc32(repr((self.model.tolerance, self.parameters.counts.tolist(), cleaning)).encode())

    def records(self, raw: Ragged) -> Ragged:
        return self.engine.pack(encoding.encode(self.rules, raw), raw)

    def locate_content(self, records: Ragged) -> tuple[Array, Array]:
        return locate_peaks(records)

    def recode(self, batch: Batch) -> Batch:
        """Encode anew the rows of another model or cleaning, from the original peaks that they carry."""
        return batch._replace(records=self.records(encoding.pack_peaks(list(decode_spectra(batch)))))

    def is_cleaned(self, records: Ragged) -> bool:
        """Tell whether today's cleaning keeps the same peaks of these rows."""
        starts, _ = records.bounds(np.arange(len(records)))
        heads, entries = encoding.encode(self.rules, extract_peaks(records))
        counts = heads["count"]
        if not np.array_equal(counts, layout.counts_at(records.data, starts)):
            return False
        places = np.repeat(starts // 4 + 2 - offsets_of(counts)[:-1], counts) + np.arange(counts.sum())
        return np.array_equal(entries["position"], records.data.view("<u4")[places])

    def queries(self, spectra: Sequence[Spectrum], variants: Array, mode: str, window: Tolerance) -> layout.Vectors:
        return encoding.encode(self.query_rules(mode, window), encoding.pack_peaks(spectra), variants)


class EiCodec(SpectralCodec):
    """An EI library's own score is the cosine of its weighted peaks."""

    has_precursors = False

    def describe(self) -> dict[str, object]:
        return super().describe() | {"ionization": "EI"}

    def adapt(self, options: Options) -> Options:
        measure = BY_COSINE if options.measure == BY_TABLE else options.measure
        return options._replace(measure=measure, recall=1.0, by_precursor=False)


def build_codec(settings: Settings) -> SpectralCodec:
    return (EiCodec if settings["model"]["kind"] == EI_KIND else SpectralCodec)(settings)


def new_codec(parameters: Parameters) -> SpectralCodec:
    cell = max(100, round(parameters.encoding.tolerance.typical * UNITS / _CELLS_TO_A_TOLERANCE))
    model = parameters.document()
    return build_codec({"kind": "spectra", "model": model, "cell": cell, "even_rate": _EVEN_RATE, "cleaning": CLEANING})


def is_bounded(mode: str, window: Tolerance) -> bool:
    """Tell whether only rows within the precursor tolerance are searched."""
    return mode == "identity" or (mode == "hybrid" and window.typical >= LEAST_SHIFT)


def _query_rules(parameters: Parameters, even_rate: float, mode: str, window: Tolerance) -> PreprocessParams:
    asking = QueryParams(
        channels=CHANNELS[mode],
        by_precursor=is_bounded(mode, window),
        window_daltons=window.daltons,
        window_ppm=window.ppm,
        fragments=parameters.fragments,
        losses=parameters.losses,
        even_rate=even_rate,
        trust=parameters.trust,
        usual_rarity=parameters.usual_rarity,
    )
    return parameters.encoding.rules(asking)


def locate_peaks(records: Ragged, rows: Array | None = None) -> tuple[Array, Array]:
    """Return where the original peaks of all rows, or of some, start and end."""
    starts, ends = records.bounds(np.arange(len(records)) if rows is None else rows)
    return starts + layout.payload_offsets(layout.counts_at(records.data, starts), VALUES), ends


def list_peaks(records: Ragged, rows: Array | None = None) -> list[bytes]:
    return records.between(*locate_peaks(records, rows))


def extract_peaks(records: Ragged, rows: Array | None = None) -> Ragged:
    return Ragged.of(list_peaks(records, rows))


def decode_spectrum(id: Id, record: bytes, packed: bytes) -> Spectrum:
    mz, intensity = encoding.unpack_peaks(encoding.original_peaks(record))
    return from_stored(mz.copy(), intensity.copy(), str(id), *metadata.decode_with_history(packed))


def decode_spectra(batch: Batch) -> Iterator[Spectrum]:
    return map(decode_spectrum, ids.decode(batch.ids), batch.records.tolist(), batch.metadata.tolist())

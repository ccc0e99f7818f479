"""One folder of spectra."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

from dshdb.base.metadata import MetadataPatch
from dshdb.core import maintenance
from dshdb.core.table import Kinds, Queries, Table
from dshdb.core.transaction import Transaction
from dshdb.spectra import model as models
from dshdb.spectra.engine import candidates
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.engine.requests import SpectralRequest
from dshdb.spectra.engine.rows import RowReader, RowWriter
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.ingest import apply, overrides
from dshdb.spectra.ingest.apply import Import
from dshdb.spectra.ingest.plan import Mode
from dshdb.spectra.ingest.report import Summary
from dshdb.spectra.io.read import get_read_stats
from dshdb.spectra.metadata import aliases
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.options import SpectralOptions
from dshdb.spectra.spectrum import Spectrum, chunks, iter_spectra
from dshdb.storage.rows import Batch


class SpectrumTable(Table[SpectralCodec, SpectrumHit, Spectrum]):
    KINDS: ClassVar[Kinds] = {"spectra": SpectralCodec}
    OTHER_KIND = "holds vectors, not spectra; open it with dshdb.open"
    NUMBERS_IN_TEXT = True  # files give nearly all fields as text

    def choose_hit_type(self, codec: SpectralCodec) -> type[SpectrumHit]:
        return SpectrumHit

    def decode_rows(self, codec: SpectralCodec, batch: Batch) -> Iterable[Spectrum]:
        return codecs.decode_spectra(batch)

    def check_patch(self, change: MetadataPatch) -> MetadataPatch:
        return overrides.check_change(change)

    def apply_patch(self, transaction: Transaction, codec: SpectralCodec, batch: Batch, change: MetadataPatch) -> Batch:
        spectra = [overrides.apply(spectrum, change) for spectrum in codecs.decode_spectra(batch)]
        changed = dict.fromkeys([*change.set, *change.unset])
        same_peaks = {"precursor_mz", "charge", "ionization"}.isdisjoint([*changed, *aliases.find_keys(changed)])
        revised, _ = RowWriter(transaction, codec).pack(batch.ids, spectra, batch.records if same_peaks else None)
        return revised

    def take_queries(self, given: Sequence[Spectrum], options: SpectralOptions) -> Queries[SpectralCodec]:
        request = SpectralRequest(options.unfiltered, options.mode, options.window)
        return Queries(len(given), len(given), lambda codec, first, end: request.encode(codec, given[first:end]))

    def put(self, spectra: object, origin: str | None, mode: Mode, max_removed: float = 1.0) -> Summary:
        with self.savepoint() as transaction:
            job = Import(RowWriter(transaction, self.codec()), mode, origin)
            for chunk in chunks(iter_spectra(spectra)):
                with transaction.non_reentrant():
                    job.take(chunk)
            with transaction.non_reentrant():
                summary = job.finish(get_read_stats(spectra))
            if mode is Mode.SYNC:
                apply.require_few_removals(summary, origin or "", len(job.earlier), max_removed)
            return summary

    def preview_sync(self, spectra: object, origin: str | None) -> Summary:
        job = Import(RowReader(self.read), Mode.SYNC, origin)
        for chunk in chunks(iter_spectra(spectra)):
            job.take(chunk)
        return job.finish(get_read_stats(spectra))

    def find_candidates(self, spectra: Sequence[Spectrum], options: IdentifyOptions) -> Candidates:
        request = candidates.to_search(options).request
        reader, snapshot = self.read()
        with reader:
            reader.environment.overflow.expect(len(spectra))
            search = self.prepare(reader, snapshot, request)
            return candidates.find_candidates(reader, search, self.read_codec(reader), spectra, options)

    def set_model(self, model: SpectralModel) -> None:
        parameters = models.parameters_of(model)
        with self.maintain("set_model") as (writer, old):
            codec = self.new_codec(codecs.new_settings(parameters, old.cleaning))
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

    def reclean(self) -> None:
        with self.maintain("reclean") as (writer, old):
            codec = self.new_codec(codecs.new_settings(old.parameters))
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

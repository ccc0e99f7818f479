"""One folder of spectra."""

import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import ClassVar

from dshdb.base import metadata
from dshdb.base.arrays import Ragged
from dshdb.base.metadata import MetadataPatch
from dshdb.core import filters, maintenance, scan
from dshdb.core.filters import Checked, Where
from dshdb.core.options import SearchOptions
from dshdb.core.results import Hits, HitTable, Results
from dshdb.core.scan import Selection
from dshdb.core.search import PreparedSearch, SearchRequest
from dshdb.core.table import Kinds, Queries, Table
from dshdb.core.transaction import Transaction
from dshdb.spectra import model as models
from dshdb.spectra.engine import candidates, ei, encoding
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.ingest import apply, overrides, unchanged
from dshdb.spectra.ingest.apply import Import
from dshdb.spectra.ingest.plan import Mode
from dshdb.spectra.ingest.report import Summary
from dshdb.spectra.ingest.unchanged import SourceFiles
from dshdb.spectra.io.read import get_read_stats
from dshdb.spectra.metadata import aliases
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.options import SpectralOptions
from dshdb.spectra.spectrum import Spectrum, chunks, history_of, iter_spectra, to_metadata
from dshdb.storage import features, ids
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Snapshot


class RowReader:
    """Each call sees what `read` gives then. Nothing is written, as in a dry run."""

    def __init__(self, read: Callable[[], tuple[Reader, Snapshot]]) -> None:
        self._read = read

    def __len__(self) -> int:
        reader, snapshot = self._read()
        with reader:
            return len(snapshot)

    def get(self, wanted: Collection[str]) -> dict[str, Spectrum]:
        """Return those that exist."""
        reader, snapshot = self._read()
        with reader:
            batches = scan.batches(reader, snapshot, Selection(ids.encode(list(wanted)), ()))
            return {str(spectrum.id): spectrum for batch in batches for spectrum in codecs.decode_spectra(batch)}

    def ids(self, where: Where) -> list[str]:
        reader, snapshot = self._read()
        with reader:
            found = scan.ids(reader, snapshot, filters.parse(Checked(where)))
            return [str(id) for some in found for id in ids.decode(some)]

    def find(self, wanted: Sequence[str]) -> set[str]:
        """Return those that exist."""
        reader, snapshot = self._read()
        with reader:
            return {wanted[at] for found in snapshot.locate(reader, ids.encode(wanted)) for at in found.places.tolist()}

    def find_equal(self, spectra: Sequence[Spectrum], origin: str | None) -> list[bool]:
        """Tell for each spectrum whether the row with its id has the bytes that it would be stored as."""
        named = [at for at, one in enumerate(spectra) if one.id and not history_of(one)]
        equal = [False] * len(spectra)
        reader, snapshot = self._read()
        with reader:
            for number, places, rows in snapshot.locate(reader, ids.encode([spectra[at].id for at in named])):
                own = [named[place] for place in places.tolist()]
                some = [spectra[at] for at in own]
                stored = snapshot.members[number].rows.gather(reader, rows)
                described = metadata.encode([to_metadata(overrides.with_origin(one, origin)) for one in some]).tolist()
                ours = zip(described, encoding.pack_peaks(some).tolist(), strict=True)
                theirs = zip(stored.metadata.tolist(), codecs.list_peaks(stored.records), strict=True)
                for at, new, old in zip(own, ours, theirs, strict=True):
                    equal[at] = new == old and (
                        origin is None or spectra[at].metadata.get(overrides.ORIGIN, origin) == origin
                    )
        return equal

    def checksum(self, where: Where) -> int:
        """Return a number that changes with any of these rows, and not with their order."""
        reader, snapshot = self._read()
        with reader:
            batches, total = scan.batches(reader, snapshot, Selection(None, filters.parse(Checked(where)))), 0
            for names, records, packed in batches:
                sums = map(
                    zlib.crc32, packed.tolist(), map(zlib.crc32, records.tolist(), map(zlib.crc32, names.tolist()))
                )
                total += sum(number * (number + 1) for number in sums) + len(names)
            return total % (1 << 64)

    def write(self, removed: Collection[str], added: Mapping[str, Spectrum]) -> None:
        pass


class RowWriter(RowReader):
    def __init__(self, transaction: Transaction, codec: SpectralCodec) -> None:
        super().__init__(transaction.read)
        self._transaction = transaction
        self._codec = codec

    def pack(self, names: Ragged, spectra: list[Spectrum], records: Ragged | None = None) -> tuple[Batch, set[str]]:
        """Return the spectra as they are stored, and the names of their fields."""
        rows = list(map(to_metadata, spectra))
        packed = metadata.encode(rows)
        if any(histories := list(map(history_of, spectra))):
            self._transaction.required_features.add(features.HISTORY)
            packed = Ragged.of(list(map(metadata.with_history, packed.tolist(), histories)))
        if records is None:
            records = self._codec.records(encoding.pack_peaks(spectra))
        return Batch(names, records, packed), set(chain.from_iterable(rows))

    def write(self, removed: Collection[str], added: Mapping[str, Spectrum]) -> None:
        if removed:
            self._transaction.delete(ids.encode(list(removed)))
        if added:
            self._transaction.append(*self.pack(ids.encode(list(added)), list(added.values())))

    def append_packed(self, names: Sequence[str], peaks: list[bytes], packed: list[bytes], fields: list[str]) -> None:
        """Add rows under ids that are known to be free."""
        batch = Batch(ids.encode(names), self._codec.records(Ragged.of(peaks)), Ragged.of(packed))
        self._transaction.append(batch, fields)


class SpectrumTable(Table[SpectralCodec, SpectrumHit, Spectrum]):
    KINDS: ClassVar[Kinds] = {"spectra": SpectralCodec}
    OTHER_KIND = "holds vectors, not spectra; open it with dshdb.open"
    NUMBERS_IN_TEXT = True  # files give nearly all fields as text

    is_ei = False  # as of the settings that were read last

    def read_codec(self, reader: Reader) -> SpectralCodec:
        codec = super().read_codec(reader)
        self.is_ei = codec.is_ei
        return codec

    def prepare(self, reader: Reader, snapshot: Snapshot, asked: SearchRequest) -> PreparedSearch[SpectrumHit]:
        codec = self.read_codec(reader)
        return super().prepare(
            reader, snapshot, asked._replace(options=codec.adapt(asked.options)) if codec.is_ei else asked
        )

    def search(self, query: Sequence[Spectrum], options: SearchOptions) -> Hits[SpectrumHit]:
        return Results(self.search_many(query, options))[0] if self.is_ei else super().search(query, options)

    def describe_hits(
        self, reader: Reader, snapshot: Snapshot, queries: Sequence[Spectrum], found: HitTable[SpectrumHit]
    ) -> HitTable[SpectrumHit]:
        return ei.extend_hits(reader, snapshot, queries, found) if self.read_codec(reader).is_ei else found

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
        request = options.encoder
        return Queries(len(given), len(given), lambda codec, first, end: request.encode(codec, given[first:end]))

    def put(self, spectra: object, origin: str | None, mode: Mode, max_removed: float = 1.0) -> Summary:
        source = SourceFiles(spectra if mode is Mode.SYNC else None)
        with self.savepoint() as transaction:
            rows, notes = RowWriter(transaction, self.codec()), self.read_note(unchanged.NOTE) or {}
            if summary := source.recall(notes, origin or "", rows):
                return summary
            job = Import(rows, mode, origin)
            for chunk in chunks(iter_spectra(spectra)):
                with transaction.non_reentrant():
                    job.take(chunk)
            with transaction.non_reentrant():
                summary = job.finish(get_read_stats(spectra))
            summary.without_precursor *= not self.is_ei
            if mode is Mode.SYNC:
                apply.require_few_removals(summary, origin or "", len(job.earlier), max_removed)
                if note := source.describe(origin or "", rows, job.count, get_read_stats(spectra)):
                    transaction.note(unchanged.NOTE, notes | {origin: note})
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

    def describe_state(self) -> tuple[str, int, object]:
        """Return the folder's name, its number of rows, and what any commit changes."""
        reader, snapshot = self.read()
        with reader:
            current = self.store.current
            return self.path.name, len(snapshot), (current.identity, current.generation, snapshot.commit)

    def set_model(self, model: SpectralModel) -> None:
        parameters = models.parameters_of(model)
        with self.maintain("set_model") as (writer, old):
            codec = self.new_codec(codecs.new_settings(parameters, old.cleaning))
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

    def reclean(self) -> None:
        with self.maintain("reclean") as (writer, old):
            codec = self.new_codec(codecs.new_settings(old.parameters))
            maintenance.compact(writer, codec, rebuild=True, recode=codec.recoded)

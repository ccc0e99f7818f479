"""One folder of spectra."""

import contextlib
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from dshdb.base import metadata
from dshdb.base.arrays import Array, Ragged
from dshdb.base.errors import StateError, StorageError
from dshdb.base.metadata import MetadataPatch
from dshdb.core import filters, op, scan
from dshdb.core.backend import Ids
from dshdb.core.codec import CALIBRATION
from dshdb.core.corrections import Correction
from dshdb.core.filters import Checked, Where
from dshdb.core.results import HitTable
from dshdb.core.scan import Selection
from dshdb.core.search import PreparedSearch, SearchRequest
from dshdb.core.table import Kinds, Table
from dshdb.core.transaction import Transaction
from dshdb.spectra.engine import candidates, ei, encoding
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine.candidates import Candidates, IdentifyOptions
from dshdb.spectra.engine.cleaning import CLEANING
from dshdb.spectra.engine.codec import EiCodec, SpectralCodec
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.model import SpectralModel, parameters_of
from dshdb.spectra.engine.options import SpectralOptions, SpectralQueries
from dshdb.spectra.engine.tags import TIME
from dshdb.spectra.ingest import apply, overrides
from dshdb.spectra.ingest.apply import Import, OriginMemory, SourceFiles
from dshdb.spectra.ingest.plan import Mode
from dshdb.spectra.ingest.report import Summary
from dshdb.spectra.io.read import get_read_stats, iter_whole_spectra
from dshdb.spectra.metadata import aliases
from dshdb.spectra.metadata.normalize import UNITLESS_TIME, describe_unitless
from dshdb.spectra.spectrum import OWN_FIELDS, Spectrum, chunks, history_of, to_metadata
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.snapshot import Member, Snapshot

_CLEANED = "cleaning"  # the note that the rows of an earlier edition have been found to be as today's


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
            batches = scan.batches(reader, snapshot, Selection(id_bytes.encode(list(wanted)), ()))
            return {str(spectrum.id): spectrum for batch in batches for spectrum in codecs.decode_spectra(batch)}

    def ids(self, where: Where) -> list[str]:
        reader, snapshot = self._read()
        with reader:
            found = scan.ids(reader, snapshot, filters.parse(Checked(where)))
            return [str(id) for some in found for id in id_bytes.decode(some)]

    def find(self, wanted: Sequence[str]) -> set[str]:
        """Return those that exist."""
        reader, snapshot = self._read()
        with reader:
            return {
                wanted[at] for found in snapshot.locate(reader, id_bytes.encode(wanted)) for at in found.places.tolist()
            }

    def find_equal(self, spectra: Sequence[Spectrum], origin: str | None) -> list[bool]:
        """Tell for each spectrum whether the row with its id has the bytes that it would be stored as."""
        named = [at for at, one in enumerate(spectra) if one.id and not history_of(one)]
        equal = [False] * len(spectra)
        reader, snapshot = self._read()
        with reader:
            for number, places, rows in snapshot.locate(reader, id_bytes.encode([spectra[at].id for at in named])):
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


def _pack(
    codec: SpectralCodec, names: Ragged, spectra: list[Spectrum], records: Ragged | None
) -> tuple[Batch, set[str]]:
    """Return the spectra as they are stored, and the names of their fields."""
    rows = list(map(to_metadata, spectra))
    packed = metadata.encode(rows)
    if any(histories := list(map(history_of, spectra))):
        packed = Ragged.of(list(map(metadata.with_history, packed.tolist(), histories)))
    if records is None:
        records = codec.records(encoding.pack_peaks(spectra))
    return Batch(names, records, packed), set(chain.from_iterable(rows))


class RowWriter(RowReader):
    def __init__(self, transaction: Transaction, codec: SpectralCodec) -> None:
        super().__init__(transaction.read)
        self._transaction = transaction
        self._codec = codec

    def write(self, removed: Collection[str], added: Mapping[str, Spectrum]) -> None:
        if removed:
            self._transaction.delete(id_bytes.encode(list(removed)))
        if added:
            self._transaction.append(*_pack(self._codec, id_bytes.encode(list(added)), list(added.values()), None))

    def append(self, batch: Batch) -> None:
        """Add rows under ids that are known to be free. Their records are the original peaks."""
        self._transaction.append(batch._replace(records=self._codec.records(batch.records)))


class SpectrumTable(Table[SpectralCodec, SpectrumHit, Spectrum]):
    KINDS: ClassVar[Kinds] = {"spectra": codecs.build_codec}
    OTHER_KIND = "holds vectors, not spectra; open it with dshdb.open"
    OWN_FIELDS = OWN_FIELDS
    REVERTED_NOTES = (CALIBRATION, apply.ORIGINS_NOTE, "runs")
    NUMBERS_IN_TEXT = True  # files give nearly all fields as text

    def _is_known_clean(self, reader: Reader, snapshot: Snapshot) -> bool:
        codec = self.read_codec(reader)
        return (
            codec.cleaning == CLEANING or isinstance(codec, EiCodec) or snapshot.notes(reader).get(_CLEANED) == CLEANING
        )

    def _is_clean(self, reader: Reader, snapshot: Snapshot) -> bool:
        """Releases 2 and 3 cleaned differently under the same edition, so there the rows decide."""
        codec = self.read_codec(reader)

        def check(member: Member) -> bool:
            rows = member.rows
            return all(codec.is_cleaned(rows.batch(reader, *span).records) for span in member.spans())

        if self._is_known_clean(reader, snapshot):
            return True
        return codec.cleaning == 2 and all(
            one.rows.cache.get(reader, _CLEANED, partial(check, one)) for one in snapshot.members
        )

    def require_searchable(self, reader: Reader, snapshot: Snapshot) -> None:
        if not self._is_clean(reader, snapshot):
            raise StateError(
                f"{self.path} has peaks as an earlier release cleaned them, which would give wrong scores; run "
                "reclean (dshdb reclean), or open it once for writing"
            )

    def migrate(self) -> None:
        with contextlib.suppress(StorageError):  # the rows stay readable, and a search says what to do
            reader, snapshot = self.read()
            with reader:
                if self._is_known_clean(reader, snapshot):
                    return
                is_clean = self._is_clean(reader, snapshot)
            if is_clean:
                self.write_note(_CLEANED, CLEANING)
            else:
                self.reclean(only_if_old=True)

    def _require_time_units(self, reader: Reader, snapshot: Snapshot) -> None:
        unitless = filters.parse({UNITLESS_TIME: op.exists()})
        if snapshot.cache.get(reader, UNITLESS_TIME, lambda: scan.count(reader, snapshot, unitless)):
            raise describe_unitless("some of the library's spectra have")

    def prepare(self, reader: Reader, snapshot: Snapshot, asked: SearchRequest) -> PreparedSearch[SpectrumHit]:
        if TIME in asked.tags:
            self._require_time_units(reader, snapshot)
        return super().prepare(reader, snapshot, asked)

    def describe_hits(
        self, reader: Reader, snapshot: Snapshot, queries: Sequence[Spectrum], found: HitTable[SpectrumHit]
    ) -> HitTable[SpectrumHit]:
        return (
            ei.extend_hits(reader, snapshot, queries, found) if isinstance(self.read_codec(reader), EiCodec) else found
        )

    def decode_rows(self, codec: SpectralCodec, batch: Batch) -> Iterable[Spectrum]:
        return codecs.decode_spectra(batch)

    def decode_row(self, codec: SpectralCodec, id: Id, record: Array, packed: bytes) -> Spectrum:
        return codecs.decode_spectrum(id, record.tobytes(), packed)

    def check_patch(self, change: MetadataPatch) -> MetadataPatch:
        return overrides.check_change(change)

    def apply_patch(self, codec: SpectralCodec, batch: Batch, change: MetadataPatch) -> Batch:
        spectra = [overrides.apply(spectrum, change) for spectrum in codecs.decode_spectra(batch)]
        changed = dict.fromkeys(chain(*change))
        same_peaks = {"precursor_mz", "charge", "ionization"}.isdisjoint([*changed, *aliases.find_keys(changed)])
        revised, _ = _pack(codec, batch.ids, spectra, batch.records if same_peaks else None)
        return revised

    def list_corrections(self, where: Where | None) -> list[Correction]:
        found = []
        for batch in self.stream(self.select(None, where))[1]:
            for row in codecs.decode_spectra(batch.keep(np.array(metadata.list_corrected(batch.metadata)))):
                for field, source in history_of(row).items():
                    found.append(
                        Correction(str(row.id), field, source[0] if source else None, to_metadata(row).get(field))
                    )
        return found

    def take_queries(self, given: Sequence[Spectrum], options: SpectralOptions) -> SpectralQueries:
        return SpectralQueries(given, options.encoder)

    def put(self, spectra: object, origin: str | None, mode: Mode, max_removed: float = 1.0) -> Summary:
        source = SourceFiles(spectra if mode is Mode.SYNC else None)
        with self.savepoint(mode.name.lower()) as transaction:
            rows, notes = RowWriter(transaction, self.codec()), self.read_note(apply.NOTE) or {}
            if summary := source.recall(notes, origin or "", rows):
                return summary
            origins = self.read_note(apply.ORIGINS_NOTE) or {}
            remembered = OriginMemory(origins.get(origin) if mode is Mode.SYNC else None)
            job = Import(rows, mode, origin, remembered)
            for chunk in chunks(iter_whole_spectra(spectra)):
                with transaction.non_reentrant():
                    job.take(chunk)
            with transaction.non_reentrant():
                summary = job.finish(get_read_stats(spectra))
            summary.without_precursor *= self.codec().has_precursors
            if mode is Mode.SYNC:
                apply.require_few_removals(summary, origin or "", len(job.earlier), max_removed)
                if any(remembered.note.values()) or origin in origins:
                    self._write_origins(origins, {origin: remembered.note})
                if note := source.describe(origin or "", rows, job.count, get_read_stats(spectra)):
                    transaction.note(apply.NOTE, notes | {origin: note})
            return summary

    def _write_origins(self, stored: dict[str, Any], changed: dict[Any, Any]) -> None:
        if stored | changed != stored:
            self.write_note(apply.ORIGINS_NOTE, stored | changed)

    def delete(self, ids: Ids | None, where: Where | None = None) -> int:
        """Deleting the id of a row that a sync has removed ends the corrections that were kept for it."""
        if ids is None or not any(note.get("removed") for note in (self.read_note(apply.ORIGINS_NOTE) or {}).values()):
            return super().delete(ids, where)
        wanted = set(id_bytes.decode(id_bytes.encode(ids)))
        with self.savepoint():
            origins = self.read_note(apply.ORIGINS_NOTE)
            self._write_origins(origins, {name: apply.without(note, wanted) for name, note in origins.items()})
            return super().delete(wanted, where)

    def preview_sync(self, spectra: object, origin: str | None) -> Summary:
        job = Import(
            RowReader(self.read),
            Mode.SYNC,
            origin,
            OriginMemory((self.read_note(apply.ORIGINS_NOTE) or {}).get(origin)),
        )
        for chunk in chunks(iter_whole_spectra(spectra)):
            job.take(chunk)
        return job.finish(get_read_stats(spectra))

    def find_candidates(self, spectra: Sequence[Spectrum], options: IdentifyOptions) -> Candidates:
        asked = candidates.to_search(options)
        reader, snapshot = self.read()
        with reader:
            reader.environment.overflow.expect(len(spectra))
            search = self.prepare(reader, snapshot, asked.request)
            return candidates.find_candidates(reader, search, asked, self.read_codec(reader), spectra, options)

    def set_model(self, model: SpectralModel) -> None:
        codec = codecs.new_codec(parameters_of(model))
        self.rewrite("set_model", lambda _: codec)

    def reclean(self, *, only_if_old: bool = False) -> None:
        def change(old: SpectralCodec) -> SpectralCodec | None:
            is_done = only_if_old and old.cleaning == CLEANING  # another process may just have done it
            return None if is_done else codecs.new_codec(old.parameters)

        self.rewrite("reclean", change)

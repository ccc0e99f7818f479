"""A library's rows as spectra, for an import to read and write."""

from collections.abc import Callable, Collection, Mapping
from itertools import chain

from dshdb.base import metadata
from dshdb.base.arrays import Ragged
from dshdb.core import filters, scan
from dshdb.core.filters import Checked, Where
from dshdb.core.scan import Selection
from dshdb.core.transaction import Transaction
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.spectrum import Spectrum, history_of, to_metadata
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

"""A library's spectra within one transaction."""

from collections.abc import Collection, Iterator, Mapping
from itertools import chain

from dshdb.base.arrays import Ragged
from dshdb.core import browsing, filters
from dshdb.core.browsing import Choice
from dshdb.core.filters import Checked, Where
from dshdb.core.transaction import Transaction
from dshdb.spectra import codec as codecs
from dshdb.spectra import encoding
from dshdb.spectra.codec import SpectralCodec
from dshdb.spectra.curating import corrections
from dshdb.spectra.spectrum import Spectrum, described, history_of
from dshdb.storage import ids
from dshdb.storage.rows import Batch


class Shelf:
    def __init__(self, transaction: Transaction, codec: SpectralCodec) -> None:
        self.transaction = transaction
        self._codec = codec

    def __len__(self) -> int:
        return len(self.transaction.snapshot)

    def _spectra(self, choice: Choice) -> Iterator[Spectrum]:
        reader, snapshot = self.transaction.read()
        with reader:
            for batch in browsing.batches(reader, snapshot, choice):
                yield from codecs.spectra_of(batch)

    def get(self, wanted: Collection[str]) -> dict[str, Spectrum]:
        """Those that exist."""
        return {str(spectrum.id): spectrum for spectrum in self._spectra(Choice(ids.encode(list(wanted)), ()))}

    def ids(self, where: Where) -> list[str]:
        reader, snapshot = self.transaction.read()
        with reader:
            found = browsing.ids(reader, snapshot, filters.parse(Checked(where)))
            return [str(id) for some in found for id in ids.decode(some)]

    def batch(self, names: Ragged, spectra: list[Spectrum], records: Ragged | None = None) -> tuple[Batch, set[str]]:
        """With the names of its fields."""
        rows = list(map(described, spectra))
        self.transaction.needs_upgrade |= any(map(history_of, spectra))
        if records is None:
            records = self._codec.records(encoding.raw_of(spectra))
        return Batch(names, records, corrections.packed(spectra, rows)), set(chain.from_iterable(rows))

    def put(self, spectra: Mapping[str, Spectrum], *, some_exist: bool) -> None:
        if spectra:
            names = ids.encode(list(spectra))
            if some_exist:
                self.transaction.make_way(names, replace=True)
            self.transaction.append(*self.batch(names, list(spectra.values())))

    def remove(self, wanted: Collection[str]) -> int:
        return self.transaction.delete(ids.encode(list(wanted))) if wanted else 0

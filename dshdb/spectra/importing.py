"""Adding spectra to a library: ids that never double a spectrum, and never overwrite one by accident."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from dshdb.base.errors import InputError
from dshdb.core.transaction import Transaction
from dshdb.spectra import codec as codecs
from dshdb.spectra import encoding, fields
from dshdb.spectra.codec import SpectralCodec
from dshdb.spectra.spectrum import Spectrum, as_spectrum, described, fingerprint
from dshdb.storage import ids, metadata
from dshdb.storage.rows import Batch

_CHUNK_SPECTRA = 4096
_CHUNK_PEAKS = 1 << 20
_SUFFIX = 17  # "#" and a fingerprint

DUPLICATE = "already there"


@dataclass
class Summary:
    """What an import did. `renamed`, `without_peaks` and `without_precursor` count spectra that were kept."""

    added: int = 0
    replaced: int = 0
    renamed: int = 0
    without_peaks: int = 0
    without_precursor: int = 0
    reasons: Counter[str] = field(default_factory=Counter)  # for skipping

    @property
    def skipped(self) -> int:
        return self.reasons.total()

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __str__(self) -> str:
        why = ", ".join(f"{count:,} {reason}" for reason, count in self.reasons.items())
        counts = f"added {self.added:,}, replaced {self.replaced:,}, skipped {self.skipped:,}"
        lines = [f"{counts} ({why})" if why else counts]
        notes = {
            "had a title that another spectrum has, and got a hash appended": self.renamed,
            "have no peaks, so no search finds them": self.without_peaks,
            "have no precursor m/z, so identity search does not find them": self.without_precursor,
        }
        return "\n".join(lines + [f"{count:,} {note}" for note, count in notes.items() if count])


def spectra_in(given: object) -> Iterator[Spectrum]:
    """One spectrum or many, ours or matchms's."""
    if isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "peaks"):
        return map(as_spectrum, given)
    return map(as_spectrum, [given])


def query_ids(spectra: Iterable[Spectrum]) -> list[str]:
    return [spectrum.id or str(number) for number, spectrum in enumerate(spectra)]


def chunks(spectra: Iterable[Spectrum]) -> Iterator[list[Spectrum]]:
    chunk = []
    peaks = 0
    for spectrum in spectra:
        chunk.append(spectrum)
        peaks += len(spectrum.mz)
        if len(chunk) == _CHUNK_SPECTRA or peaks >= _CHUNK_PEAKS:
            yield chunk
            chunk = []
            peaks = 0
    if chunk:
        yield chunk


def plain_id(spectrum: Spectrum) -> str:
    """The id without the hash that a reader or a library appended."""
    id = spectrum.id or fingerprint(spectrum)
    return (
        id[:-_SUFFIX]
        if id[-_SUFFIX:][:1] == "#" and id[1 - _SUFFIX :] == fingerprint(spectrum) and id[:-_SUFFIX]
        else id
    )


def _is_title(spectrum: Spectrum, id: str) -> bool:
    if id == fields.first_of(spectrum.metadata, fields.ACCESSIONS):
        return False
    return id != spectrum.id or id == fields.first_of(spectrum.metadata, fields.TITLES)


class Import:
    def __init__(self, transaction: Transaction, codec: SpectralCodec, *, replace: bool) -> None:
        self._transaction = transaction
        self._codec = codec
        self._replace = replace
        self._claimed: set[str] = set()  # ids that this import has used, which it must not replace
        self.summary = Summary()

    def _stored(self, wanted: Sequence[str]) -> dict[str, Spectrum]:
        reader, snapshot = self._transaction.read()
        with reader:
            return {
                wanted[place]: codecs.spectra_of(snapshot.members[number].rows.batch(reader, row, row + 1))[0]
                for number, places, rows in snapshot.locate(reader, ids.encode(wanted))
                for place, row in zip(places.tolist(), rows.tolist(), strict=True)
            }

    def _settle(
        self, spectrum: Spectrum, id: str, other: str | None, holder_of: Callable[[str], Spectrum | None]
    ) -> str | None:
        """The id under which to write the spectrum, or None to skip it. `other` is its title with its hash."""
        holder = holder_of(id)
        claimed = id in self._claimed
        replacing = self._replace and not claimed and spectrum.id == id
        if self._replace:
            self._claimed.add(id)
        if other and holder_of(other) is not None:
            return None
        if holder is None:
            self.summary.added += 1
            return spectrum.id or id
        if holder == spectrum if replacing else fingerprint(spectrum) == fingerprint(holder):
            return None
        if replacing:
            self.summary.replaced += 1
            return id
        if other:
            self.summary.added += 1
            self.summary.renamed += 1
            return other
        if claimed:
            raise InputError(f"two different spectra of this import have the id {id!r}")
        raise InputError(f"a different spectrum has the id {id!r} already; upsert (--replace) replaces it")

    def add(self, spectra: list[Spectrum]) -> None:
        names = [plain_id(spectrum) for spectrum in spectra]
        others = [f"{id}#{fingerprint(s)}" if _is_title(s, id) else None for id, s in zip(names, spectra, strict=True)]
        stored = self._stored(list({*names, *filter(None, others)}))
        chosen = dict[str, Spectrum]()
        for spectrum, name, other in zip(spectra, names, others, strict=True):
            if (id := self._settle(spectrum, name, other, lambda id: chosen.get(id) or stored.get(id))) is None:
                self.summary.reasons[DUPLICATE] += 1
            else:
                chosen[id] = spectrum
                self.summary.without_peaks += not len(spectrum.mz)
                self.summary.without_precursor += spectrum.precursor_mz is None
        if chosen:
            new_ids = ids.encode(list(chosen))
            rows = [described(spectrum) for spectrum in chosen.values()]
            if self.summary.replaced:
                self._transaction.make_way(new_ids, replace=True)
            records = self._codec.records(encoding.raw_of(list(chosen.values())))
            self._transaction.append(Batch(new_ids, records, metadata.encode(rows)), set(chain.from_iterable(rows)))

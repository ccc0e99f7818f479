"""What a library and its sharded form have in common."""

from typing import Protocol, Unpack

from dshdb.core.handle import Handle, SearchOptions
from dshdb.core.results import Results
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.importing import Summary
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.spectrum import Spectrum


class SpectralOptions(SearchOptions, total=False):
    mode: str
    precursor_tolerance: str
    rank_by: str
    any_ion_mode: bool


class SpectralHandle(Handle, Protocol):
    @property
    def model(self) -> SpectralModel: ...

    def add(self, spectra: object) -> Summary: ...

    def upsert(self, spectra: object) -> Summary: ...

    def get(self, id: str) -> Spectrum: ...

    def search_many(
        self, spectra: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Results[SpectrumHit]: ...

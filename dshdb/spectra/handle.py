"""What a library and its sharded form have in common."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, Unpack

from dshdb.core.filters import Where
from dshdb.core.handle import Handle
from dshdb.core.join import Pairs
from dshdb.core.results import Results
from dshdb.spectra.engine.requests import SpectralOptions
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.identify.calibrate import Calibration
from dshdb.spectra.identify.result import Identifications
from dshdb.spectra.ingest.report import Summary
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.pairwise.clusters import Clusters
from dshdb.spectra.pairwise.network import Network
from dshdb.spectra.spectrum import Spectrum
from dshdb.storage.ids import Id


class SpectralHandle(Handle, Protocol):
    @property
    def model(self) -> SpectralModel: ...

    def add(self, spectra: object, *, origin: str | None = None) -> Summary: ...

    def upsert(self, spectra: object, *, origin: str | None = None) -> Summary: ...

    def sync(self, spectra: object, origin: str, *, dry_run: bool = False, max_removed: float = 1.0) -> Summary: ...

    def rows(self, ids: Id | Iterable[Id] | None = None, where: Where | None = None) -> Iterator[Spectrum]: ...

    def identify(
        self,
        spectra: object,
        *,
        precursor_tolerance: str = ...,
        rt_tolerance: float | None = None,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Identifications: ...

    def calibrate(
        self, group_by: str = ..., across: str | None = None, *, precursor_tolerance: str = ...
    ) -> Calibration: ...

    @property
    def pairs(self) -> Callable[..., Pairs]: ...

    def cluster(
        self,
        min_score: float | None = None,
        *,
        precursor_tolerance: str = ...,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Clusters: ...

    @property
    def network(self) -> Callable[..., Network]: ...

    def set_model(self, model: SpectralModel) -> None: ...

    def reclean(self) -> None: ...

    def get(self, id: str) -> Spectrum: ...

    def search_many(
        self, spectra: object, k: int | None = None, *, threads: int | None = None, **options: Unpack[SpectralOptions]
    ) -> Results[SpectrumHit]: ...

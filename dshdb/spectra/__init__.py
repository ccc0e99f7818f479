"""Mass spectral libraries: a layer over the sparse engine."""

from dshdb.spectra.annotate.study import Study
from dshdb.spectra.archive.occurrences import Occurrences
from dshdb.spectra.audit.findings import Finding, Findings
from dshdb.spectra.engine.fit import fit
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.model import SpectralModel
from dshdb.spectra.identify.calibrate import Calibration
from dshdb.spectra.identify.result import CompoundHit, Identification, Identifications
from dshdb.spectra.ingest.report import Summary, TooManyRemovals
from dshdb.spectra.io.read import Reading, read
from dshdb.spectra.io.write import write
from dshdb.spectra.library import Library
from dshdb.spectra.pairwise.network import Network
from dshdb.spectra.pairwise.slices import Clusters
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.standards.adding import StandardsSummary
from dshdb.spectra.temporary import cluster, network

__all__ = [
    "Calibration",
    "Clusters",
    "CompoundHit",
    "Finding",
    "Findings",
    "Identification",
    "Identifications",
    "Library",
    "Network",
    "Occurrences",
    "Reading",
    "SpectralModel",
    "Spectrum",
    "SpectrumHit",
    "StandardsSummary",
    "Study",
    "Summary",
    "TooManyRemovals",
    "cluster",
    "fit",
    "network",
    "read",
    "write",
]

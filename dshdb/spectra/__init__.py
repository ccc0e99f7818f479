"""Mass spectral libraries: a layer over the sparse engine."""

import sys

from dshdb.spectra.curating import summary as importing
from dshdb.spectra.curating.summary import Summary
from dshdb.spectra.curating.syncing import TooManyRemovals
from dshdb.spectra.fitting import fit
from dshdb.spectra.formats.reading import Reading, read
from dshdb.spectra.formats.writing import write
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.identifying.calibration import Calibration
from dshdb.spectra.identifying.identifications import CompoundHit, Identification, Identifications
from dshdb.spectra.joining.clusters import Clusters
from dshdb.spectra.joining.network import Network
from dshdb.spectra.library import Library
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.spectrum import Spectrum

__all__ = [
    "Calibration",
    "Clusters",
    "CompoundHit",
    "Identification",
    "Identifications",
    "Library",
    "Network",
    "Reading",
    "SpectralModel",
    "Spectrum",
    "SpectrumHit",
    "Summary",
    "TooManyRemovals",
    "fit",
    "read",
    "write",
]

sys.modules[f"{__name__}.importing"] = importing  # where release 1 had Summary, for old programs and pickles

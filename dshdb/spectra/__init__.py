"""Mass spectral libraries: a layer over the sparse engine."""

import sys

from dshdb.spectra.curating import summary as importing
from dshdb.spectra.curating.summary import Summary
from dshdb.spectra.fitting import fit
from dshdb.spectra.formats.reading import Reading, read
from dshdb.spectra.formats.writing import write
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.identifying.calibration import Calibration
from dshdb.spectra.identifying.identifications import CompoundHit, Identification, Identifications
from dshdb.spectra.library import Library
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.spectrum import Spectrum

__all__ = [
    "Calibration",
    "CompoundHit",
    "Identification",
    "Identifications",
    "Library",
    "Reading",
    "SpectralModel",
    "Spectrum",
    "SpectrumHit",
    "Summary",
    "fit",
    "read",
    "write",
]

sys.modules[f"{__name__}.importing"] = importing  # where release 1 had Summary, for old programs and pickles

"""Mass spectral libraries: a layer over the sparse engine."""

from dshdb.spectra.fitting import fit
from dshdb.spectra.formats.reading import Reading, read
from dshdb.spectra.formats.writing import write
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.importing import Summary
from dshdb.spectra.library import Library
from dshdb.spectra.model import SpectralModel
from dshdb.spectra.spectrum import Spectrum

__all__ = ["Library", "Reading", "SpectralModel", "Spectrum", "SpectrumHit", "Summary", "fit", "read", "write"]

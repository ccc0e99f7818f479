"""The parameters of the cleaning kernel."""

from dshdb.index.sparse.layout import FRAGMENTS
from dshdb.jit.structs import F64, I64, U8, Struct, absent

# The edition of cleaning. The first dropped peaks above a precursor of unknown charge. The second may not have
# centroided profiles, and may have dropped the molecular ion of an EI spectrum.
CLEANING = 3
NOT_ISOLATED = 0.5  # in place of a charge: the precursor is the molecular ion of an EI spectrum, and its peak stays
PRECURSOR_GAP = 1.6  # Da around the precursor, in which no peak is a fragment
CLOSEST = 0.05  # Da; nearer peaks are merged
NOISE = 0.01  # of the base peak; weaker peaks are dropped
MOST_PEAKS = 2000  # a cleaned spectrum keeps no more

# For GC-EI
NOMINAL_OFFSET = 0.35  # an m/z rounds up from 0.65, since mass defects are mostly positive
HIGHEST_SCAN_START = 86  # scans of silylated compounds start as late as this, so lower peaks may be missing
EI_NOISE = 0.005  # of the base peak from there on, which counts as at least the next share of the true base peak
LEAST_HIGH_BASE = 0.02


class QueryParams(Struct):
    """The parameters that only queries need: the search mode, and what weighs their peaks."""

    channels: int = FRAGMENTS
    by_precursor: bool = False  # only rows with a precursor in the window are searched
    window_daltons: float = 0.0
    window_ppm: float = 0.0
    fragments: I64 = absent()  # quantiles of the positions of unrelated peaks
    losses: I64 = absent()  # quantiles of their neutral losses
    even_rate: float = 0.0
    trust: F64 = absent()  # [symbol]: the factor on a peak's rarity
    usual_rarity: float = 0.0


class PreprocessParams(Struct):
    daltons: float
    ppm: float
    binned: bool
    steps: float  # intensity grades per unit of ln(share); 0 grades by rank
    symbol_of: U8  # [grade]
    asking: QueryParams
    intensity_power: float = 0.0  # this and the next two weigh the peaks of EI spectra; 0 for any others
    mass_power: float = 0.0
    low_mass: float = 0.0

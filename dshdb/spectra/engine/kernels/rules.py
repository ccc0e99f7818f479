"""What the cleaning kernel is told."""

from dshdb.index.sparse.layout import FRAGMENTS
from dshdb.jit.structs import F64, I64, U8, Struct, absent

# The editions of cleaning. The second keeps peaks above a precursor of unknown charge, and those a dalton apart.
FIRST_CLEANING = 1
CLEANING = 2
NOT_ISOLATED = 0.5  # in place of a charge: the precursor is the molecular ion of an EI spectrum, and its peak stays
MOST_PEAKS = 2000  # that a cleaned spectrum keeps


class QueryParams(Struct):
    """What a query has besides a stored spectrum: its mode, and the weights of its entries."""

    channels: int = FRAGMENTS
    by_precursor: bool = False  # only rows with a precursor in the window are searched
    window_daltons: float = 0.0
    window_ppm: float = 0.0
    fragments: I64 = absent()  # quantiles of the positions of unrelated peaks
    losses: I64 = absent()  # and of their distances below the precursor
    even_rate: float = 0.0
    trust: F64 = absent()  # [symbol]
    usual_rarity: float = 0.0


class PreprocessParams(Struct):
    daltons: float
    ppm: float
    binned: bool
    cleaning: int
    steps: float  # grades to a natural logarithm of the share; 0 grades by rank
    symbol_of: U8  # [grade]
    asking: QueryParams

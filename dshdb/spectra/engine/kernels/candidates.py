"""What the kernels report of a compound that a query may be. Scores and similarities are in fixed point."""

from dshdb.jit.structs import Struct


class Shape(Struct):
    """Of a cleaned spectrum."""

    peaks: int
    entropy: float
    centre: float  # its mean m/z over the precursor's, which falls as the collision energy rises


class Best(Struct):
    """The compound's spectrum with the highest score."""

    reference: int
    score: int
    entropy: int
    product: int
    matched: int
    precursor: int  # the query's precursor less its own
    explained: float  # the share of the query that it matches
    covered: float  # the share of itself that does so
    error: float  # of the matches' m/z, in tolerances, summed by share
    shared_centre: float  # their m/z over the precursor's, likewise
    shape: Shape


class Candidate(Struct):
    """All but `best` can be put together from the parts that shards give."""

    query: int
    group: float  # NaN for a spectrum that is a compound of its own
    spectra: int
    entropy_sum: int
    top_entropy: int
    top_product: int
    top_matched: int
    met: int  # a bit for each of the query's peaks, modulo 64, that any spectrum matches
    best: Best

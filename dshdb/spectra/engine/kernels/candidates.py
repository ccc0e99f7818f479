"""What the kernels report of a query's candidate compounds. Scores and similarities are in fixed point."""

from dshdb.jit.structs import Struct


class Shape(Struct):
    """Statistics of a cleaned spectrum."""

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
    explained: float  # the share of the query's intensity that is matched
    covered: float  # the share of its own intensity that is matched
    error: float  # the matches' m/z errors, in tolerances, weighted by intensity and summed
    shared_centre: float  # the matches' m/z over the precursor's, weighted and summed likewise
    shape: Shape


class Candidate(Struct):
    """A candidate compound of a query. All fields but `best` can be combined from the partial results of shards."""

    query: int
    group: float  # NaN for a spectrum that is a compound of its own
    spectra: int
    entropy_sum: int
    top_entropy: int
    top_product: int
    top_matched: int
    met: int  # a bit for each of the query's peaks, modulo 64, that any spectrum matches
    best: Best

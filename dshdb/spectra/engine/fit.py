"""Learning a spectral model from replicates."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array, ignoring_underflow
from dshdb.base.errors import InputError
from dshdb.index.engine import REFERENCE, SCORE, Options, SegmentData, to_threshold
from dshdb.index.sparse.layout import BY_ENTROPY, Vectors
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine import codec, ei, encoding, model, peak_match
from dshdb.spectra.engine.cleaning import EI_NOISE, HIGHEST_SCAN_START, LEAST_HIGH_BASE
from dshdb.spectra.engine.encoding import Encoding, PeakWeights
from dshdb.spectra.engine.model import Parameters, SpectralModel
from dshdb.spectra.metadata import compound, implied
from dshdb.spectra.spectrum import Spectrum, as_spectrum, to_metadata
from dshdb.theory.weights import SCALE

_MOST_SPECTRA, _MOST_QUERIES, _HEAVIEST = 4000, 500, 1000
_CHOICES = (np.arange(40, 81, 5) / 100, np.arange(0, 21, 2) / 10, np.arange(2, 11) / 10)
PUBLISHED = PeakWeights(ei.INTENSITY_POWER, ei.MASS_POWER, 1.0)
# A normal prior around the published weights, with these standard deviations. It matters only with few queries.
_SPREADS = np.array([0.1, 0.5, 1.0])
_SHARPNESS = (4, 6, 9)  # powers of 1 / (1 - cosine) that stand for a candidate's odds


def _lay_out(spectra: Sequence[Spectrum]) -> Array:
    table = np.zeros((len(spectra), _HEAVIEST), np.float32)
    for line, one in zip(table, spectra, strict=True):
        sums = ei.sum_by_nominal_mass(one.mz, one.intensity)[:_HEAVIEST]
        line[: len(sums)] = sums
    return table


def _weigh(table: Array, weights: PeakWeights) -> Array:
    """As the cleaning kernel does."""
    mz = np.arange(_HEAVIEST, dtype=np.float32)
    base = np.maximum(table[:, HIGHEST_SCAN_START:].max(1), LEAST_HIGH_BASE * table.max(1))[:, None]
    factors = mz**weights.mass_power * np.where(mz < HIGHEST_SCAN_START, weights.low_mass, 1).astype(np.float32)
    weighted = (table * (table >= EI_NOISE * base)) ** np.float32(weights.intensity_power) * factors
    return np.asarray(weighted / np.maximum(np.sqrt(np.square(weighted).sum(axis=1, keepdims=True)), 1e-9))


@forks.guarded
@ignoring_underflow
def fit_weights(spectra: Sequence[Spectrum], groups: Array, sources: Array, queries: Array) -> PeakWeights:
    """`queries` have a replicate from another source. Half of all spectra lose their low masses, as a scan that starts
    later would."""
    random = np.random.default_rng(0)
    queries = random.permutation(queries)[:_MOST_QUERIES]
    urgency = random.random(len(groups)) + np.isin(groups, groups[queries])
    urgency[queries] = 2
    kept = np.argsort(-urgency)[:_MOST_SPECTRA]
    table, groups, sources = _lay_out([spectra[at] for at in kept]), groups[kept], sources[kept]
    starts = random.choice([0, 0, 60, HIGHEST_SCAN_START - 1], len(table))
    table *= (np.arange(_HEAVIEST) >= starts[:, None]) | ~table[:, HIGHEST_SCAN_START:].any(1, keepdims=True)
    asking = slice(len(queries))
    is_rival, is_right = sources[asking, None] != sources, groups[asking, None] == groups

    @functools.cache
    def measure_loss(weights: PeakWeights) -> float:
        vectors = _weigh(table, weights)
        closeness = is_rival / (1.02 - (vectors[asking] @ vectors.T).astype(np.float64))
        shares = [(odds * is_right).sum(1) / odds.sum(1) for odds in (closeness**power for power in _SHARPNESS)]
        penalty = np.square((np.array(weights) - PUBLISHED) / _SPREADS).sum() / 2 / len(queries)
        return float(min(-np.log(0.02 + share).mean() for share in shares) + penalty)

    best = PUBLISHED
    for _ in range(2):
        for name, choices in zip(PeakWeights._fields, _CHOICES, strict=True):
            best = min([best, *(best._replace(**{name: choice}) for choice in choices.tolist())], key=measure_loss)
    return best


_FEWEST_PAIRS = 10
_NEIGHBOURS = 300  # of a spectrum within its group, on each side: keeps a huge group from costing its square
_QUANTILES = 16384
_PEAKS_TO_A_QUANTILE = 8
_SIMILAR = 0.6, 0.999  # entropy similarities of unlabelled partners: alike, but no copies
# How much a peak counts, by its share of the intensity. Chosen by leaving out MassBank's laboratories in turn, where
# it ranked as well as tables that were trained to rank.
_FULL_SHARE, _TRUST_POWER = 0.5, 0.75
_FLOOR = 0.0  # a hit below it is likelier to be unrelated than a replicate


def fit(
    spectra: Iterable[object],
    group_by: str | None = "inchikey",
    *,
    across: str | None = None,
    tolerance: str = tolerances.DEFAULT,
    encoding: str = "share",
    bins: bool = False,
    ionization: str | None = None,
) -> SpectralModel:
    """Learn from spectra that share a value of the field `group_by`, pairing each with its most similar replicate.

    With `across`, partners must differ in that field, such as the laboratory. With `group_by=None` no labels are
    needed: the pairs are the best matches of an exact search. `encoding` is "share", or the paper's "log4",
    "log2" or "rank"; `bins` matches in fixed bins, twice the tolerance wide, as the paper does.
    `ionization="EI"` learns the weights of peaks for an EI library. It needs labels, and has no use for those three.
    """
    scheme = Encoding(tolerances.of_fragments(tolerance), encoding, bool(bins)).checked()
    training = [as_spectrum(spectrum) for spectrum in spectra]
    if is_ei := implied.check_ionization(ionization):
        if group_by is None:
            raise InputError("an EI model is learned from labels, so group_by must name a field")
        scheme = model.for_ei(PUBLISHED, 0).encoding
    vectors = encode_spectra(scheme, training)
    sources = label_spectra(training, across.lower()) if across else np.arange(len(training))
    if group_by is None:
        groups = np.arange(len(training))
        pairs = _pairs_by_search(scheme, training, across)
    else:
        groups = label_spectra(training, group_by.lower(), with_mode=not is_ei)
        pairs = pairs_by_label(vectors, groups, sources)
    if len(pairs) < _FEWEST_PAIRS:
        how = f"share their {group_by}" if group_by else "are alike"
        raise InputError(
            f"only {len(pairs)} of {len(training):,} spectra have a partner with which they {how}; "
            f"fitting needs {_FEWEST_PAIRS} at least, and hundreds to fit well"
        )
    if is_ei:
        return SpectralModel(model.for_ei(fit_weights(training, groups, sources, pairs[:, 1]), len(pairs)))
    return _estimate(scheme, vectors, pairs, groups)


def encode_spectra(scheme: Encoding, spectra: Sequence[Spectrum]) -> Vectors:
    return encoding.encode(scheme.rules(), encoding.pack_peaks(spectra))


def label_spectra(spectra: Sequence[Spectrum], field: str, *, with_mode: bool = False) -> Array:
    """Return a number for each value of a field, or -1 where it is missing."""
    rows = list(map(to_metadata, spectra))
    if field == compound.DEFAULT_FIELD:
        labels = compound.label_compounds(rows)
    else:
        labels = np.array([compound.label(row.get(field)) for row in rows])
    if rows and np.isnan(labels).all() and not any(field in row for row in rows):
        known = sorted({name for spectrum in spectra for name in spectrum.metadata})
        raise InputError(f"no spectrum has the field {field!r}; they have {', '.join(known) or 'none'}")
    numbers = dict[object, int]()
    keys = ((label, with_mode and one.ion_mode) for label, one in zip(labels.tolist(), spectra, strict=True))
    return np.where(np.isnan(labels), -1, [numbers.setdefault(key, len(numbers)) for key in keys]).astype(np.int64)


def pairs_by_label(vectors: Vectors, groups: Array, sources: Array) -> Array:
    order = np.random.default_rng(0).permutation(np.flatnonzero(groups >= 0))
    order = order[np.argsort(groups[order], kind="stable")]
    best, _ = peak_match.most_similar(vectors.take(order), groups[order], sources[order], _NEIGHBOURS)
    return np.stack([order[best[best >= 0]], order[best >= 0]], 1)


def _pairs_by_search(scheme: Encoding, spectra: Sequence[Spectrum], across: str | None) -> Array:
    """Pair each spectrum with its best match by entropy similarity among those of the same precursor."""
    if not spectra:
        return np.empty((0, 2), np.int64)
    searching = codec.new_codec(model.default(scheme.tolerance))
    engine = searching.engine
    records = searching.records(encoding.pack_peaks(spectra))
    k = 16
    segment = engine.load(SegmentData.in_memory(records, *engine.build(records)))
    searcher = engine.searcher([[engine.select(segment, None, BY_ENTROPY)]], Options(measure=BY_ENTROPY))
    queries = searching.queries(spectra, np.zeros(len(spectra), np.int64), "identity", scheme.tolerance)
    found = searcher.run(queries, k, to_threshold(_SIMILAR[0]))
    sources = label_spectra(spectra, across.lower()) if across else np.arange(len(spectra))
    stored, asking = found.columns[REFERENCE], found.queries
    is_partner = (found.columns[SCORE] < _SIMILAR[1] * SCALE) & (sources[stored] != sources[asking])
    _, best = np.unique(asking[is_partner], return_index=True)
    return np.stack([stored[is_partner][best], asking[is_partner][best]], axis=1)


def _quantiles(positions: Array, weights: Array, count: int) -> Array:
    if not len(positions):
        return np.zeros(count, np.int64)
    order = np.argsort(positions)
    shares = np.cumsum(weights[order])
    return np.asarray(np.interp(np.linspace(0, shares[-1], count), shares, positions[order]).round(), np.int64)


def _precursor_weight(heads: Array, pairs: Array) -> float:
    """The log odds ratio of sharing a precursor, between replicates and any two spectra."""
    stored, query = heads[pairs[:, 0]], heads[pairs[:, 1]]
    known = (stored["precursor"] > 0) & (query["precursor"] > 0)
    if not known.any():
        return 0.0
    true = ((np.abs(stored["precursor"] - query["precursor"]) <= query["near"])[known].sum() + 1) / (known.sum() + 2)
    precursors = np.sort(heads["precursor"][heads["precursor"] > 0])
    centre, reach = query["precursor"][known], query["near"][known]
    random = (np.searchsorted(precursors, centre + reach, "right") - np.searchsorted(precursors, centre - reach)).mean()
    random /= len(precursors) + 1
    return max(float(np.log(true / (1 - true) * (1 - random) / random)), 0.0)


def _symbol_pairs(vectors: Vectors, pairs: Array, alphabet: int) -> Array:
    """[stored symbol, query symbol]: how often they meet. A peak without a partner meets the symbol 0."""
    symbols = vectors.entries["symbol"]
    matches = peak_match.matches(vectors.take(pairs[:, 1]), vectors.take(pairs[:, 0]))
    counts = np.zeros((alphabet, alphabet))
    np.add.at(counts, (symbols[matches.stored], symbols[matches.query]), 1)

    def peaks_of(spectra: Array) -> Array:
        uses = np.repeat(np.bincount(spectra, minlength=len(vectors.heads)), vectors.heads["count"])
        return np.bincount(symbols, uses, alphabet)

    lost, stray = peaks_of(pairs[:, 0]) - counts.sum(1), peaks_of(pairs[:, 1]) - counts.sum(0)
    counts[:, 0] = lost
    counts[0] = stray
    return counts


def _estimate(scheme: Encoding, vectors: Vectors, pairs: Array, groups: Array) -> SpectralModel:
    heads, entries = vectors
    counts = _symbol_pairs(vectors, pairs, scheme.alphabet)
    counts = (counts + counts.T) / 2  # either spectrum could have been the query
    # Smoothing spreads a few peaks in proportion to the margins, so that a rare pair of symbols weighs as little.
    margin = (counts.sum(0) + 1) / (counts.sum() + len(counts))
    counts += 2 * len(counts) * np.outer(margin, margin) + 0.01
    # A compound that was measured often must not make its own peaks look common.
    _, inverse, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    weights = np.repeat(np.where(groups < 0, 1, 1 / sizes[inverse]), heads["count"])
    precursors = np.repeat(heads["precursor"], heads["count"])
    size = min(_QUANTILES, len(entries) // _PEAKS_TO_A_QUANTILE + 2)
    fragments = _quantiles(entries["position"], weights, size)
    losses = _quantiles((precursors - entries["position"])[precursors > 0], weights[precursors > 0], size)
    shares = (np.bincount(entries["symbol"], entries["share"], len(counts)) + 0.01) / (
        np.bincount(entries["symbol"], None, len(counts)) + 1
    )
    trust = np.minimum(shares / _FULL_SHARE, 1) ** _TRUST_POWER
    weight = round(_precursor_weight(heads, pairs), 3)
    return SpectralModel(
        Parameters(scheme, float(len(pairs)), counts.round(3), trust.round(6), fragments, losses, weight, _FLOOR)
    )

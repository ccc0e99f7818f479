"""Learning a spectral model from replicates."""

from collections.abc import Iterable, Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.index.engine import REFERENCE, SCORE, Options, SegmentData, to_threshold
from dshdb.index.sparse.layout import BY_ENTROPY, Vectors
from dshdb.spectra import model as models
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.engine import codec, ei_fit, encoding, peak_match
from dshdb.spectra.engine.encoding import Encoding
from dshdb.spectra.metadata import compound, levels
from dshdb.spectra.model import Parameters, SpectralModel
from dshdb.spectra.spectrum import Spectrum, as_spectrum, to_metadata
from dshdb.theory.weights import SCALE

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
    if is_ei := levels.check_ionization(ionization):
        if group_by is None:
            raise InputError("an EI model is learned from labels, so group_by must name a field")
        scheme = models.for_ei(ei_fit.PUBLISHED, 0).encoding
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
        return SpectralModel(models.for_ei(ei_fit.fit_weights(training, groups, sources, pairs[:, 1]), len(pairs)))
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
    searching = codec.new_codec(models.default(scheme.tolerance))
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

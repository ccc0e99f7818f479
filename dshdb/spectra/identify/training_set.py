"""Queries whose answer is known, made of a library's own spectra."""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.spectra.engine.candidates import Candidates, CandidateSource, IdentifyOptions
from dshdb.spectra.identify.features import FeatureTable, compute_features
from dshdb.spectra.metadata import compound
from dshdb.spectra.spectrum import Spectrum, assembled, fields_of, to_metadata
from dshdb.theory.weights import SCALE

_LOWEST_MZ = 50.0
_ISOLATED = 1.6  # Da around the precursor, as in cleaning
_NUCLEON = 1.0005  # Da; the masses of organic ions crowd at its multiples
# The ranges below span the runs of Orbitrap and time-of-flight instruments. Each is drawn from evenly in logarithm.
_DETECTION_LIMITS = 0.005, 0.3  # of the base peak
_NOISE_PEAKS = 1, 200
_MASS_ERRORS = 0.5e-6, 20e-6
_CO_ISOLATED = 0.05, 2.0  # another ion's base peak over this one's
_CHIMERAS = 0.3  # the share of scans that have one


def _draw(random: np.random.Generator, bounds: tuple[float, float]) -> float:
    return float(bounds[0] * (bounds[1] / bounds[0]) ** random.random())


def simulate_scan(spectrum: Spectrum, other: Spectrum, random: np.random.Generator) -> Spectrum:
    """Return the spectrum with a detection limit, noise, errors in mass, and perhaps the fragments of `other`."""
    precursor = spectrum.precursor_mz or 0.0
    parts = [(spectrum, 1.0)]
    if random.random() < _CHIMERAS:
        parts.append((other, _draw(random, _CO_ISOLATED)))
    fragments = [one.mz < min(precursor, one.precursor_mz or 0) - _ISOLATED for one, _ in parts]
    fragments[0] = np.abs(spectrum.mz - precursor) > _ISOLATED
    mz = np.concatenate([one.mz[kept] for (one, _), kept in zip(parts, fragments, strict=True)])
    heights = [one.intensity[kept] for (one, _), kept in zip(parts, fragments, strict=True)]
    intensity = np.concatenate(
        [some * (scale / (some.max(initial=0) or 1)) for some, (_, scale) in zip(heights, parts, strict=True)]
    )
    limit = _draw(random, _DETECTION_LIMITS)
    intensity *= random.lognormal(0, 0.2, len(mz))
    seen = intensity >= limit
    error = _draw(random, _MASS_ERRORS)
    drift = 1 + random.normal(0, error)
    noise = random.uniform(min(_LOWEST_MZ, precursor), precursor, int(_draw(random, _NOISE_PEAKS)) - 1)
    mz = np.append(mz[seen] * (drift + random.normal(0, error / 2, np.count_nonzero(seen))), noise)
    intensity = np.append(intensity[seen], limit * random.lognormal(0, 0.3, len(noise)))
    measured = float(precursor * (drift + random.normal(0, error / 2)))
    return assembled(mz, intensity, fields_of(spectrum)._replace(precursor_mz=measured))


def shift_precursor(spectrum: Spectrum, random: np.random.Generator) -> Spectrum:
    """Return a decoy query with a shifted precursor, and without the true precursor's peak, which would betray it."""
    precursor = spectrum.precursor_mz or 0.0
    shift = _NUCLEON * random.choice((-1, 1)) * random.integers(3, 12) + random.normal(0, 0.015)
    kept = np.abs(spectrum.mz - precursor) > _ISOLATED
    moved = fields_of(spectrum)._replace(precursor_mz=float(abs(precursor + shift)))
    return assembled(spectrum.mz[kept], spectrum.intensity[kept], moved)


_MOST_QUERIES = 80_000
_MOST_WEIGHT = 10  # queries; a compound with more from one source counts as so many
# The library is also thinned to these shares of its compounds, which shows what a query without its own looks like.
_KEPT = (1.0, 0.6, 0.3)
_SAME_ION_MZ = 0.0012  # Da; two electrons, whose mass some libraries leave out
_SAME_ION_SIMILARITY = 0.7
_BACKGROUND_SHIFTS = 8  # decoys that are made of each scan of a real run

# The kinds of query: a reference spectrum or a scan simulated from it, the same with its formula taken out of the
# library, and with a shifted precursor a simulated scan or a real one.
REFERENCE, SCAN, REFERENCE_ALONE, SCAN_ALONE, DECOY, BACKGROUND = range(6)


class TrainingSet(NamedTuple):
    features: FeatureTable
    same_compound: Array  # [candidate]: whether it is the query's
    same_formula: Array  # [candidate]
    kind: Array  # [query]
    kept: Array  # [query]: the share of the compounds that the library was thinned to
    weight: Array  # [query]
    compound: Array  # [query]: a label
    source: Array  # [query]: a label

    def take(self, chosen: Array) -> "TrainingSet":
        queries = np.flatnonzero(chosen)
        features, places = self.features.take(queries)
        _, same_compound, same_formula, *rest = self
        return TrainingSet(features, same_compound[places], same_formula[places], *(part[queries] for part in rest))

    @staticmethod
    def join(parts: Sequence["TrainingSet"]) -> "TrainingSet":
        firsts = np.cumsum([0, *(len(part.same_compound) for part in parts)])
        table = np.concatenate([part.features.table for part in parts])
        starts = np.concatenate([part.features.starts + first for part, first in zip(parts, firsts, strict=False)])
        _, *others = zip(*parts, strict=True)
        return TrainingSet(FeatureTable(table, starts), *map(np.concatenate, others))


class _Labels(NamedTuple):
    """The known answers. Each array has an entry for each query."""

    identity: Array
    compound: Array
    formula: Array
    source: Array
    weight: Array
    precursor_mz: Array  # as the library has it


def _sample(spectra: Iterable[Spectrum], count: int) -> list[Spectrum]:
    """Sample the usable spectra by a hash of their ids, so that their order does not matter."""
    threshold = 2**32 * _MOST_QUERIES / max(count, 1)
    usable = (one for one in spectra if one.precursor_mz and not compound.is_decoy(one.metadata))
    return sorted((one for one in usable if zlib.crc32(str(one.id).encode()) < threshold), key=lambda one: str(one.id))


def _label(queries: list[Spectrum], options: IdentifyOptions) -> tuple[list[Spectrum], _Labels]:
    """Return the queries whose compound and source are known, with their labels."""
    rows = list(map(to_metadata, queries))
    identity = compound.stack_identities(rows, options.group_by)
    compounds = compound.group_identities(identity)
    if options.group_by != compound.DEFAULT_FIELD:
        compounds[np.isnan([compound.label(row.get(options.group_by)) for row in rows])] = np.nan
    source = np.array([compound.label(row.get(options.holdout_field)) if options.holdout_field else 0 for row in rows])
    known = np.flatnonzero(~np.isnan(compounds + source))
    if not len(known):
        has = sorted({name for row in rows[:1000] for name in row})
        needed = [name for name in (options.group_by, options.holdout_field) if name]
        lacking = " and ".join([name for name in needed if name not in has] or needed)
        raise InputError(f"no spectrum has a precursor and {lacking}; they have {', '.join(has) or 'no fields'}")
    _, pairs, counts = np.unique(np.stack([compounds, source], 1)[known], False, True, True, axis=0)
    weight = np.minimum(_MOST_WEIGHT / counts[pairs.reshape(-1)], 1)
    formula = np.array([compound.label_formula(rows[at]) for at in known])
    queries = [queries[at] for at in known]
    precursors = np.array([one.precursor_mz for one in queries])
    return queries, _Labels(identity[known], compounds[known], formula, source[known], weight, precursors)


class _Search:
    """The candidates of labelled queries, and which of them are right."""

    def __init__(self, found: Candidates, labels: _Labels, group_by: str, precursor_weight: float) -> None:
        self._found = found
        self._labels = labels
        self._precursor_weight = precursor_weight
        rows = found.decode_rows()
        row, query = found.table["best"]["reference"], found.table["query"]
        groups = compound.group_identities(np.concatenate([compound.stack_identities(rows, group_by), labels.identity]))
        self.compound = groups[row]
        self.same_compound = groups[row] == groups[len(rows) + query]
        formulas = np.array(list(map(compound.label_formula, rows)))
        self.same_formula = self.same_compound | (formulas[row] == labels.formula[query])
        # Libraries record one ion under several formulas: as a salt, as a cation, or as a fragment made in the source.
        precursors = np.array([one["precursor_mz"] for one in rows])
        alike = found.table["best"]["entropy"] / SCALE >= _SAME_ION_SIMILARITY
        self.same_formula |= alike & (np.abs(precursors[row] - labels.precursor_mz[query]) <= _SAME_ION_MZ)

    def select(self, chosen: Array, kind: int, kept: float = 1.0) -> TrainingSet:
        """Return the examples that a library of only the chosen candidates would give."""
        table = self._found.table[chosen]
        features = compute_features(self._found._replace(table=table), self._precursor_weight)
        query = table["query"][features.starts]
        labels = self._labels
        how = np.full(len(query), kind), np.full(len(query), kept)
        known = labels.weight[query], labels.compound[query], labels.source[query]
        return TrainingSet(features, self.same_compound[chosen], self.same_formula[chosen], *how, *known)


def build_training_set(
    find: CandidateSource,
    spectra: Iterable[Spectrum],
    count: int,
    options: IdentifyOptions,
    precursor_weight: float,
    background: Sequence[Spectrum] = (),
) -> TrainingSet:
    """Build labelled queries from the library's `count` own `spectra`, and decoys from real `background` scans."""
    random = np.random.default_rng(0)
    references, labels = _label(_sample(spectra, count), options)
    others = [*references, *background]
    scans = [simulate_scan(one, others[random.integers(len(others))], random) for one in references]
    parts = []
    for kind, alone, queries in ((REFERENCE, REFERENCE_ALONE, references), (SCAN, SCAN_ALONE, scans)):
        search = _Search(find(queries, options), labels, options.group_by, precursor_weight)
        _, numbers = np.unique(search.compound, return_inverse=True)
        parts += [search.select(random.random(len(numbers))[numbers] < kept, kind, kept) for kept in _KEPT]
        parts.append(search.select(~search.same_formula, alone))
    decoys = [shift_precursor(one, random) for one in scans]
    search = _Search(find(decoys, options), labels, options.group_by, precursor_weight)
    parts.append(search.select(~search.same_formula, DECOY))
    if background:
        decoys = [shift_precursor(one, random) for one in background for _ in range(_BACKGROUND_SHIFTS)]
        unknown = np.full(len(decoys), np.nan)
        labels = _Labels(np.full((len(decoys), 3), np.nan), unknown, unknown, unknown, np.ones(len(decoys)), unknown)
        search = _Search(find(decoys, options), labels, options.group_by, precursor_weight)
        parts.append(search.select(~search.same_formula, BACKGROUND))
    return TrainingSet.join(parts)

"""The compounds that each query may be, with what speaks for them, out of one library or several shards."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.arrays import Array, joined
from dshdb.base.metadata import Metadata
from dshdb.core.docvalues import NO_TAG, FieldValues
from dshdb.core.filters import Where
from dshdb.core.search import PreparedSearch, in_order, thread_count
from dshdb.core.table import AnyTable
from dshdb.index.sparse.layout import Vectors
from dshdb.spectra.engine import evidence, tags
from dshdb.spectra.engine.codec import SpectralCodec
from dshdb.spectra.engine.evidence import Candidate, Shape
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.options import SpectralOptions, SpectralRequest
from dshdb.spectra.metadata import compound
from dshdb.spectra.spectrum import Spectrum, to_metadata
from dshdb.spectra.tolerance import UNITS
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Stored as Stored
from dshdb.theory.weights import SCALE

_CHUNK = 1024  # queries to a thread
_USUAL_CANDIDATES = 8  # a query; a call with more stops early, and the next one has more room
_MOST_ROOM = 1 << 16  # candidates of one call, unless a single query has more
_MOST_CANDIDATES = 256  # the best of a query that are kept; MassBank has at most 40 at one precursor


class IdentifyOptions(NamedTuple):
    precursor_tolerance: str
    group_by: str
    rt_tolerance: float | None = None
    where: Where | None = None
    threads: int | None = None
    # For queries out of the library itself: a row with the query's peaks is no evidence, nor one that has its value of
    # this field, unless that is "".
    holdout_field: str | None = None


class Candidates(NamedTuple):
    """`table` has a `Candidate` for each, in the order of the queries. Its `best.reference` is a place in `rows`."""

    queries: Vectors
    table: Array
    rows: list[Stored]

    def decode_rows(self) -> list[Metadata]:
        return [metadata.decode(row.metadata) for row in self.rows]


CandidateSource = Callable[[Sequence[Spectrum], IdentifyOptions], Candidates]


def to_search(options: IdentifyOptions) -> SpectralRequest:
    search = SpectralOptions.parse(
        1, {"precursor_tolerance": options.precursor_tolerance, "rt_tolerance": options.rt_tolerance}
    )
    search = search if options.where is None else search.select(where=options.where)
    time = NO_TAG if options.rt_tolerance is None else tags.TIME
    source = tags.tag_sources(options.holdout_field) if options.holdout_field else NO_TAG
    columns = tags.tag_spellings(options.group_by), time, source
    return search.encoder._replace(request=search.to_request(True)._replace(tags=columns))


def _keep_best(table: Array) -> Array:
    """Drop all but the best candidates of a query that has very many, such as rows without names."""
    counts = np.bincount(table["query"])
    if counts.max(initial=0) <= _MOST_CANDIDATES:
        return table.copy()
    table = _combine(table.take(np.lexsort((-table["best"]["score"], table["query"]))))
    return np.asarray(table[np.arange(len(table)) - np.searchsorted(table["query"], table["query"]) < _MOST_CANDIDATES])


def _gather(search: PreparedSearch[SpectrumHit], queries: Vectors, holding_out: bool) -> Array:
    parts = [np.zeros(0, Candidate.dtype)]
    room = _USUAL_CANDIDATES * len(queries.heads)
    first = 0
    while first < len(queries.heads):
        table = np.zeros(room, Candidate.dtype)
        counts = np.zeros(2, np.int64)
        search.searcher.call(evidence.gather, queries.heads[first:], queries.entries, holding_out, table, counts)
        done, found = counts.tolist()
        table["query"][:found] += first
        parts.append(_keep_best(table[:found]))
        first += done
        room *= 4 if not done or room < _MOST_ROOM else 1
    return joined(parts)


def find_candidates(
    reader: Reader,
    search: PreparedSearch[SpectrumHit],
    codec: SpectralCodec,
    spectra: Sequence[Spectrum],
    options: IdentifyOptions,
) -> Candidates:
    """`search` is prepared for what `to_search` gives. A compound is a candidate once for each of its spellings."""
    asked = to_search(options)

    def run(first: int) -> tuple[Vectors, Array]:
        some = spectra[first : first + _CHUNK]
        queries = asked.encode(codec, some)
        if options.holdout_field:
            queries.heads["kind"] = [compound.label(to_metadata(one).get(options.holdout_field)) for one in some]
        table = _gather(search, queries, options.holdout_field is not None)
        table["query"] += first
        return queries, table

    parts = []
    firsts = range(0, max(len(spectra), 1), _CHUNK)
    threads = min(thread_count(options.threads), len(firsts))
    with contextlib.closing(in_order(reader, run, firsts, threads)) as done:
        for part in done:
            parts.append(part)
            progress.report("identifying", min(len(parts) * _CHUNK, len(spectra)), len(spectra))
    table = joined([table for _, table in parts])
    references, table["best"]["reference"] = np.unique(table["best"]["reference"], return_inverse=True)
    return Candidates(Vectors.join([queries for queries, _ in parts]), table, search.stored(reader, references))


def _combine(table: Array) -> Array:
    """Return one candidate for each query and group, in the place of the first."""
    if not len(table):
        return table
    order = np.lexsort((table["group"], table["query"]))  # stable, so that the best of each compound comes first
    queries, groups = table["query"][order], table["group"][order]
    starts = np.flatnonzero(np.append(True, (np.diff(queries) != 0) | (np.diff(groups) != 0)))
    rank = np.argsort(order[starts])
    whole = table.take(order[starts][rank])
    for names, combine in (
        (("spectra", "entropy_sum"), np.add),
        (("top_entropy", "top_product", "top_matched"), np.maximum),
        (("met",), np.bitwise_or),
    ):
        for name in names:
            whole[name] = combine.reduceat(table[name][order], starts)[rank]
    return whole


def merge_by_compound(parts: Sequence[Candidates], options: IdentifyOptions) -> Candidates:
    """Return one candidate for each query and compound, without decoys, out of those of all shards.

    They are ordered by query, then by score, then by id, which is the same however the library is divided.
    """
    rows = [row for part in parts for row in part.rows]
    table = joined([part.table for part in parts])
    firsts = np.cumsum([0, *(len(part.rows) for part in parts[:-1])])
    table["best"]["reference"] += np.repeat(firsts, [len(part.table) for part in parts])
    to_metadata = [metadata.decode(row.metadata) for row in rows]
    decoys = np.array(list(map(compound.is_decoy, to_metadata)), bool)
    ranks = np.argsort(sorted(range(len(rows)), key=[row.id for row in rows].__getitem__))
    order = np.lexsort((ranks[table["best"]["reference"]], -table["best"]["score"], table["query"]))
    table = table.take(order[~decoys[table["best"]["reference"][order]]])
    identities = compound.stack_identities(to_metadata, options.group_by)[table["best"]["reference"]]
    table["group"] = compound.group_identities(identities, table["query"])
    return Candidates(parts[0].queries, _keep_best(_combine(table)), rows)


class Measurements(NamedTuple):
    """What the kernels found, in plain units, with a value for each candidate. "Best" is its spectrum with the highest
    score, and a share is a part of a spectrum's intensity, as entropy similarity weighs it."""

    query: Array
    precursor_mz: Array  # of the query
    precursor_difference: Array  # the query's less the best's
    fragment_score: Array  # the best's likelihood score, without what the precursor adds
    entropy: Array  # the best's entropy similarity
    cosine: Array
    matched: Array  # the best's matched peaks
    explained: Array  # the share of the query that the best matches
    covered: Array  # the share of the best that the query matches
    mz_error: Array  # the mean over the best's matches, in tolerances
    matched_centre: Array  # their mean m/z over the precursor's
    query_shape: Array  # a `Shape`
    best_shape: Array
    spectra: Array  # how many the compound has at this precursor
    top_entropy: Array  # among them
    top_cosine: Array
    top_matched: Array
    mean_entropy: Array
    explained_by_all: Array  # the share of the query that any of them matches


def measure(table: Array, queries: Vectors, precursor_weight: float) -> Measurements:
    """`precursor_weight` is what the library's model adds to a score for a common precursor."""
    query = np.ascontiguousarray(table["query"])
    shapes = np.zeros(len(queries.heads), Shape.dtype)
    explained_by_all = np.zeros(len(table))
    evidence.describe_queries(*queries, shapes, query, np.ascontiguousarray(table["met"]), explained_by_all)
    best = table["best"]
    same_precursor = np.abs(best["precursor"]) <= queries.heads["near"][query]
    return Measurements(
        query=query,
        precursor_mz=queries.heads["precursor"][query] / UNITS,
        precursor_difference=best["precursor"] / UNITS,
        fragment_score=best["score"] / SCALE - precursor_weight * same_precursor,
        entropy=best["entropy"] / SCALE,
        cosine=best["product"] / SCALE,
        matched=best["matched"],
        explained=best["explained"],
        covered=best["covered"],
        mz_error=best["error"] / np.maximum(best["explained"], 1e-9),
        matched_centre=best["shared_centre"] / np.maximum(best["explained"], 1e-9),
        query_shape=shapes.take(query),
        best_shape=best["shape"],
        spectra=table["spectra"],
        top_entropy=table["top_entropy"] / SCALE,
        top_cosine=table["top_product"] / SCALE,
        top_matched=table["top_matched"],
        mean_entropy=table["entropy_sum"] / SCALE / table["spectra"],
        explained_by_all=explained_by_all,
    )


# By the labels of a compound and of a name: how many rows have both, and the first in alphabetical order.
NameCounts = tuple[Counter[tuple[float, float]], dict[tuple[float, float], Metadata]]


def _order(row: Metadata) -> tuple[object, ...]:
    name = str(row.get("name"))
    return "smiles" not in row, len(name), name, str(row.get("inchikey")), str(row.get("smiles"))


SYNONYMS = "\0synonyms"  # no field can have this name


def count_names(table: AnyTable, labels: Sequence[float]) -> NameCounts:
    """Count the names among the rows whose InChIKey has one of the labels."""
    counts, rows = Counter[tuple[float, float]](), dict[tuple[float, float], Metadata]()
    reader, snapshot = table.read()
    with reader:
        for member in snapshot.members:
            values = FieldValues(reader, member.rows)
            keys = values.convert("inchikey", compound.label_key)
            chosen = np.flatnonzero(np.isin(keys, labels) & member.mask())
            spellings = np.stack([keys, *(values.convert(field, compound.label) for field in ("name", "smiles"))])
            _, firsts, sizes = np.unique(np.nan_to_num(spellings[:, chosen]), True, False, True, axis=1)
            for key, row, size in zip(keys[chosen[firsts]].tolist(), values.decode(chosen[firsts]), sizes, strict=True):
                if not np.isnan(name := compound.label_name(row.get("name"))):
                    counts[key, name] += int(size)
                    rows[key, name] = min(rows.get((key, name), row), row, key=_order)
    return counts, rows


def choose_commonest(parts: Iterable[NameCounts]) -> dict[float, Metadata]:
    """Return a row for each compound, out of the counts of all shards. Of names that tie, the shortest wins.

    The row gains all the names, and a structure from any other row.
    """
    counts, rows = Counter[tuple[float, float]](), dict[tuple[float, float], Metadata]()
    for some, examples in parts:
        counts.update(some)
        rows |= {pair: min(rows.get(pair, row), row, key=_order) for pair, row in examples.items()}
    ranked = sorted(counts, key=lambda pair: (-counts[pair], _order(rows[pair])), reverse=True)
    chosen: dict[float, Metadata] = {}
    for pair in ranked:
        rarer, row = chosen.get(pair[0], {}), rows[pair]
        known = {name: rarer[name] for name in ("smiles", "formula") if name in rarer}
        chosen[pair[0]] = known | row | {SYNONYMS: [row["name"], *rarer.get(SYNONYMS, ())]}
    return chosen

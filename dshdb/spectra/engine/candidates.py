"""The compounds that each query may be, with what speaks for them, out of one library or several shards."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from dshdb.spectra.engine.evidence import Candidate
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.options import SpectralOptions, SpectralRequest
from dshdb.spectra.metadata import compound
from dshdb.spectra.spectrum import Spectrum, to_metadata
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Stored as Stored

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
    if len(table) <= _MOST_CANDIDATES or np.bincount(table["query"]).max() <= _MOST_CANDIDATES:
        return table
    table = _combine(table.take(np.lexsort((-table["best"]["score"], table["query"]))))
    return np.asarray(table[np.arange(len(table)) - np.searchsorted(table["query"], table["query"]) < _MOST_CANDIDATES])


def _gather(search: PreparedSearch[SpectrumHit], queries: Vectors, holding_out: bool) -> Array:
    parts = []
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
    return joined(parts or [np.zeros(0, Candidate.dtype)])


def find_candidates(
    reader: Reader,
    search: PreparedSearch[SpectrumHit],
    asked: SpectralRequest,
    codec: SpectralCodec,
    spectra: Sequence[Spectrum],
    options: IdentifyOptions,
) -> Candidates:
    """`search` is prepared for `asked`, which `to_search` gives. A compound is a candidate once for each spelling."""

    def run(first: int) -> tuple[Vectors, Array]:
        some = spectra[first : first + _CHUNK]
        queries = asked.encode(codec, some)
        if options.holdout_field:
            queries.heads["kind"] = [compound.label(to_metadata(one).get(options.holdout_field)) for one in some]
        table = _gather(search, queries, options.holdout_field is not None)
        table["query"] += first
        return queries, table

    def run_all() -> Iterator[tuple[Vectors, Array]]:
        firsts = range(0, len(spectra), _CHUNK)
        with contextlib.closing(in_order(reader, run, firsts, min(threads, len(firsts)))) as done:
            for first, part in zip(firsts, done, strict=False):
                yield part
                progress.report("identifying", min(first + _CHUNK, len(spectra)), len(spectra))

    threads = thread_count(options.threads)
    parts = list(run_all()) if len(spectra) > _CHUNK else [run(0)]
    table = joined([table for _, table in parts])
    places: dict[int, int] = {}
    references = table["best"]["reference"]
    references[:] = [places.setdefault(reference, len(places)) for reference in references.tolist()]
    return Candidates(Vectors.join([queries for queries, _ in parts]), table, search.stored(reader, places))


def _combine(table: Array) -> Array:
    """Return one candidate for each query and group, in the place of the first."""
    if len(set(zip(table["query"].tolist(), table["group"].tolist(), strict=True))) == len(table):
        return table
    order = np.lexsort((table["group"], table["query"]))  # stable, so that the best of each compound comes first
    queries, groups = table["query"][order], table["group"][order]
    (starts,) = np.concatenate(([True], (queries[1:] != queries[:-1]) | (groups[1:] != groups[:-1]))).nonzero()
    rank = order[starts].argsort()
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
    rows: list[Stored] = []
    for part in parts:
        part.table["best"]["reference"] += len(rows)
        rows += part.rows
    table = joined([part.table for part in parts])
    fields = [metadata.decode(row.metadata) for row in rows]
    references = table["best"]["reference"]
    ranks = np.array(sorted(range(len(rows)), key=[row.id for row in rows].__getitem__), np.int64).argsort()
    order = np.lexsort((ranks[references], -table["best"]["score"], table["query"]))
    if any(decoys := list(map(compound.is_decoy, fields))):
        order = order[~np.array(decoys)[references[order]]]
    table = table.take(order)
    table["group"] = compound.label_compounds(fields, options.group_by, references[order], table["query"])
    return Candidates(parts[0].queries, _keep_best(_combine(table)), rows)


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

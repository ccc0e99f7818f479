"""The compounds that each query may be, with what speaks for them, out of one library or several shards."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import forks, progress
from dshdb.base.arrays import Array, joined
from dshdb.core import filters, searching
from dshdb.core.filters import Where
from dshdb.core.searching import Search
from dshdb.index.sparse.layout import Vectors
from dshdb.spectra import asking
from dshdb.spectra.asking import Asked
from dshdb.spectra.codec import SpectralCodec
from dshdb.spectra.hit import SpectrumHit
from dshdb.spectra.identifying import examples
from dshdb.spectra.kernels.candidates import Candidate
from dshdb.spectra.spectrum import Spectrum
from dshdb.storage import metadata
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Stored

# A spectrum that lacks the field which names its compound may still have one of these.
_FALLBACKS = ("modified_sequence", "seq", "smiles", "name")
_DECOYS = [True, 1, "True", "true", "TRUE", "1", "1.0", "yes", "Yes", "decoy", "Decoy", "DECOY"]
_NO_DECOYS = filters.unless("decoy", *_DECOYS)
_CHUNK = 1024  # queries
_USUAL_CANDIDATES = 4  # a query; more get more room


class Question(NamedTuple):
    precursor_tolerance: str
    group_by: str
    rt_tolerance: float | None = None
    where: Where | None = None
    threads: int | None = None
    # For queries out of the library itself: a row with the query's peaks is no evidence, nor one that has its value of
    # this field, unless that is "".
    apart_by: str | None = None


class Evidence(NamedTuple):
    """Each candidate's `best.reference` is a place in `rows`."""

    queries: Vectors
    candidates: Array
    rows: list[Stored]


def asked_for(question: Question) -> Asked:
    asked = asking.ask(
        1, precursor_tolerance=question.precursor_tolerance, rt_tolerance=question.rt_tolerance, where=question.where
    )
    compound = tuple(map(asking.label_in, dict.fromkeys((question.group_by, *_FALLBACKS))))
    time = () if question.rt_tolerance is None else asking.TIME
    source = (asking.label_in(question.apart_by),) if question.apart_by else ()
    variants = tuple(variant + _NO_DECOYS for variant in asked.request.variants)
    return asked._replace(request=asked.request._replace(variants=variants, tags=(compound, time, source)))


def _candidates(search: Search[SpectrumHit], queries: Vectors, apart: bool) -> Array:
    with forks.held_off():
        from dshdb.spectra.kernels import evidence

    room = _USUAL_CANDIDATES * len(queries.heads) + 1
    while True:
        found = np.zeros(room, Candidate.dtype)
        if (count := search.searcher.call(evidence.gather, *queries, apart, found)) >= 0:
            return found[:count]
        room *= 4


def gathered(
    reader: Reader, search: Search[SpectrumHit], codec: SpectralCodec, spectra: Sequence[Spectrum], question: Question
) -> Evidence:
    """`search` is prepared for what `asked_for` gives."""
    asked = asked_for(question)

    def run(first: int) -> tuple[Vectors, Array]:
        some = spectra[first : first + _CHUNK]
        queries = asked.encoded(codec, some)
        if question.apart_by:
            queries.heads["kind"] = examples.labels(some, question.apart_by)
        found = _candidates(search, queries, question.apart_by is not None)
        found["query"] += first
        return queries, found

    parts = []
    firsts = range(0, max(len(spectra), 1), _CHUNK)
    threads = min(searching.thread_count(question.threads), len(firsts))
    with contextlib.closing(searching.in_order(reader, run, firsts, threads)) as done:
        for part in done:
            parts.append(part)
            progress.report("identifying", min(len(parts) * _CHUNK, len(spectra)), len(spectra))
    candidates = joined([found for _, found in parts])
    references, candidates["best"]["reference"] = np.unique(candidates["best"]["reference"], return_inverse=True)
    return Evidence(Vectors.join([queries for queries, _ in parts]), candidates, search.stored(reader, references))


def _combined(found: Array) -> Array:
    """One candidate for each query and group, in the place of the first."""
    order = np.lexsort((found["group"], found["query"]))  # stable, so that the best of each compound comes first
    alike = found.take(order)
    starts = np.flatnonzero(np.append(True, (np.diff(alike["query"]) != 0) | (np.diff(alike["group"]) != 0)))
    whole = alike.take(starts)
    for names, combine in (
        (("spectra", "entropy_sum"), np.add),
        (("top_entropy", "top_product", "top_matched"), np.maximum),
        (("met",), np.bitwise_or),
    ):
        for name in names:
            whole[name] = combine.reduceat(alike[name], starts)
    return whole.take(np.argsort(order[starts]))


def merged(parts: Sequence[Evidence]) -> Evidence:
    """Candidates by query, then by score, then by id: the same however the library is divided."""
    rows = [row for part in parts for row in part.rows]
    found = joined([part.candidates for part in parts])
    firsts = np.cumsum([0, *(len(part.rows) for part in parts[:-1])])
    found["best"]["reference"] += np.repeat(firsts, [len(part.candidates) for part in parts])
    ranks = np.argsort(sorted(range(len(rows)), key=[row.id for row in rows].__getitem__))
    found = found.take(np.lexsort((ranks[found["best"]["reference"]], -found["best"]["score"], found["query"])))
    if len(parts) > 1 and len(found):
        found = _combined(found)
    return Evidence(parts[0].queries, found, rows)


def with_namesakes_joined(evidence: Evidence, group_by: str) -> Evidence:
    """Of a whole library. A candidate that lacks the field `group_by` joins the one other that has its name, if its
    query has just one."""
    found = evidence.candidates
    places = found["best"]["reference"]
    keyless = np.isnan([asking.group_of(group_by, row.metadata) for row in evidence.rows])[places]
    if not keyless.any():
        return evidence
    names = [str(metadata.decode(row.metadata).get("name") or "").casefold() for row in evidence.rows]
    keys = [(query, names[place]) for query, place in zip(found["query"].tolist(), places.tolist(), strict=True)]
    namesakes = defaultdict(list)
    for at in np.flatnonzero(~keyless).tolist():
        namesakes[keys[at]].append(at)
    found = found.copy()
    for at in np.flatnonzero(keyless).tolist():
        if names[places[at]] and len(others := namesakes[keys[at]]) == 1:
            found["group"][at] = found["group"][others[0]]
    return evidence._replace(candidates=_combined(found))

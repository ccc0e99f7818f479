"""MassBank, from raw peaks to the best hit, against ms_entropy's in-memory Flash search. Neither filters by ion
mode, and only dshdb works out three scores and fetches metadata for its hit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dshdb import op
from dshdb.base.arrays import Array
from dshdb.spectra import Library, Spectrum
from tools import data
from tools.bench import flash
from tools.bench.dense import RECALLS
from tools.bench.report import Run, in_turns, recall_of, share

Way = Callable[[Sequence[Spectrum]], object]

_TURNS = 8


def queries(run: Run) -> list[Spectrum]:
    return [query for query in data.massbank_queries() if query.precursor_mz][:: run.scale]


def ours(library: Library, k: int = 1, **options: Any) -> Way:
    return partial(library.search_many, k=k, threads=1, any_ion_mode=True, **options)


def beside(peer: flash.Peer, mode: str, asked: Sequence[Spectrum], *ways: Way) -> list[float]:
    """Seconds a query: the peer's, then each way's. They take turns on parts of the queries, after a warm-up."""
    for way in ways:
        way(asked)
    seconds = np.zeros(1 + len(ways))
    for some in (asked[first::_TURNS] for first in range(_TURNS)):
        raw = [(query.precursor_mz or 0, flash.peaks_of(query)) for query in some]
        seconds += in_turns([partial(_first_hits, peer, raw, mode), *(partial(way, some) for way in ways)], 1)
    return list(seconds / len(asked))


def _first_hits(peer: flash.Peer, raw: Sequence[tuple[float, Array]], mode: str) -> list[Any]:
    return [peer.scores(precursor, peaks, mode).argmax() for precursor, peaks in raw]


def open_search(run: Run, case: str, library: Library, asked: Sequence[Spectrum], rival: flash.Peer) -> None:
    def one_by_one(some: Sequence[Spectrum]) -> object:
        return [len(library.search(query, 1, mode="open", recall=1, any_ion_mode=True)) for query in some]

    at = {recall: ours(library, mode="open", recall=recall) for recall in (1, *RECALLS)}
    by_entropy = ours(library, mode="open", rank_by="entropy")
    peer, single, entropy, exact, *times = beside(rival, "open", asked, one_by_one, by_entropy, *at.values())
    run.point(case, "ms_entropy", 1, peer)
    run.point(case, "dshdb exact", 1, exact)
    run.say(f"{case}, open, exact: {exact * 1e6:.1f} µs, {peer / exact:.1f}× ms_entropy ({peer * 1e6:,.0f} µs)")
    run.say(f"  one call a query: {single * 1e6:.1f} µs, {peer / single:.1f}×")
    run.say(f"  ranked by entropy: {entropy * 1e6:.1f} µs, {peer / entropy:.1f}×")
    truth = at[1](asked)
    for recall, seconds in zip(RECALLS, times, strict=True):
        found, total = recall_of(at[recall](asked), truth)
        routes = [
            library.explain(query, 1, mode="open", recall=recall, any_ion_mode=True).route for query in asked[::20]
        ]
        run.point(case, "dshdb", found / total, seconds)
        run.say(
            f"  recall={recall}: {seconds * 1e6:.1f} µs, {peer / seconds:.1f}×, measured {share(found, total)}; "
            f"{sum('buckets' in route for route in routes) / len(routes):.0%} of queries through buckets"
        )
    bare = [
        Spectrum(q.mz[keep], q.intensity[keep]) for q in asked[::3] for keep in [q.mz <= (q.precursor_mz or 0) - 1.6]
    ]
    for name, some, k in (("k = 10", asked[::3], 10), ("without precursors", bare, 1)):
        for recall in (0.9, 0.99):
            result = library.evaluate(some, k, mode="open", recall=recall, any_ion_mode=True)
            run.say(
                f"  {name}, recall={recall}: {result.seconds / len(some) * 1e6:.1f} µs (exact "
                f"{result.exact_seconds / len(some) * 1e6:.1f}), "
                f"measured {result.recall:.4f} on {result.promised:,} hits above the floor"
            )


def filters(run: Run, library: Library, stored: Sequence[Spectrum], asked: Sequence[Spectrum]) -> None:
    """On a field that has nothing to do with the peaks."""
    keys = sorted(spectrum.metadata.get("inchikey", "") for spectrum in stored)
    few = len(keys) - min(300, len(keys) // 4)
    wheres = [None, *({"inchikey": op.gte(keys[first])} for first in (len(keys) // 2, few))]
    for mode in ("open", "identity"):
        plain, half, some = in_turns([partial(ours(library, mode=mode, where=where), asked) for where in wheres], 5)
        run.say(
            f"  filters, {mode}: half the rows {half / plain:.2f}× the unfiltered time, "
            f"{len(keys) - keys.index(keys[few])} rows {some / plain:.2f}×"
        )


def beside_matchms(run: Run, library: Library, stored: Sequence[Spectrum], asked: Sequence[Spectrum]) -> None:
    """Its queries are its own objects already, and it gives only the places and scores of the hits."""
    import matchms
    from matchms.similarity import EntropySearch

    def convert(one: Spectrum) -> Any:
        order = np.argsort(one.mz)
        return matchms.Spectrum(one.mz[order], one.intensity[order], {"precursor_mz": one.precursor_mz}, False)

    peer, theirs = EntropySearch(0.01), list(map(convert, asked))
    index = peer.build_index([convert(one) for one in stored if one.precursor_mz])
    ways: list[Callable[[], object]] = [
        partial(peer.search_topk, theirs, index, k=10, progress_bar=False),
        *(partial(ours(library, mode="open", rank_by=measure, k=10), asked) for measure in ("entropy", "likelihood")),
    ]
    in_turns(ways, 1)
    other, *seconds = np.array(in_turns(ways, 3)) / len(asked) * 1e6
    for measure, own in zip(("entropy", "likelihood"), seconds, strict=True):
        run.say(f"MassBank, open, k = 10, by {measure}: {own:.1f} µs, {other / own:.1f}× matchms ({other:,.0f} µs)")


def main(run: Run) -> None:
    stored = data.massbank()[:: run.scale]
    asked = queries(run)
    peer = flash.Peer(stored)
    with run.folder() as folder:
        with Library.create(folder) as library:
            library.add(stored)
        with Library.open(folder, readonly=True) as library:
            beside_matchms(run, library, stored, asked)
            open_search(run, "MassBank", library, asked, peer)
            filters(run, library, stored, asked)
            for mode in ("identity", "neutral-loss", "hybrid"):
                other, seconds = beside(peer, mode, asked, ours(library, mode=mode, recall=1))
                run.say(
                    f"MassBank, {mode}, exact: {seconds * 1e6:.1f} µs, {other / seconds:.1f}× ms_entropy "
                    f"({other * 1e6:,.0f} µs)"
                )

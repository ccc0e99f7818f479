"""MassBank, from raw peaks to the best hit, against ms_entropy's in-memory Flash search. Neither filters by ion
mode, and only dshdb works out three scores and fetches metadata for its hit."""

from collections.abc import Sequence
from typing import Any

from dshdb.spectra import Library, Spectrum
from tools import data
from tools.bench import flash
from tools.bench.dense import RECALLS
from tools.bench.report import Run, recall_of, share, timed


def queries(run: Run) -> list[Spectrum]:
    return [query for query in data.massbank_queries() if query.precursor_mz][:: run.scale]


def theirs(peer: flash.Peer, asked: Sequence[Spectrum], mode: str) -> float:
    raw = [(query.precursor_mz or 0, flash.peaks_of(query)) for query in asked]
    return timed(lambda: [peer.scores(precursor, peaks, mode).argmax() for precursor, peaks in raw])[0] / len(asked)


def ours(library: Library, asked: Sequence[Spectrum], **options: Any) -> tuple[float, Any]:
    library.search(asked[0], 1, any_ion_mode=True, **options)
    seconds, results = timed(lambda: library.search_many(asked, 1, threads=1, any_ion_mode=True, **options), 3)
    return seconds / len(asked), results


def open_search(run: Run, case: str, library: Library, asked: Sequence[Spectrum], peer: float) -> None:
    exact, truth = ours(library, asked, mode="open", recall=1)
    run.point(case, "ms_entropy", 1, peer)
    run.point(case, "dshdb exact", 1, exact)
    run.say(f"{case}, open, exact: {exact * 1e6:.1f} µs, {peer / exact:.1f}× ms_entropy ({peer * 1e6:,.0f} µs)")
    for recall in RECALLS:
        seconds, results = ours(library, asked, mode="open", recall=recall)
        found, total = recall_of(results, truth)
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
    seconds = ours(library, asked, mode="open", rank_by="entropy")[0]
    run.say(f"  ranked by entropy: {seconds * 1e6:.1f} µs, {peer / seconds:.1f}×")


def main(run: Run) -> None:
    stored, asked = data.massbank()[:: run.scale], queries(run)
    peer = flash.Peer(stored)
    with run.folder() as folder:
        with Library.create(folder) as library:
            library.add(stored)
        with Library.open(folder, readonly=True) as library:
            peer_open = theirs(peer, asked, "open")
            open_search(run, "MassBank", library, asked, peer_open)
            single = timed(lambda: [library.search(q, 1, mode="open", recall=1, any_ion_mode=True) for q in asked], 3)[
                0
            ]
            run.say(
                f"  exact, one call a query: {single / len(asked) * 1e6:.1f} µs, {peer_open * len(asked) / single:.1f}×"
            )
            for mode in ("identity", "neutral-loss", "hybrid"):
                seconds, other = ours(library, asked, mode=mode, recall=1)[0], theirs(peer, asked, mode)
                run.say(
                    f"MassBank, {mode}, exact: {seconds * 1e6:.1f} µs, {other / seconds:.1f}× ms_entropy "
                    f"({other * 1e6:,.0f} µs)"
                )

"""How often the right compound comes first in a GC-EI library, beside the weighted cosine of Kim et al. (2012)."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dshdb import op
from dshdb.spectra import Library, Spectrum
from tools import data
from tools.bench.report import Run, timed

_HEAVIEST = 3000


def weigh(spectra: Sequence[Spectrum]) -> np.ndarray:
    table = np.zeros((len(spectra), _HEAVIEST))
    for line, one in zip(table, spectra, strict=True):
        np.add.at(line, (one.mz + 0.35).astype(int), one.intensity)
    table = table**0.53 * np.arange(_HEAVIEST) ** 1.3
    return np.asarray(table / np.linalg.norm(table, axis=1, keepdims=True))


def count_right(library: Library, stored: Sequence[Spectrum], queries: Sequence[Spectrum]) -> tuple[int, int, int]:
    """Return how many queries have their compound among `stored`, and how many each way ranks first."""
    keys = np.array([data.compound(one.metadata) for one in stored])
    known = [one for one in queries if (key := data.compound(one.metadata)) and key in keys]
    truth = np.array([data.compound(one.metadata) for one in known])
    where = {"contributor": op.in_(sorted({one.metadata["contributor"] for one in stored}))}
    ours = [data.compound(hits[0].metadata) for hits in library.search_many(known, 1, where=where)]
    return (
        len(known),
        int((truth == ours).sum()),
        int((truth == keys[(weigh(known) @ weigh(stored).T).argmax(1)]).sum()),
    )


def main(run: Run) -> None:
    stored, queries = data.spectra("ei/library.msp.gz"), data.spectra("ei/queries.msp.gz")
    with run.folder() as folder, Library.create(folder, ionization="EI") as library:
        library.add(stored)
        cases = {"Kazusa, left out of fitting": (stored, queries)}
        for name in ("Osaka_Univ", "GL_Sciences_Inc", "MSSJ"):
            own = [one for one in stored if one.metadata["contributor"] == name]
            cases[f"{name}, fitted on"] = [one for one in stored if one.metadata["contributor"] != name], own
        for name, case in cases.items():
            total, ours, theirs = count_right(library, *case)
            run.say(
                f"{name}: of {total} queries, {ours / total:.1%} come first, and {theirs / total:.1%} by Kim's cosine"
            )
        seconds, _ = timed(lambda: library.search_many(queries, threads=1), 3)
        run.say(f"{len(stored):,} spectra: {seconds / len(queries) * 1e6:.0f} µs a query, for ten hits")
        keys = {one.id: data.compound(one.metadata) for one in stored}
        for least in (0.95, None, 0.99):
            seconds, clusters = timed(lambda least=least: library.cluster(least))  # type: ignore[misc]
            members, commonest = Counter((number, keys[id]) for id, number in clusters.items()), Counter[int]()
            for (number, _), size in members.items():
                commonest[number] = max(commonest[number], size)
            shared = sum(size for size in Counter(clusters.values()).values() if size > 1)
            wrong = (len(stored) - commonest.total()) / shared
            run.say(
                f"  clusters at {least or 'the default'}: {shared / len(stored):.0%} clustered, "
                f"{wrong:.0%} of those wrong, {seconds:.1f} s"
            )

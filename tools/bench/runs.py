"""Real runs identified in MassBank, beside the rule "entropy similarity of 0.7 with three matched peaks"."""

import dataclasses
import warnings
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from dshdb.spectra import Identifications, Library, Spectrum
from dshdb.spectra.metadata import compound
from tools import data
from tools.bench.identify import unlabelled
from tools.bench.report import Run

SHIFTS = (-7.0, -4.0, 3.0, 5.0, 6.1)  # Da


class Counts(NamedTuple):
    scans: int = 0
    by_rule: int = 0  # compounds
    matched: int = 0  # compounds at the level "match"
    identified: int = 0  # compounds at the level "compound"
    accepted: int = 0  # scans at the level "match"
    shifted: float = 0.0  # the same with shifted precursors, on average

    def __str__(self) -> str:
        return (
            f"{self.scans:,} scans; compounds: {self.by_rule} by the rule, {self.matched} matched, {self.identified} "
            f"identified; scans matched: {self.accepted:,}, and {self.shifted:.1f} with shifted precursors"
        )


def _count_compounds(found: Identifications) -> int:
    return len(set(compound.label_compounds([one.hit.metadata for one in found if one.hit])))


def count(library: Library, scans: Sequence[Spectrum]) -> Counts:
    scans = [scan for scan in scans if scan.precursor_mz]
    firsts = [hits[0] for hits in library.search_many(scans, 1, rank_by="entropy") if hits]
    ruled = compound.label_compounds([hit.metadata for hit in firsts if hit.entropy >= 0.7 and hit.matched_peaks >= 3])
    found = library.identify(scans)
    matches = found.accepted(level="match")
    shifted = 0
    for shift in SHIFTS:
        moved = [dataclasses.replace(scan, precursor_mz=(scan.precursor_mz or 0) + shift) for scan in scans]
        shifted += len(library.identify(moved).accepted(level="match"))
    compounds = _count_compounds(matches), _count_compounds(found.accepted())
    return Counts(len(scans), len(set(ruled)), *compounds, len(matches), shifted / len(SHIFTS))


def other_formula(library: Library, queries: Sequence[Spectrum]) -> tuple[int, float]:
    """Return how many are accepted as matches, and the share of those whose hit has another formula."""
    found = library.identify(map(unlabelled, queries))
    wrong = [
        data.compound(one.hit.metadata) != data.compound(query.metadata)
        and one.hit.metadata.get("formula") != query.metadata["formula"]
        for one, query in zip(found, queries, strict=True)
        if one.hit and one.match_q_value <= 0.05
    ]
    return len(wrong), sum(wrong) / max(len(wrong), 1)


def kept_among(library: Library, queries: Sequence[Spectrum], background: Sequence[Spectrum]) -> tuple[int, int]:
    """Return how many of the queries are identified alone, and how many of those among the background."""
    asked = list(map(unlabelled, queries))
    alone, among = library.identify(asked), library.identify([*asked, *background])[: len(asked)]
    both = sum(max(one.q_value, other.q_value) <= 0.05 for one, other in zip(alone, among, strict=True))
    return len(alone.accepted()), both


def without_most_compounds(stored: Sequence[Spectrum], queries: Sequence[Spectrum]) -> list[Spectrum]:
    """Return the library with a tenth of the queries' compounds, and all its others."""
    gone = {key for one in queries if zlib.crc32((key := data.compound(one.metadata)).encode()) % 10}
    return [one for one in stored if (key := data.compound(one.metadata)) and key not in gone]


def main(run: Run) -> None:
    stored = data.massbank()[:: run.scale]
    queries = data.massbank_queries()[:: run.scale]
    with warnings.catch_warnings(action="ignore"), run.folder() as folder, Library.create(folder / "all") as library:
        library.add(stored)
        for title, names in (("left out of training", data.HELD_OUT_RUNS), ("trained on", data.TRAINING_RUNS)):
            run.say(f"Real runs {title}, in {len(stored):,} MassBank spectra, at q ≤ 0.05:")
            counts = [count(library, data.spectra(name)[:: run.scale]) for name in names]
            for name, counted in zip(names, counts, strict=True):
                run.say(f"  {name}: {counted}")
            run.say(f"  in all: {Counts(*map(sum, zip(*counts, strict=True)))}")
        run.say(f"{len(queries):,} reference spectra of two laboratories that are not in the library:")
        run.say("  {:,} matched, {:.1%} with another formula".format(*other_formula(library, queries)))
        with Library.create(folder / "tenth") as thinned:
            thinned.add(without_most_compounds(stored, queries))
            figures = other_formula(thinned, queries)
        run.say("  with a tenth of their compounds: {:,} matched, {:.1%} with another formula".format(*figures))
        background = data.spectra("network/spectra.mgf.gz")[:: run.scale]
        for some in (queries[:: len(queries) // 500 + 1], queries):
            alone, both = kept_among(library, some, background)
            run.say(f"  of {len(some):,}, {alone:,} are identified alone, and {both:,} of those among real scans")

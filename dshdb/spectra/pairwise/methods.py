"""The joins of a library, and of its sharded form."""

import math
from functools import partial

from dshdb.base import limits
from dshdb.base.errors import InputError, warn
from dshdb.core import search
from dshdb.core.filters import Where
from dshdb.core.join import Joining, Pairs
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.analysing import Analysing
from dshdb.spectra.engine import cluster_join, edges, pair_join
from dshdb.spectra.engine.codec import decode_spectra
from dshdb.spectra.engine.requests import ask
from dshdb.spectra.pairwise import topology
from dshdb.spectra.pairwise.clusters import Clusters
from dshdb.spectra.pairwise.network import Network


def _cap(name: str, value: int | None) -> int:
    """None and 0 are no limit, as in GNPS."""
    return limits.check_int(name, value or 1 << 62, 1, 1 << 62)


class JoiningSpectra(Joining):
    """Each holds the chosen spectra in memory. Both spectra of a pair must match `where`."""

    def pairs(
        self,
        min_score: float,
        *,
        mode: str = "identity",
        precursor_tolerance: str = "0.01 Da",
        rank_by: str = "likelihood",
        recall: float = 0.99,
        where: Where | None = None,
        any_ion_mode: bool = False,
        epsilon: float = 0.0,
        rt_tolerance: float | None = None,
        min_matched_peaks: int | None = None,
        match_charge: bool = False,
        threads: int | None = None,
    ) -> Pairs:
        """Each pair that scores at least `min_score`, once: `(a, b, score, matched_peaks, precursor_difference)`. The
        options are those of `search`.

        `a` is the smaller id, and the numbers are those of the hit `b` for the query `a`. The likelihood is not
        symmetric; entropy similarity and cosine are, but for a tolerance in ppm. `matched_peaks` are those that the
        score pairs, which for a hybrid cosine may be fewer than a hit has.
        """
        asked = ask(
            None,
            mode=mode,
            precursor_tolerance=precursor_tolerance,
            rank_by=rank_by,
            min_score=limits.check_float("min_score", min_score),
            recall=recall,
            any_ion_mode=any_ion_mode,
            epsilon=epsilon,
            rt_tolerance=rt_tolerance,
            min_matched_peaks=min_matched_peaks,
            match_charge=match_charge,
        )
        search.thread_count(threads)
        join = pair_join.PairJoin(
            self._settings(), asked.mode, asked.window, asked.request.options, asked.request.threshold
        )
        chosen_rows = self._party(where, pair_join.choose_projection(asked))
        pair_join.warn_of_missing_precursors(chosen_rows, asked.mode)
        return Pairs(pair_join.COLUMNS, chosen_rows, partial(self._links, join, chosen_rows, threads))

    def cluster(
        self,
        min_score: float | None = None,
        *,
        precursor_tolerance: str = "20 ppm",
        where: Where | None = None,
        threads: int | None = None,
    ) -> Clusters:
        """Groups of replicates. Two merge while the mean likelihood score between them reaches `min_score`, which
        defaults to 21. Within one, all precursors are within the tolerance, and no two ion modes or charges differ."""
        least = cluster_join.DEFAULT_SCORE if min_score is None else limits.check_float("min_score", min_score, -1e6)
        join = cluster_join.ClusterJoin(self._settings(), tolerances.of_precursors(precursor_tolerance), least)
        chosen_rows = self._party(where, cluster_join.PROJECTION)
        if chosen_rows.size and (bare := pair_join.count_without_precursor(chosen_rows)):
            warn(f"{bare:,} spectra have no precursor m/z, so they are never clustered")
        return Clusters(chosen_rows, self._links(join, chosen_rows, threads))

    def network(
        self,
        min_score: float = 0.7,
        *,
        min_matched_peaks: int = 6,
        neighbours: int | None = 10,
        max_component: int | None = 100,
        max_shift: float | None = None,
        tolerance: str | None = None,
        precursor_filter: bool = False,
        window_filter: bool = False,
        annotate: Analysing | None = None,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Network:
        """A molecular network as GNPS makes it, by the modified cosine of the roots of the original intensities.

        An edge stays if it is among the best `neighbours` of both its ends, and a component of over `max_component`
        nodes loses its weakest edges. `max_shift` limits the difference of precursors, and `tolerance` defaults to the
        library's. `precursor_filter` drops peaks within 17 Da of the precursor, and `window_filter` those that are not
        among the six strongest within 50 Da. `annotate` is a library that identifies the nodes.
        """
        if limits.check_float("min_score", min_score, 0, 1) == 0:
            raise InputError("min_score is a cosine, and must be above 0")
        if not isinstance(annotate, Analysing | None):
            raise InputError(f"annotate must be an open library, not {type(annotate).__name__}")
        most_neighbours, largest = _cap("neighbours", neighbours), _cap("max_component", max_component)
        join = edges.EdgeJoin(
            tolerance=tolerances.of_fragments(
                self._settings()["model"]["tolerance"] if tolerance is None else tolerance
            ),
            least=float(min_score),
            least_matched=limits.check_int("min_matched_peaks", min_matched_peaks, 0, limits.PEAKS),
            max_shift=math.inf if max_shift is None else limits.check_float("max_shift", max_shift, 0),
            precursor_filter=bool(precursor_filter),
            window_filter=bool(window_filter),
        )
        chosen_rows = self._party(where, edges.PROJECTION)
        links = topology.mutual_best(self._links(join, chosen_rows, threads), chosen_rows.size, most_neighbours)
        found = None if annotate is None else annotate.identify(decode_spectra(chosen_rows.rows), threads=threads)
        return Network(chosen_rows, topology.prune(links, chosen_rows.size, largest), found)

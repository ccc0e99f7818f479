"""Which spectra are replicates: average linkage on the likelihood, among precursors that are all within a window."""

import math
from collections.abc import Generator, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.core.join import JoinInput, Projection, connect, group_by_leader
from dshdb.index.engine import Options
from dshdb.index.joins.work import PIECE, Links, Work
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.structs import F32, F64, I64
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.codec import SpectralCodec, extract_peaks
from dshdb.spectra.engine.pair_join import PairJoin, PairScorer, differ, reaches_of, to_precursors
from dshdb.spectra.engine.tags import CHARGE, ION_MODE
from dshdb.spectra.tolerance import Tolerance
from dshdb.theory.weights import SCALE


@inlined
def _nearest(scores: F32, sizes: F64, cluster: int, preferred: int) -> int:
    """Return the nearest open cluster, or -1 if there is none. `preferred` wins a tie, which makes a chain end."""
    row = scores[cluster * len(sizes) :]
    best = preferred
    for other in range(len(sizes)):
        if sizes[other] > 0 and other != cluster and (best < 0 or row[other] > row[best]):
            best = other
    return best


@inlined
def _merge(scores: F32, sizes: F64, kept: int, gone: int) -> None:
    count = len(sizes)
    share = sizes[gone] / (sizes[kept] + sizes[gone])
    for other in range(count):
        mean = (1 - share) * scores[kept * count + other] + share * scores[gone * count + other]
        scores[kept * count + other] = scores[other * count + kept] = mean
    sizes[kept] += sizes[gone]
    sizes[gone] = 0


@kernel
def link(scores: F32, sizes: F64, least: float, chain: I64, parents: I64) -> None:
    """Merge clusters while the mean score between two reaches `least`. `scores` is a symmetric matrix; it and `sizes`
    are overwritten. Each item's parent becomes the first of its cluster."""
    for item in range(len(sizes)):
        parents[item] = item
    for start in range(len(sizes)):
        length = 0
        while length or sizes[start] > 0:
            if length == 0:
                chain[0] = start
                length = 1
            last = chain[length - 1]
            before = chain[length - 2] if length > 1 else -1
            nearest = _nearest(scores, sizes, last, before)
            if nearest < 0 or not scores[last * len(sizes) + nearest] >= least:
                sizes[last] = 0  # no later merge can raise a mean above the best of its parts
                length -= 1
            elif nearest == before:
                _merge(scores, sizes, min(last, before), max(last, before))
                parents[max(last, before)] = min(last, before)
                length -= 2
            else:
                chain[length] = nearest
                length += 1
    for item in range(len(sizes)):
        parents[item] = parents[parents[item]]


PROJECTION = Projection((ION_MODE, CHARGE), with_metadata=True)
DEFAULT_SCORE, _DEFAULT_EI_SCORE = 21.0, 0.97

_LARGEST_GROUP = 1024  # spectra that are all scored against each other
_HUGE_GROUP, _SMALL_SLICE = 8192, 64  # a pass in such slices takes a tenth of the time
_LITTLE_GAIN = 0.95  # of the clusters that are left after a pass over a larger group


def choose_score(given: float | None, codec: SpectralCodec) -> float:
    if given is None:
        return DEFAULT_SCORE if codec.has_precursors else _DEFAULT_EI_SCORE
    return limits.check_float("min_score", given, *((-1e6, math.inf) if codec.has_precursors else (0.01, 1)))


def _base_peaks(records: Ragged, rows: Array) -> Array:
    peaks = map(encoding.unpack_peaks, extract_peaks(records, rows).tolist())
    return np.array([mz[intensity.argmax()] if len(mz) else 0 for mz, intensity in peaks])


class _Linker:
    def __init__(self, join: "ClusterJoin", chosen_rows: JoinInput) -> None:
        codec = join.codec
        self._least = join.least
        self._party = chosen_rows
        self._comparer = PairScorer(
            codec, chosen_rows.rows.records, codec.query_rules("open", join.window), codec.adapt(Options())
        )
        self.precursors = to_precursors(chosen_rows.rows.records)
        self.reaches = reaches_of(self.precursors, join.window)
        self._sizes = np.ones(chosen_rows.size)  # of the clusters that rows stand for

    def _matrices(self, groups: list[Array]) -> Iterator[Array]:
        """Return the mean of each pair's two scores, or -inf for spectra that must not share a cluster."""
        links = Links.join([Links(np.repeat(rows, len(rows)), np.tile(rows, len(rows))) for rows in groups])
        barred = np.abs(self.precursors[links.first] - self.precursors[links.second]) > self.reaches[links.first]
        barred |= (
            differ(self._party.tags[0], links) | differ(self._party.tags[1], links) | (links.first == links.second)
        )
        scores = np.full(len(barred), -np.inf, np.float32)
        scores[~barred] = self._comparer.scored(links.take(~barred)).values[0] / SCALE
        for rows, start in zip(groups, offsets_of([len(rows) ** 2 for rows in groups]).tolist(), strict=False):
            matrix = scores[start : start + len(rows) ** 2].reshape(len(rows), -1)
            yield (matrix + matrix.T) / 2

    def representatives(self, groups: list[Array]) -> Array:
        """Return for each row of the groups the member of its cluster that scores highest with the others."""
        chosen = []
        for rows, matrix in zip(groups, self._matrices(groups), strict=True):
            stack, parents = np.empty((2, len(rows)), np.int64)
            link(matrix.copy(), self._sizes[rows], self._least, stack, parents)
            np.fill_diagonal(matrix, 0)
            totals = np.where(parents[:, None] == parents, matrix * self._sizes[rows], 0).sum(1)
            order = np.lexsort((-totals, parents))
            chosen.append(rows[order[np.searchsorted(parents[order], parents)]])
        return np.concatenate(chosen)

    def _merge(self, groups: list[Array]) -> tuple[Links, Array]:
        """Return the links of the rows that join another's cluster, and the rows that are left."""
        rows, chosen = np.concatenate(groups), self.representatives(groups)
        merged = Links(rows, chosen).take(rows != chosen)
        np.add.at(self._sizes, merged.second, self._sizes[merged.first])
        return merged, rows[rows == chosen]

    def _thin(self, rows: Array) -> Generator[Links, None, Array]:
        """Merge the copies that an archive is full of, in small slices of one base peak. Return what is left."""
        while len(rows) > _HUGE_GROUP:
            peaks = np.round(_base_peaks(self._party.rows.records, rows), 1)
            rows = rows[np.lexsort((rows, self.precursors[rows], peaks))]
            left = []
            for groups in _units(np.array_split(rows, len(rows) // _SMALL_SLICE)):
                merged, kept = self._merge(groups)
                left.append(kept)
                yield merged
            if len(kept := np.concatenate(left)) > _LITTLE_GAIN * len(rows):
                return kept
            rows = kept
        return rows

    def in_passes(self, rows: Array) -> Iterator[Links]:
        """Cluster a group that is too large in slices, and then their representatives, by precursor and by
        base peak in turns."""
        rows = yield from self._thin(rows)
        by_base_peak = False
        idle_passes = 0
        while idle_passes < 2:
            keys = _base_peaks(self._party.rows.records, rows) if by_base_peak else self.precursors[rows]
            slices = np.array_split(rows[np.lexsort((rows, keys))], -(-len(rows) // _LARGEST_GROUP))
            left = []
            for some in slices:
                merged, kept = self._merge([some])
                left.append(kept)
                yield merged
            if len(slices) == 1:
                return
            idle_passes = idle_passes + 1 if sum(map(len, left)) > _LITTLE_GAIN * len(rows) else 0
            rows = np.concatenate(left)
            by_base_peak = not by_base_peak


def _units(groups: list[Array]) -> list[list[Array]]:
    """A large group alone, or small ones that are worth one call."""
    units: list[list[Array]] = []
    pairs = PIECE
    for rows in groups:
        if pairs + len(rows) ** 2 > PIECE:
            units.append([])
            pairs = 0
        units[-1].append(rows)
        pairs += len(rows) ** 2
    return units


class ClusterJoin(NamedTuple):
    """Its links lead from a row to its representative, which may have one in turn."""

    codec: SpectralCodec
    window: Tolerance
    least: float

    def _group_by_pairs(self, chosen_rows: JoinInput, codec: SpectralCodec) -> Array:
        """Without precursors, rows can share a cluster only if pairs that reach the score link them."""
        join = PairJoin(self.codec, "open", self.window, codec.adapt(Options()), self.least)
        work = join.work(chosen_rows._replace(tags=np.full((3, chosen_rows.size), np.nan)))
        leaders = connect(chosen_rows.size, chain.from_iterable(map(work.run, range(work.units))))
        return group_by_leader(leaders)[2]

    def work(self, chosen_rows: JoinInput) -> Work:
        linker, codec = _Linker(self, chosen_rows), self.codec
        keys = linker.precursors if codec.has_precursors else self._group_by_pairs(chosen_rows, codec)
        order = np.argsort(keys, kind="stable")
        gaps = np.diff(keys[order])
        apart = gaps > (linker.reaches[order][:-1] * (keys[order][:-1] > 0) if codec.has_precursors else 0)
        bounds = [0, *(np.flatnonzero(apart) + 1).tolist(), chosen_rows.size]
        units = _units([order[first:end] for first, end in pairwise(bounds) if end - first > 1])

        def run(unit: int) -> Iterator[Links]:
            groups = units[unit]
            if len(groups[0]) > _LARGEST_GROUP:
                yield from linker.in_passes(groups[0])
            else:
                yield Links(np.concatenate(groups), linker.representatives(groups))

        return Work(len(units), run)

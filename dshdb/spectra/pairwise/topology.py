"""From all good edges to a readable network, by GNPS's rules. A link's first value is its cosine."""

from collections.abc import Iterable

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core import clusters
from dshdb.core.join import PIECE, Links

_PRUNING_STEP = 0.02  # of the cosine


def _ranks(links: Links) -> Array:
    """[end, link]: its place among that end's links, by cosine and then by the other end's id."""
    ends = np.concatenate([links.first, links.second])
    order = np.lexsort((np.concatenate([links.second, links.first]), -np.tile(links.values[0], 2), ends))
    ranks = np.empty(len(ends), np.int64)
    ranks[order] = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
    return ranks.reshape(2, -1)


def mutual_best(pieces: Iterable[Links], nodes: int, neighbours: int) -> Links:
    """Return the links that are among the best of both their ends, sorted. Others are dropped as they come."""
    nothing = np.empty(0, np.int64)
    held = [Links(nothing, nothing, (np.empty(0), nothing, np.empty(0)))]
    last_cosine = np.zeros(nodes)  # of each node's last neighbour so far
    last_partner = np.full(nodes, nodes)
    waiting = 0

    def beats(cosines: Array, node: Array, partner: Array) -> Array:
        return np.asarray(
            (cosines > last_cosine[node]) | ((cosines == last_cosine[node]) & (partner < last_partner[node]))
        )

    for piece in pieces:
        cosines = piece.values[0]
        held.append(piece.take(beats(cosines, piece.first, piece.second) | beats(cosines, piece.second, piece.first)))
        waiting += len(held[-1].first)
        if waiting > max(4 * PIECE, len(held[0].first)):
            links = Links.join(held)
            ranks = _ranks(links)
            for rank, node, partner in zip(ranks, links[:2], links[1::-1], strict=True):
                last = rank == neighbours - 1
                last_cosine[node[last]] = links.values[0][last]
                last_partner[node[last]] = partner[last]
            held = [links.take(ranks.min(0) < neighbours)]
            waiting = 0
    links = Links.join(held)
    links = links.take(_ranks(links).max(0) < neighbours)
    return links.take(np.lexsort((links.second, links.first)))


def components(links: Links, nodes: int) -> Array:
    """Return the first node of each node's component."""
    firsts, _, numbers, _ = clusters.group_by_leader(clusters.connect(nodes, [links]))
    return np.asarray(firsts[numbers])


def prune(links: Links, nodes: int, largest: int) -> Links:
    """A component that is too large loses its weakest links, step by step."""
    while True:
        roots = components(links, nodes)
        owners = roots[links.first]
        if not (too_large := np.bincount(roots)[owners] > largest).any():
            return links
        weakest = np.full(nodes, np.inf)
        np.minimum.at(weakest, owners, links.values[0])
        links = links.take(~too_large | (links.values[0] >= weakest[owners] + _PRUNING_STEP))

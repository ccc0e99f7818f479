"""What an application asks of a search beyond its best rows: pages, one hit for each value, vectors, and fusion."""

from collections.abc import Callable
from functools import partial
from itertools import count, pairwise
from typing import Any

import numpy as np

from dshdb.base import limits, metadata
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.metadata import Metadata
from dshdb.core.docvalues import hash_value
from dshdb.core.results import Grouper, Hit, HitTable, HybridHit, make_hit_with_vector, merge_hits

Search = Callable[[int], HitTable[Hit]]  # from k to hits
_GROWTH = 4
_RANK_OFFSET = 60  # of reciprocal rank fusion, as Cormack and others chose it in 2009


def choose_depth(k: int) -> int:
    """Return how many hits each side of a hybrid search gives. A row that both rank fairly well may be the best."""
    return min(max(2 * k, 20), limits.K)


def fuse(by_vector: HitTable[Hit], by_text: HitTable[Hit], k: int, grouper: Grouper | None) -> HitTable[Hit]:
    """Join two rankings by reciprocal rank. Of two rows that tie, the better one by its words comes first.

    The rows of one group count as one, and the better ranked stands for it.
    """
    both = HitTable.join([by_vector, by_text], ())
    scores, keys, shift = both.scores.tolist(), _list_keys(both, grouper), len(by_vector.ids)
    chosen, fused, sides, bounds = [], [], [], [0]
    for (first, end), (start, stop) in zip(pairwise(by_vector.bounds), pairwise(by_text.bounds), strict=True):
        vector_ranks = dict(zip(keys[first:end], count(1)))
        text_ranks = dict(zip(keys[shift + start : shift + stop], count(1)))
        sums = {key: 1 / (_RANK_OFFSET + rank) for key, rank in text_ranks.items()}
        for key, rank in vector_ranks.items():
            sums[key] = sums.get(key, 0) + 1 / (_RANK_OFFSET + rank)
        for key in sorted(sums, key=sums.__getitem__, reverse=True)[:k]:
            near, worded = vector_ranks.get(key), text_ranks.get(key)
            near_at, worded_at = first + (near or 0) - 1, shift + start + (worded or 0) - 1
            chosen.append(near_at if worded is None or (near and near < worded) else worded_at)
            fused.append(sums[key])
            sides.append((near, near and scores[near_at], worded, worded and scores[worded_at]))
        bounds.append(len(chosen))
    hits = both.take(chosen, bounds)
    kind = partial(make_hit_with_vector, HybridHit) if hits.details else HybridHit
    return hits._replace(hit=kind, scores=np.array(fused), details=[*hits.details, sides])


def _list_keys(hits: HitTable[Hit], grouper: Grouper | None) -> list[Any]:
    """Return what no two hits of a query may share."""
    ids: list[Any] = hits.ids.tolist()
    if grouper is None:
        return ids
    labels = grouper(list(map(metadata.decode, hits.packed or ())), np.empty(0)).tolist()
    return [(id,) if label != label else label for id, label in zip(ids, labels, strict=True)]


def label_hits(field: str, hits: list[Metadata], queries: Array) -> Array:
    """A hit without the field is a group of its own."""
    values = (metadata.look_up(hit, field) for hit in hits)
    return np.array([hash_value(None if value is metadata.ABSENT else value) for value in values])


def find_groups(search: Search, k: int, grouper: Grouper) -> HitTable[Hit]:
    """Search for one query with more and more room, until its hits are of k groups or there are no more."""
    room = k
    while True:
        found = search(room := min(room * _GROWTH, limits.K))
        best = merge_hits([found], k, grouper)
        if len(best.ids) == k or len(found.ids) < room or room == limits.K:
            return best


def find_page(search: Search, k: int, offset: int, grouper: Grouper | None) -> HitTable[Hit]:
    """Return k hits after the first `offset`.

    An approximate search with more room may find a better hit, and shift the others onto the next page. So the ranks
    are settled in tiers, which are the same for all pages: those of a search for k, then the new ones of 2k, and so on.
    """
    tiers = [search(k)]
    while k << len(tiers) - 1 < offset + k:
        tiers.append(search(min(k << len(tiers), limits.K)))
    whole = HitTable.join(tiers, ())
    keys = _list_keys(whole, grouper)
    ranked: list[dict[object, int]] = [{} for _ in tiers[0].bounds[1:]]
    for level, (tier, start) in enumerate(zip(tiers, offsets_of([len(tier.ids) for tier in tiers]), strict=False)):
        for ranks, (first, end) in zip(ranked, pairwise(tier.bounds), strict=True):
            for at in range(start + first, start + end):
                if len(ranks) < k << level:
                    ranks.setdefault(keys[at], at)
    pages = [list(ranks.values())[offset : offset + k] for ranks in ranked]
    return whole.take([at for page in pages for at in page], offsets_of(list(map(len, pages))).tolist())


def attach_vectors(found: HitTable[Hit], vectors: list[object]) -> HitTable[Hit]:
    return found._replace(hit=partial(make_hit_with_vector, found.hit), details=[vectors])

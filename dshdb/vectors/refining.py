"""What an application asks of a search beyond its best rows: pages, one hit for each value, and hits with vectors."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from dshdb.base import limits, metadata
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.metadata import Metadata
from dshdb.core.docvalues import hash_value
from dshdb.core.results import Grouper, Hit, HitTable, make_hit_with_vector, merge_hits

Search = Callable[[int], HitTable[Hit]]  # from k to hits
_GROWTH = 4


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
    keys = whole.ids.tolist()
    if grouper:
        labels = grouper(list(map(metadata.decode, whole.packed or ())), np.empty(0)).tolist()
        keys = [(id,) if label != label else label for id, label in zip(keys, labels, strict=True)]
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

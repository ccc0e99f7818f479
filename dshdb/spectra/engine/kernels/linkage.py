"""Clustering by average linkage, along chains of nearest neighbours."""

from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.structs import F32, F64, I64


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

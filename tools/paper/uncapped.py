"""The paper's own tree, with no cap on depth and a list for each bucket, in memory."""

from typing import NamedTuple

import numpy as np

import dshdb
from dshdb.base.arrays import Array, offsets_of
from dshdb.theory.tree import edges_of
from tools.paper.compiling import kernel
from tools.paper.joining import Band, Buckets, Task


class Trie(NamedTuple):
    """The sequences of one side, and the buckets that have each."""

    children: Array  # [sequence, symbol]; 0 for none
    starts: Array
    buckets: Array


def tries(model: dshdb.Model, tree: dshdb.Tree, length: int) -> list[Trie]:
    """List the nodes level by level, by the tree's own rule."""
    edges = edges_of(model.joint)
    symbols = np.array(np.nonzero(model.joint))
    alphabet = max(model.joint.shape)
    nodes = np.zeros((1, 3))
    sequences = np.zeros((2, 1), np.int64)
    sizes = [1, 1]
    links: list[list[Array]] = [[], []]
    ends = []
    for _ in range(min(tree.depth, length)):
        nodes = (nodes[:, None] + edges).reshape(-1, 3)
        accepted, branching = tree._rule.decide(nodes)
        kept = accepted | branching
        steps = (sequences[:, :, None] * alphabet + symbols[:, None]).reshape(2, -1)[:, kept]
        for side in (0, 1):
            distinct, numbers = np.unique(steps[side], return_inverse=True)
            links[side].append(distinct)
            steps[side] = sizes[side] + numbers
            sizes[side] += len(distinct)
        ends.append(steps[:, accepted[kept]])
        nodes = nodes[branching]
        sequences = steps[:, branching[kept]]
    found = []
    for size, link, end in zip(sizes, links, np.concatenate(ends, 1), strict=True):
        children = np.zeros(size * alphabet, np.int32)
        children[np.concatenate(link)] = np.arange(1, size)
        found.append(Trie(children.reshape(size, -1), offsets_of(np.bincount(end, minlength=size)), np.argsort(end)))
    return found


@kernel
def mapped(vectors: Array, order: Array, children: Array, starts: Array, buckets: Array) -> Buckets:
    """Algorithm 2: the buckets whose sequence is a prefix of each permuted vector."""
    keys, rows = [np.int64(0)][:0], [np.int64(0)][:0]
    for row in range(len(vectors)):
        sequence = 0
        for position in order:
            sequence = children[sequence, vectors[row, position]]
            if sequence == 0:
                break
            for at in range(starts[sequence], starts[sequence + 1]):
                keys.append(buckets[at])
                rows.append(np.int64(row))
    return np.array(keys), np.array(rows)


def band_for(task: Task, tree: dshdb.Tree) -> Band:
    stored, asked = tries(task.model, tree, task.x.shape[1])

    def band(number: int) -> tuple[Buckets, Buckets]:
        order = np.random.default_rng(number).permutation(task.x.shape[1])
        return mapped(task.x, order, *stored), mapped(task.y, order, *asked)

    return band

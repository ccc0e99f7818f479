"""Merging stored symbols that the model barely tells apart."""

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array


@forks.guarded
def merge_symbols(joint: Array, classes: Array) -> Array:
    """Sum the stored side of a table, which is its last axis but one, within each class."""
    return np.asarray((np.arange(int(classes.max()) + 1)[:, None] == classes) @ joint)


def _information(rows: Array, marginal: Array) -> Array:
    """Return what each row of joint probabilities adds to the mutual information."""
    expected = rows.sum(-1, keepdims=True) * marginal
    ratio = np.divide(rows, expected, out=np.ones_like(rows), where=(rows > 0) & (expected > 0))
    return np.asarray((rows * np.log(ratio)).sum(-1))


@forks.guarded
def _halve(joint: Array, members: Array) -> tuple[float, Array]:
    """Return the information gained by splitting a class in two, and the symbols that leave it.

    Symbols are ordered along the first axis of a correspondence analysis, and the best cut in that order wins.
    """
    rows = joint[members] + 1e-30
    weight = rows.sum(1, keepdims=True)
    centre = rows.sum(0) / rows.sum()
    profiles = (rows / weight - centre) / np.sqrt(centre)
    axis = np.linalg.svd(profiles * np.sqrt(weight), full_matrices=False)[2][0]
    order = members[np.argsort(profiles @ axis, kind="stable")]
    heads = np.cumsum(joint[order], 0)[:-1]
    whole = joint[order].sum(0)
    marginal = joint.sum(0)
    gains = _information(heads, marginal) + _information(np.maximum(whole - heads, 0), marginal)
    cut = int(gains.argmax())
    return float(gains[cut] - _information(whole, marginal)), order[cut + 1 :]


def classes_of(joint: Array, count: int) -> Array:
    """Assign the stored symbols to `count` classes that keep as much information as greedy splits can."""
    if count >= len(joint):
        return np.arange(len(joint), dtype=np.uint8)
    classes = np.zeros(len(joint), np.uint8)
    splits = {0: _halve(joint, np.arange(len(joint)))}
    for new in range(1, count):
        old = max(splits, key=lambda name: splits[name][0])
        classes[splits.pop(old)[1]] = new
        for name in (old, new):
            if new + 1 < count and len(members := np.flatnonzero(classes == name)) > 1:
                splits[name] = _halve(joint, members)
    return classes

"""The paper's reduction of likelihood search to maximum inner product search."""

import numpy as np

import dshdb
from dshdb.base.arrays import Array


def embed(model: dshdb.Model, x: Array, y: Array) -> tuple[Array, Array]:
    """Vectors whose dot product is the score, scaled so that they are as short as can be. The model has no zero."""
    stored, query = model.joint.sum(1)[:, None], model.joint.sum(0)
    ratio = np.log(model.joint / (stored * query))
    omega = (stored / query) ** 0.25 * np.sqrt(np.abs(ratio))
    left = (x[..., None, None] == np.arange(len(ratio))[:, None]) * (ratio / omega)
    right = (y[..., None, None] == np.arange(len(query))) * omega
    return left.reshape(len(x), -1), right.reshape(len(y), -1)


def angles(left: Array, right: Array) -> Array:
    """In degrees, row by row."""
    cosine = (left * right).sum(1) / np.linalg.norm(left, axis=1) / np.linalg.norm(right, axis=1)
    return np.asarray(np.degrees(np.arccos(cosine)))

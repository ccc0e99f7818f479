"""The matrices of the ForestDSH paper (Davoodi, Chang, Yoo, Baweja, Mongia and Mohimani), by name."""

import re

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError

NAMES = "P1, P2, P(0.25), hamming(0.8), example1, 4x4, 8x8"

# The paper lists the background ("no peak") last. Sparse databases want it first, so the spectral matrices are
# rotated by one row and one column.
_LOG4_RANK = [
    [0.000125, 5.008081e-5, 9.689274e-8, 0.000404],
    [5.008082e-5, 0.000209, 6.205379e-6, 0.001921],
    [9.689274e-8, 6.205379e-6, 2.688879e-5, 0.000355],
    [0.000404, 0.001921, 0.000355, 0.994165],
]
_LOG2_RANK = [
    [3.458e-5, 1.442e-5, 5.434e-6, 1.723e-6, 2.920e-7, 7.496e-8, 6.718e-8, 5.023e-5],
    [1.442e-5, 3.708e-5, 2.550e-5, 8.706e-6, 1.561e-6, 4.809e-7, 2.680e-7, 1.575e-4],
    [5.434e-6, 2.550e-5, 3.907e-5, 2.948e-5, 6.442e-6, 2.008e-6, 1.251e-6, 3.672e-4],
    [1.723e-6, 8.706e-6, 2.948e-5, 4.867e-5, 1.813e-5, 6.098e-6, 4.532e-6, 5.539e-4],
    [2.921e-7, 1.561e-6, 6.442e-6, 1.813e-5, 2.887e-5, 6.892e-6, 5.309e-6, 4.138e-4],
    [7.496e-8, 4.809e-7, 2.008e-6, 6.098e-6, 6.892e-6, 2.123e-5, 5.826e-6, 3.246e-4],
    [6.718e-8, 2.680e-7, 1.251e-6, 4.531e-6, 5.309e-6, 5.826e-6, 6.411e-5, 8.364e-4],
    [5.023e-5, 1.574e-4, 3.671e-4, 5.539e-4, 4.138e-4, 3.246e-4, 8.364e-4, 0.994],
]
_FIXED: dict[str, Array] = {
    "example1": np.array([[0.4, 0.3], [0.1, 0.2]]),
    "p1": np.array([[0.345, 0], [0.31, 0.345]]),
    "p2": np.array([[0.019625, 0], [0.036875, 0.9435]]),
    "4x4": np.roll(_LOG4_RANK, 1, (0, 1)),
    "8x8": np.roll(_LOG2_RANK, 1, (0, 1)),
}


def matrix(name: str) -> Array:
    key = str(name).lower().replace(" ", "").replace("×", "x")
    if key in _FIXED:
        return _FIXED[key]
    family = re.fullmatch(r"(p|hamming)\((\d*\.?\d+)\)", key)
    if family and (value := float(family[2])) <= 1:
        if family[1] == "p":
            return np.asarray(_FIXED["p1"] * (1 - value) + _FIXED["p2"] * value)
        return np.array([[value, 1 - value], [1 - value, value]])
    raise InputError(f"no model is named {name!r}; the names are {NAMES}, with any number from 0 to 1 in brackets")

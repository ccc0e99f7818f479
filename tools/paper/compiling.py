"""The baselines are plain numba functions on arrays."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

from dshdb.jit import intrinsics

intrinsics.register()  # so that they can count bits

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    return cast(F, numba.njit(cache=True, error_model="numpy")(function))


def inlined(function: F) -> F:
    return cast(F, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))

"""The language of the kernels. Bounds are checked in a process of its own."""

import os

import numpy as np
import pytest

from dshdb.jit.structs import I64, Struct
from tests.support import python

KERNELS = """
from dshdb.jit.kernels import kernel, step
from dshdb.jit.lanes import load, word_sum
from dshdb.jit.lanes import as_u8
from dshdb.jit.structs import I64, U8, Span, Struct

class Inner(Struct):
    numbers: I64

class Outer(Struct):
    scale: float
    inner: Inner
    more: Span[Inner]

@step
def _read(numbers: I64, way: int, at: int) -> int:
    if way == 0:
        return numbers[at]
    if way == 1:
        return len(numbers[2:at])
    return word_sum(load(numbers, at)) if way == 2 else as_u8(numbers)[at]

@kernel
def read(outer: Outer, way: int, at: int) -> float:
    return outer.scale * _read(outer.inner.numbers, way, at) + outer.more[1].numbers[0]

@kernel
def confused(numbers: U8) -> int:
    return _read(numbers, 0, 0)

@kernel
def first(numbers: U8) -> int:
    return numbers[0]
"""


def test_with_checks_every_way_out_of_a_span_raises(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    code = """
import sys, numba, numpy as np, pytest
sys.path.insert(0, sys.argv[1])
from kernels import *
numbers = np.arange(10)
outer = Outer(scale=0.5, inner=Inner(numbers=numbers), more=[Inner(numbers=numbers), Inner(numbers=numbers[7:])])
for way, last, expected in ((0, 9, 9), (1, 10, 8), (2, 2, 44), (3, 79, 0)):
    assert read(outer, way, last) == 0.5 * expected + 7
    for outside in (last + 1, -1):
        with pytest.raises(IndexError, match="_read"):
            read(outer, way, outside)
with pytest.raises(numba.TypingError, match="_read"):
    confused(np.zeros(8, np.uint8))
with pytest.raises(AssertionError, match="contiguous array of uint8"):
    first(numbers)
"""
    for _ in ("compiled", "loaded from the cache"):
        python(code, tmp_path, env=os.environ | {"DSHDB_CHECK_BOUNDS": "1", "NUMBA_CACHE_DIR": str(tmp_path)})


@pytest.mark.parametrize("numbers", [np.arange(4, dtype=np.int32), np.arange(8)[::2]], ids=["type", "stride"])
def test_a_struct_refuses_an_array_that_a_kernel_would_misread(numbers):
    class Holder(Struct):
        numbers: I64

    with pytest.raises(AssertionError, match="contiguous array of int64"):
        Holder(numbers=numbers).memory  # noqa: B018

"""A kernel that runs before the first one is compiled, since `lowering` relies on private parts of numba.

If those have changed, kernels would read the wrong memory and raise nothing.
"""

import numpy as np

from dshdb.jit.compiler import kernel, step
from dshdb.jit.structs import I64, Struct


class Sample(Struct):
    factor: int
    values: I64


@step
def _weigh(probe: Sample, at: int) -> int:
    return probe.factor * probe.values[1:][at]


@kernel
def _probe(probe: Sample, results: I64) -> int:
    for at in range(min(len(results), 3)):
        results[at] = _weigh(probe, at)
    return len(results) + 10 * len(probe.values)


def passes() -> bool:
    results = np.zeros(3, np.int64)
    return _probe(Sample(factor=-2, values=np.arange(4)), results) == 43 and results.tolist() == [-2, -4, -6]

"""Sorting within a kernel."""

from dshdb.jit.kernels import step
from dshdb.jit.structs import F64


@step
def sort(keys: F64, other: F64) -> None:
    """Sort by `keys`, moving `other` along. A Shell sort: in place, and quick on the usual, sorted input."""
    gap = 1
    while 9 * gap < len(keys):
        gap = 3 * gap + 1
    while gap:
        for last in range(gap, len(keys)):
            key, value = keys[last], other[last]
            at = last
            while at >= gap and keys[at - gap] > key:
                keys[at] = keys[at - gap]
                other[at] = other[at - gap]
                at -= gap
            keys[at] = key
            other[at] = value
        gap //= 3

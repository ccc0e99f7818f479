"""Arrays of peaks as binary formats pack them."""

import zlib

import numpy as np
from numpy.typing import DTypeLike

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.spectra.io.record import Damage


def inflate(packed: bytes, peak_bytes: int) -> bytes:
    """Decompress zlib data, but never more than the limit on peaks allows."""
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(packed, limits.PEAKS * peak_bytes + 1)
    except zlib.error as error:
        raise Damage(f"the peaks cannot be unpacked: {error}") from None
    if len(content) > limits.PEAKS * peak_bytes:
        raise Damage(f"the spectrum has more peaks than the limit of {limits.PEAKS:,}")
    if not inflater.eof:
        raise Damage("the packed peaks are cut off")
    return content


def numbers(content: bytes, dtype: DTypeLike) -> Array:
    if len(content) % np.dtype(dtype).itemsize:
        raise Damage(f"{len(content):,} bytes are no whole number of peaks")
    return np.frombuffer(content, dtype)

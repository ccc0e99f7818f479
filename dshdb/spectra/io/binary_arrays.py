"""Arrays of peaks as binary formats pack them."""

import binascii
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


def decode_base64(text: str, is_compressed: bool, peak_bytes: int) -> bytes:
    try:
        content = binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        try:
            content = binascii.a2b_base64("".join(text.split()), strict_mode=True)
        except ValueError as error:
            raise Damage(f"the peaks cannot be decoded from base64: {error}") from None
    return inflate(content, peak_bytes) if is_compressed and content else content


def numbers(content: bytes, dtype: DTypeLike) -> Array:
    if len(content) % np.dtype(dtype).itemsize:
        raise Damage(f"{len(content):,} bytes are no whole number of peaks")
    return np.frombuffer(content, dtype)

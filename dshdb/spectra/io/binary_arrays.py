"""Arrays of peaks as binary formats pack them."""

import binascii
import struct
import zlib

import numpy as np
from numpy.typing import DTypeLike

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.spectra.io.record import Damage

_CUT_OFF = "the MS-Numpress data are cut off"


def _read_integers(content: bytes) -> Array:
    """Each has a half byte that counts its leading zeros, or from 9 on its leading ones. The rest follow, lowest
    first."""
    digits, at, found = content.hex(), 0, list[int]()
    while at < len(digits) and not (at == len(digits) - 1 and digits[at] == "0"):
        head = int(digits[at], 16)
        end = at + 9 - (head - 8 if head > 8 else head)
        if end > len(digits):
            raise Damage(_CUT_OFF)
        if len(found) == limits.PEAKS:
            raise Damage(f"the spectrum has more peaks than the limit of {limits.PEAKS:,}")
        found.append(int(digits[end - 1 : at : -1].rjust(8, "f" if head > 8 else "0"), 16))
        at = end
    return np.array(found, np.uint32)


def _read_scale(content: bytes) -> float:
    if len(content) < 8:
        raise Damage(_CUT_OFF)
    return float(struct.unpack_from(">d", content)[0])


def decode_linear(content: bytes) -> Array:
    """Two numbers are given, and then each one's difference from the line through the two before it."""
    scale = _read_scale(content)
    if len(content[8:16]) % 4:
        raise Damage(_CUT_OFF)
    firsts = np.frombuffer(content[8:16], "<u4").astype(np.int64)
    steps = np.cumsum(np.concatenate([np.diff(firsts), _read_integers(content[16:]).view(np.int32)]))
    with np.errstate(all="ignore"):
        return np.asarray(np.cumsum(np.concatenate([firsts[:1], steps])) / scale)


def decode_counts(content: bytes) -> Array:
    return _read_integers(content).astype(np.float64)


def decode_logarithms(content: bytes) -> Array:
    scale = _read_scale(content)
    if len(content) % 2:
        raise Damage(_CUT_OFF)
    with np.errstate(all="ignore"):
        return np.asarray(np.exp(np.frombuffer(content, "<u2", offset=8) / scale) - 1)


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

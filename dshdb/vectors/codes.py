"""Binary codes as people hold them: packed into bytes, or written in hexadecimal."""

import re
from collections.abc import Iterable

import numpy as np

from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.theory.symbols import as_bytes

_BYTES = (bytes, bytearray, memoryview)
_HEX = re.compile(r"\s*(?:0[xX])?([0-9a-fA-F]+)\s*")


def from_hex(text: str, width: int) -> bytes | None:
    """Decode hexadecimal text. Return None unless it has exactly `width` bytes."""
    digits = _HEX.fullmatch(text)
    return bytes.fromhex(digits[1]) if digits and len(digits[1]) == 2 * width else None


def _one(code: object, width: int, place: str) -> bytes:
    if isinstance(code, str):
        if (content := from_hex(code, width)) is None:
            raise InputError(f"{place}: {code[:40]!r} is not {2 * width} hexadecimal digits, for {8 * width} bits")
        return content
    if not isinstance(code, _BYTES):
        raise InputError(f"{place} is a {type(code).__name__}, among codes that are bytes or text")
    if len(content := bytes(code)) != width:
        raise InputError(f"{place} has {len(content)} bytes, and the database has {width}, for {8 * width} bits")
    return content


def _joined(codes: Iterable[object], width: int, what: str) -> Array:
    content = b"".join(_one(code, width, f"{what}, row {row}") for row, code in enumerate(codes))
    return np.frombuffer(content, np.uint8).reshape(-1, width)


def _are_words(codes: Array, width: int) -> bool:
    """Return whether the codes are big-endian words of several bytes. Numbers under 256 in a code's shape are bytes."""
    if codes.dtype.kind != "u" or codes.itemsize == 1 or (codes.shape[-1:] == (width,) and codes.max(initial=0) < 256):
        return False
    words = width / codes.itemsize
    return (codes.ndim <= 1 and words == 1) or (codes.ndim in (1, 2) and codes.shape[-1] == words)


def array_of(codes: object, width: int, what: str) -> Array:
    """Convert one code or many to a uint8 array with a row of `width` bytes for each."""
    if isinstance(codes, (str, *_BYTES)):
        return _joined([codes], width, what)
    if hasattr(codes, "to_numpy"):
        codes = codes.to_numpy()
    if isinstance(codes, np.ndarray) and codes.dtype.kind in "SV" and codes.itemsize == width:
        return np.ascontiguousarray(codes).view(np.uint8).reshape(-1, width)  # as items, they lose their last zeros
    if isinstance(codes, np.ndarray) and codes.dtype.kind in "SUOT" and codes.ndim <= 1:
        codes = (np.char.decode(codes, "latin-1") if codes.dtype.kind == "S" else codes).reshape(-1).tolist()
    if isinstance(codes, list | tuple) and any(isinstance(code, (str, *_BYTES)) for code in codes):
        return _joined(codes, width, what)
    if isinstance(codes, np.ndarray | np.generic) and _are_words(np.asarray(codes), width):
        return np.asarray(codes).astype(f">u{codes.itemsize}").reshape(-1).view(np.uint8).reshape(-1, width)
    array = as_bytes(codes, what)
    if array.shape != (0,) and (array.ndim not in (1, 2) or array.shape[-1] != width):
        advice = "; pack bits with np.packbits(bits, axis=-1)" if array.shape[-1:] == (8 * width,) else ""
        raise InputError(
            f"{what}: found the shape {array.shape}, and a code of this database has {width} bytes, for {8 * width} "
            f"bits{advice}"
        )
    return array.reshape(-1, width)

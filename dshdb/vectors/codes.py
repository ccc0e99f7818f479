"""Binary codes as people hold them: packed into bytes, written in hexadecimal, or as integers."""

import re
from collections.abc import Iterable
from typing import Any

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


def are_hashes(numbers: Array) -> bool:
    """Tell whether a flat array of integers as wide as a code has a code in each, and not the bytes of one."""
    return numbers.ndim == 1 and (
        len(numbers) != numbers.itemsize or _as_integers(numbers, numbers.itemsize) is not None
    )


def _as_integers(codes: object, width: int) -> list[int] | None:
    """Return the codes if each is one integer. A flat list of small numbers is the bytes of one code instead."""
    if isinstance(codes, np.ndarray) and codes.ndim <= 1 and codes.dtype.kind in "iu" and codes.itemsize == width:
        codes = codes.tolist()
    items: Any = codes if isinstance(codes, list | tuple) else [codes]
    if not items or not all(isinstance(item, int | np.integer) and not isinstance(item, bool) for item in items):
        return None
    numbers = list(map(int, items))
    are_small = min(numbers) >= -128 and max(numbers) < 256
    is_mistyped_code = len(numbers) == width > 1 and min(numbers) >= -(1 << 15) and max(numbers) < 1 << 16
    return None if (are_small and len(numbers) > 1) or is_mistyped_code else numbers


def _from_integers(numbers: list[int], width: int, what: str) -> Array:
    """A negative number is the code's two's complement, as a database's column of signed integers holds it."""
    bits = 8 * width
    for row, number in enumerate(numbers):
        if not -(1 << bits - 1) <= number < 1 << bits:
            raise InputError(f"{what}, row {row}: the integer {number} does not fit in the {bits} bits of a code")
        if number < 0 and width > 8:
            raise InputError(f"{what}, row {row}: a code of {bits} bits cannot be a negative integer")
    content = b"".join((number % (1 << bits)).to_bytes(width) for number in numbers)
    return np.frombuffer(content, np.uint8).reshape(-1, width)


def array_of(codes: object, width: int, what: str) -> Array:
    """Convert one code or many to a uint8 array with a row of `width` bytes for each."""
    if type(codes) is np.ndarray and codes.shape == (width,) and codes.dtype == np.uint8:
        return codes[None]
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
    if width > 1 and (numbers := _as_integers(codes, width)) is not None:
        return _from_integers(numbers, width, what)
    array = as_bytes(codes, what)
    if array.shape != (0,) and (array.ndim not in (1, 2) or array.shape[-1] != width):
        advice = "; pack bits with np.packbits(bits, axis=-1)" if array.shape[-1:] == (8 * width,) else ""
        raise InputError(
            f"{what}: found the shape {array.shape}, and a code of this database has {width} bytes, for {8 * width} "
            f"bits{advice}"
        )
    return array.reshape(-1, width)

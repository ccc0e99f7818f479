"""Validating a caller's arrays, and converting them to symbols."""

from collections.abc import Callable

import numpy as np

from dshdb.base.arrays import Array, require_unmasked
from dshdb.base.errors import InputError

_LAST_REAL = np.dtype(np.float64).num  # numpy numbers its booleans, integers and floats first


def numeric(values: object, what: str) -> Array:
    """Return `values` as an array of booleans or real numbers, without a copy where it is one already."""
    if type(values) is np.ndarray and values.dtype.num <= _LAST_REAL:
        return values
    require_unmasked(values, what)
    try:
        array = np.asarray(values)
        if array.dtype.num > _LAST_REAL and array.dtype.name.startswith(
            ("bfloat", "float8")
        ):  # as JAX and ml_dtypes have them
            array = array.astype(np.float32)
        if array.dtype == object:
            array = np.array(array.tolist())
    except (ValueError, TypeError):
        raise InputError(f"{what} must be a table of numbers, with rows of one length") from None
    if array.dtype.kind not in "buif":
        raise InputError(
            f"{what} must hold only numbers, not {'text' if array.dtype.kind in 'US' else 'other objects'}"
        )
    return array


def as_bytes(values: object, what: str) -> Array:
    """Return packed bits as uint8. An int8 is the byte less 128, as sentence-transformers gives it."""
    array = numeric(values, what)
    if array.dtype == np.int8:
        return np.asarray(array.view(np.uint8) ^ np.uint8(128))
    if array.dtype.kind in "if" and -128 <= array.min(initial=0) < 0:
        raise InputError(f"{what} must be packed bits: bytes from 0 to 255, or an array of int8; found {array.min()}")
    return array if array.dtype == np.uint8 or array.ndim not in (1, 2) else as_symbols(array, 256, what)


def as_symbols(values: object, alphabet: int, what: str, origin: int | Callable[[int], tuple[int, int]] = 0) -> Array:
    """Return `values` as a contiguous uint8 array. Each must be a whole number below `alphabet`.

    For the error message, `origin` is the row at which a table starts in the caller's input, or a function that
    gives the row and position of an item of a list.
    """
    array = numeric(values, what)
    if array.size == 0:
        return array.astype(np.uint8)
    kind = array.dtype.kind
    if (kind in "bu" or array.min() >= 0) and array.max() < alphabet:
        symbols = np.ascontiguousarray(array, np.uint8)
        if kind != "f" or np.array_equal(symbols, array):
            return symbols
    table = array.astype(np.float64)
    place = np.argwhere(~((table >= 0) & (table < alphabet) & (table == np.floor(table))))[0]
    value = array[tuple(place)].item()
    if callable(origin):
        where = "row {}, position {}".format(*origin(place[0]))
    else:
        where = f"row {origin + place[0]}, position {place[1]}" if len(place) == 2 else f"position {place[-1:].sum()}"
    if kind == "f" and not value.is_integer():
        raise InputError(
            f"{what}, {where}: {value} is not a whole number; embeddings need a database with a metric, such as cosine"
        )
    raise InputError(f"{what}, {where}: the symbol {int(value)} is outside the alphabet, 0 to {alphabet - 1}")

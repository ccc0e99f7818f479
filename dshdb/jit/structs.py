"""The data of kernels: spans of numbers, and structs of numbers, spans and other structs.

One declaration serves mypy, numba and the memory layout. In Python a span is a contiguous numpy array, or a list
of structs, and a struct is a dataclass. In a kernel both are pointers, so a call costs the same whatever they hold.
"""

import ctypes
import dataclasses
import itertools
import struct
import typing
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, dataclass_transform, overload

import numpy as np

from dshdb.base import forks
from dshdb.base.arrays import Array

T = TypeVar("T")


class Span(Protocol[T]):
    """Items side by side. In a kernel, integers of any width read as int64, no index counts from the end, and
    nothing is checked unless DSHDB_CHECK_BOUNDS is set."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[T]: ...

    @overload
    def __getitem__(self, at: int, /) -> T: ...

    @overload
    def __getitem__(self, part: slice, /) -> "Span[T]": ...

    def __setitem__(self, at: int, value: T, /) -> None: ...


U8 = Annotated[Span[int], np.uint8]
I16 = Annotated[Span[int], np.int16]
I32 = Annotated[Span[int], np.int32]
U32 = Annotated[Span[int], np.uint32]
I64 = Annotated[Span[int], np.int64]
F32 = Annotated[Span[float], np.float32]
F64 = Annotated[Span[float], np.float64]
Single = Annotated[float, np.float32]

_SPAN = np.dtype([("address", "i8"), ("length", "i8")])


def absent() -> Any:
    """Return the default of an optional span, which is empty."""
    return dataclasses.field(default=())


def item_of(annotation: object) -> "type[np.generic | Struct] | None":
    """Return a span's item type, or None if the annotation is not a span."""
    if typing.get_origin(annotation) is Annotated:
        inner, number = typing.get_args(annotation)
        return typing.cast(type[np.generic], number) if typing.get_origin(inner) is Span else None
    return typing.get_args(annotation)[0] if typing.get_origin(annotation) is Span else None


def is_struct(annotation: object) -> typing.TypeGuard["type[Struct]"]:
    return isinstance(annotation, type) and issubclass(annotation, Struct)


def dtype_of(item: "type[np.generic | Struct]") -> np.dtype[np.generic]:
    return item.dtype if is_struct(item) else np.dtype(item)


class _Field(NamedTuple):
    name: str
    dtype: np.dtype[np.generic]
    item: np.dtype[np.generic] | None  # of a span

    @staticmethod
    def of(name: str, annotation: object) -> "_Field":
        if (item := item_of(annotation)) is not None:
            return _Field(name, _SPAN, dtype_of(item))
        if is_struct(annotation):
            return _Field(name, annotation.dtype, None)
        return _Field(name, np.dtype({int: "i8", bool: "i8", float: "f8"}[typing.cast(type, annotation)]), None)

    def pack(self, value: Any, tables: list[Array]) -> bytes:
        """Add to `tables` what the bytes point into."""
        if self.item is None:
            content: bytes = value.packed.content if self.dtype.names else _PACK_NUMBER[self.dtype.kind](value)
            return content
        if not len(value):
            return _PACK_SPAN(0, 0)
        if isinstance(value, list):
            tables.append(value := table_of(value, self.item))
        return _PACK_SPAN(address(value, self.item), value.size)


class _Packed(NamedTuple):
    content: bytes | bytearray
    tables: list[Array]  # made of lists of structs; `content` points into them


_PACK_SPAN = struct.Struct("=qq").pack
_PACK_NUMBER = {"i": struct.Struct("=q").pack, "f": struct.Struct("=d").pack}


@dataclass_transform(kw_only_default=True)
class Struct:
    """Kernels work on a packed copy, which is made once. So Python never changes a struct, and sees no change."""

    dtype: ClassVar[np.dtype[np.void]]
    _layout: ClassVar[list[_Field]]
    _places: ClassVar[dict[str, tuple[int, _Field]]]  # with each field's offset

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__doc__ or cls.__name__  # generating that and the methods would slow every start down
        dataclasses.dataclass(cls, kw_only=True, init=False, repr=False, eq=False, match_args=False)
        cls._layout = [_Field.of(name, annotation) for name, annotation in cls.__annotations__.items()]
        cls.dtype = np.dtype([(field.name, field.dtype) for field in cls._layout])
        offsets = itertools.accumulate((field.dtype.itemsize for field in cls._layout), initial=0)
        cls._places = {field.name: (offset, field) for field, offset in zip(cls._layout, offsets, strict=False)}

    @forks.cached_property
    def packed(self) -> _Packed:
        tables: list[Array] = []
        return _Packed(b"".join([field.pack(getattr(self, field.name), tables) for field in self._layout]), tables)

    def replace(self, **changes: object) -> Self:
        """Return a copy with other values in some fields. Only those are packed again."""
        content, tables = bytearray(self.packed.content), self.packed.tables.copy()
        for name, value in changes.items():
            offset, field = self._places[name]
            content[offset : offset + field.dtype.itemsize] = field.pack(value, tables)
        changed = object.__new__(type(self))
        changed.__dict__ = fields = vars(self) | changes
        fields["packed"] = _Packed(content, tables)
        fields.pop("memory", None)
        return changed

    @forks.cached_property
    def memory(self) -> Array:
        """The packed copy that a kernel gets."""
        return table_of([self], self.dtype)


def table_of(structs: Sequence[Struct], dtype: np.dtype[np.generic]) -> Array:
    """Pack the structs into one array. They must outlive the table."""
    return np.frombuffer(bytearray().join([each.packed.content for each in structs]), dtype)


def require_span(array: Array, item: np.dtype[np.generic]) -> None:
    if (array.dtype is not item and array.dtype != item) or not array.flags.c_contiguous:
        raise AssertionError(f"a kernel needs a contiguous array of {item}, not this one of {array.dtype}")


def address(array: Array, item: np.dtype[np.generic] | None = None) -> int:
    require_span(array, array.dtype if item is None else item)
    if array.size and array.flags.writeable:  # this way takes a fifth of the time
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(array.ctypes.data)


def aligned(count: int, dtype: type[np.generic]) -> Array:
    """Return zeros that start on a cache line."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.asarray(raw[-address(raw) % 64 :][:size].view(dtype))


def pad(table: Array) -> Array:
    """Pad a table's last axis to 256 symbols, so that no damaged byte can index past it."""
    whole = np.zeros((*table.shape[:-1], 256), table.dtype)
    whole[..., : table.shape[-1]] = table
    return whole

"""The operations of kernels that numba's own language lacks. `intrinsics` has their code.

Most are on SIMD vectors of 64 bytes. Operators work lane by lane, and a plain number on the right is broadcast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Protocol, TypeVar

import numpy as np

from dshdb.jit.structs import F32, I16, I32, I64, U8, U32, Single, Span, Struct

S = TypeVar("S", bound=Struct)
Numbers = Span[int] | Span[float]


@dataclass(frozen=True)
class Intrinsic:
    name: str
    item: type[np.generic | Struct] | None = None  # of the span that a view gives

    def __call__(self, *arguments: object) -> Any:
        raise TypeError(f"only a kernel can call {self.name}")


class Lanes(Protocol):
    def __add__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __and__(self, other: "Lanes | int", /) -> "Lanes": ...
    def __xor__(self, other: "Lanes | int", /) -> "Lanes": ...
    def __lshift__(self, other: int, /) -> "Lanes": ...
    def __rshift__(self, other: int, /) -> "Lanes": ...  # fills with zeros


Words = Annotated[Lanes, np.int64]  # eight of them
Shorts = Annotated[Lanes, np.int16]
Bytes = Annotated[Lanes, np.uint8]
Ints = Annotated[Lanes, np.int32]
Floats = Annotated[Lanes, np.float32]


def viewer(struct: type[S]) -> Callable[[Numbers], Span[S]]:
    """Return a function that views a span's bytes as a span of this struct."""
    return Intrinsic("view", struct)


# A span's bytes as other numbers.
as_u8: Callable[[Numbers], U8] = Intrinsic("view", np.uint8)
as_i16: Callable[[Numbers], I16] = Intrinsic("view", np.int16)
as_i32: Callable[[Numbers], I32] = Intrinsic("view", np.int32)
as_u32: Callable[[Numbers], U32] = Intrinsic("view", np.uint32)
as_i64: Callable[[Numbers], I64] = Intrinsic("view", np.int64)
as_f32: Callable[[Numbers], F32] = Intrinsic("view", np.float32)

# Start loading an item's line into the second-level cache, which can wait for more at once than the first. Any
# index is harmless.
prefetch: Callable[[Numbers, int], None] = Intrinsic("prefetch")
into_line: Callable[[Numbers, int], int] = Intrinsic("into_line")  # how many items come before it in its cache line

bit_count: Callable[[int], int] = Intrinsic("bit_count")
# Whether that is faster than `popcount`: Zen 1 and 2 count four words in a cycle, and have no instruction for vectors.
counts_by_word: Callable[[], bool] = Intrinsic("counts_by_word")
lowest_bit: Callable[[int], int] = Intrinsic("lowest_bit")
# Clears the lowest set bit. Numba assumes that `word - 1` never overflows, but it does when only the top bit is left.
higher_bits: Callable[[int], int] = Intrinsic("higher_bits")
single: Callable[[float], Single] = Intrinsic("single")  # a float32, with which arithmetic is in single precision
float_bits: Callable[[float], int] = Intrinsic("float_bits")  # the 64 bits of a float as an integer
from_float_bits: Callable[[int], float] = Intrinsic("from_float_bits")

load: Callable[[Numbers, int], Lanes] = Intrinsic("load")  # the 64 bytes from an index on
load_rest: Callable[[I64, int], Words] = Intrinsic("load_rest")  # the same, with 0 for what lies past the end
load_halves: Callable[[I16, int], Floats] = Intrinsic("load_halves")  # 16 finite float16
load_repeated: Callable[[Numbers, int], Lanes] = Intrinsic("load_repeated")  # one item in each lane
store: Callable[[Numbers, int, Lanes | float], None] = Intrinsic("store")
store_bytes: Callable[[U8, int, Floats], None] = Intrinsic("store_bytes")  # 16 floats from 0 to 255, rounded down
repeat: Callable[[float], Lanes] = Intrinsic("repeat")

# The same 64 bytes as other numbers.
as_shorts: Callable[[Lanes], Shorts] = Intrinsic("as_shorts")
as_bytes: Callable[[Lanes], Bytes] = Intrinsic("as_bytes")
to_floats: Callable[[Ints], Floats] = Intrinsic("to_floats")
fold: Callable[[Shorts], Words] = Intrinsic("fold")  # the sum of the four quarters, which count as unsigned
fold_pair: Callable[[Shorts, Shorts], Floats] = Intrinsic("fold_pair")  # the folds of both, side by side

popcount: Callable[[Lanes], Lanes] = Intrinsic("popcount")
# A bit for each lane in which the relation holds. Here and in `smaller`, integers compare as signed, even bytes.
equal: Callable[[Lanes, Lanes | float], int] = Intrinsic("equal")
at_most: Callable[[Lanes, Lanes | float], int] = Intrinsic("at_most")
larger: Callable[[Lanes, Lanes], Lanes] = Intrinsic("larger")  # of floats
# The lanes whose bits are set in the first number, and else the last number.
select: Callable[[int, Lanes, float], Lanes] = Intrinsic("select")
smaller: Callable[[Lanes, Lanes], Lanes] = Intrinsic("smaller")
# sums + left * right. Whether the product is rounded first depends on the processor.
add_product: Callable[[Floats, Floats, Floats], Floats] = Intrinsic("add_product")
# To each int32, add the products of its four bytes in the other two vectors: from 0 to 127, and signed.
add_byte_products: Callable[[Ints, Lanes, Lanes], Ints] = Intrinsic("add_byte_products")

# The first halves of two vectors, interleaved; and the last halves.
zip_low: Callable[[Lanes, Lanes], Lanes] = Intrinsic("zip_low")
zip_high: Callable[[Lanes, Lanes], Lanes] = Intrinsic("zip_high")
# These work within each quarter of 16 bytes. `look_up` is pshufb: the first vector holds tables, the second 0 to 15.
zip_low_bytes: Callable[[Bytes, Bytes], Bytes] = Intrinsic("zip_low_bytes")
zip_high_bytes: Callable[[Bytes, Bytes], Bytes] = Intrinsic("zip_high_bytes")
look_up: Callable[[Bytes, Bytes], Bytes] = Intrinsic("look_up")

# The sum, the minimum or the maximum of all lanes.
word_sum: Callable[[Words], int] = Intrinsic("word_sum")
smallest: Callable[[Lanes], int] = Intrinsic("smallest")
total: Callable[[Floats], Single] = Intrinsic("total")
least: Callable[[Floats], Single] = Intrinsic("least")
largest: Callable[[Floats], Single] = Intrinsic("largest")
